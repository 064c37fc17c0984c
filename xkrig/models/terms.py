"""Check a model against the data, and turn it into the arrays that kernels read."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xkrig.errors import KrigError
from xkrig.geometry.space import TIME_GRAIN, Space
from xkrig.kernels.covariance import Covariance
from xkrig.kernels.curves import ROWS, TERMS, tabulate
from xkrig.kernels.lanes import aligned
from xkrig.kernels.vecchia import Blends
from xkrig.models.base import FAMILIES, Model, Nugget, Product, Structure, products_of
from xkrig.models.coregionalization import Coregionalization


@dataclasses.dataclass(frozen=True)
class Terms:
    """Any model as structures and products with sill matrices, in the data's unit. The nugget's matrix comes last."""

    structures: tuple[Structure, ...]
    sills: np.ndarray  # (structure + product + 1, variable, variable)
    products: tuple[Product, ...] = ()

    @classmethod
    def of(cls, model: Model | Coregionalization, unit: str | None) -> "Terms":
        """The terms of a model that have a sill above 0."""
        pairs: Any = model.structures
        products: list[Product] = []
        if isinstance(model, Model):
            products = [own for part in model.time_parts for own in products_of(part.in_unit(unit)) if own.psill]
            white = [own for own in products if isinstance(own.space, Nugget) and isinstance(own.time, Nugget)]
            products = [own for own in products if own not in white]
            parts = Nugget(model.nugget + sum(own.psill for own in white)), *model.structures
            pairs = [(part, np.ones((1, 1))) for part in parts]
        nugget = sum(part.nugget * matrix for part, matrix in pairs)
        kept = [(part, part.psill * b) for part, b in pairs if part.structures and (part.psill * b).any()]
        sills = np.array([*(b for _, b in kept), *([[own.psill]] for own in products), nugget])
        return cls(tuple(part.in_unit(unit) for part, _ in kept), sills, tuple(products))

    @property
    def bounded(self) -> bool:
        """Whether there is a covariance."""
        return all(part.bounded for part in self.structures) and all(own.bounded for own in self.products)

    @property
    def as_products(self) -> list[Product]:
        """Every term but the nugget, in the order of the sills."""
        plain = (Product(part.psill, dataclasses.replace(part, psill=1.0)) for part in self.structures)
        return [*plain, *self.products]

    @property
    def spatial(self) -> tuple[Structure, ...]:
        """All structures in space, those of products too."""
        return (*self.structures, *(part for own in self.products if (part := own.space_structure)))

    @property
    def longest(self) -> Structure | None:
        """The structure that reaches farthest, other than a mean profile."""
        parts = [part for part in self.spatial if not part.level] or self.spatial
        if len(parts) == 1:
            return parts[0]
        return max(parts, key=lambda part: part.practical_range, default=None)

    @property
    def speed(self) -> float:
        """The distance that a day is worth: the ranges in space over those in time, each a mean by the sills.

        It is infinite with no range in time, and 0 with none in space.
        """
        products = self.as_products
        if both := [own for own in products if own.space_structure and own.days]:
            products = both
        if len({own.speed for own in products}) == 1 and products[0].speed:
            return products[0].speed
        lengths = [(_reach(part), own.psill) for own in products if (part := own.space_structure) and not part.level]
        durations = [(_duration(own), own.psill) for own in products if own.days]
        if not (lengths and durations):
            return 0.0 if durations else np.inf
        return _geometric_mean(lengths) / _geometric_mean(durations)

    @property
    def duration(self) -> float:
        """The days over which a place's past adds to what its neighbours tell."""
        if any(isinstance(own.space, Nugget) and own.time is None for own in self.products):
            return np.inf
        return max((_duration(own) if own.bounded else np.inf for own in self.products if own.days), default=0.0)

    def with_spatial(self, change: Callable[[Structure], Structure]) -> "Terms":
        """The same with each of `spatial` changed."""
        products = (own._replace(space=change(part)) if (part := own.space_structure) else own for own in self.products)
        return Terms(tuple(map(change, self.structures)), self.sills, tuple(products))

    def mixed(self, mixes: np.ndarray) -> "Terms":
        """The terms of the variables `mixes @ variables`."""
        return dataclasses.replace(self, sills=mixes @ self.sills @ mixes.T)

    def without_nugget(self) -> "Terms":
        """The same structures alone."""
        return dataclasses.replace(self, sills=np.concatenate([self.sills[:-1], 0 * self.sills[-1:]]))

    @property
    def pointlike(self) -> list[int]:
        """The products that are a nugget in space, and so average out over a block."""
        first = len(self.structures)
        return [position for position, own in enumerate(self.products, first) if isinstance(own.space, Nugget)]

    def needs_north(self, space: Space) -> bool:
        """Whether the model depends on where on the globe its axes are set up."""
        upright = (part.ratio == 1 and not (part.dip or part.rake) and space.has_vertical for part in self.spatial)
        return space.geographic and not all(
            own or part.isotropic for own, part in zip(upright, self.spatial, strict=True)
        )

    def check_dimension(self, space: Space) -> None:
        """Refuse a structure that can give negative variances in this space."""
        metric = max(space.dimension, space.axes + 1), f"the data are {space.axes}-D, and Metric adds time"
        cases = [(part, space.dimension, space.description) for part in self.spatial]
        cases += [(part, *metric) for own in self.products if own.speed and (part := own.space_structure)]
        for part, dimension, place in cases:
            if part.max_dimension < dimension:
                valid = [name for name, family in FAMILIES.items() if family.max_dimension >= dimension]
                raise KrigError(
                    f"The {part.family} model is valid only up to {part.max_dimension:g}-D, but {place}. "
                    f"Use another family: {', '.join(valid)}."
                )

    def covariance(self, frame: np.ndarray, grain: float, timed: bool = False) -> Covariance:
        """The kernels' arrays. `frame` has the rows east, north and up; points within `grain` coincide.

        If `timed`, points have one more axis, in days. The arrays hold addresses of compiled code, so each process
        makes its own.
        """
        products = self.as_products
        size, axes = len(products), len(frame)
        transforms, paces = np.zeros((size + 1, axes + timed, axes + timed)), np.zeros(size)
        curves, seconds = [_curve(own.space or own.time) for own in products], np.zeros(size, np.int64)
        transforms[-1] = np.diag([1 / grain] * axes + [1 / TIME_GRAIN] * timed)
        for term, own in enumerate(products):
            days = own.days or TIME_GRAIN
            if own.space is not None:
                part = own.space_structure
                transforms[term, :axes, :axes] = part.scaling(frame) if part else np.eye(axes) / grain
            if own.speed or own.space is None:
                transforms[term, -1, -1] = 1 / days
            elif own.time is not None:
                seconds[term], paces[term] = len(curves), (TIME_GRAIN / days) ** 2
                curves.append(_curve(own.time))
        tables, addresses = aligned(len(curves), ROWS, TERMS), np.zeros(len(curves), np.int64)
        for position, curve in enumerate(curves):
            tables[position], addresses[position] = curve
        headroom = np.array([getattr(own.space or own.time, "headroom", 0) for own in products], float)
        return Covariance(transforms, np.ascontiguousarray(self.sills), tables, addresses, headroom, seconds, paces)


def blended(models: Sequence[Terms]) -> tuple[Terms, Blends]:
    """The distinct terms of several models of one variable, and how each is made of them."""
    each = [[product._replace(psill=1.0) for product in own.as_products] for own in models]
    distinct = {product: term for term, product in enumerate(dict.fromkeys(itertools.chain(*each)))}
    shape = len(models), 1 + max(map(len, each))
    terms, weights = np.full(shape, len(distinct)), np.zeros(shape)
    for row, (own, products) in enumerate(zip(models, each, strict=True)):
        terms[row, : len(products)] = [distinct[product] for product in products]
        weights[row, : len(own.sills)] = own.sills[:, 0, 0]
    return Terms((), np.ones((len(distinct) + 1, 1, 1)), tuple(distinct)), Blends(terms, weights)


def _step(r: np.ndarray) -> np.ndarray:
    return (r > 1) * 1.0


def _curve(part: Nugget | Structure | None) -> tuple[np.ndarray, int]:
    """A factor's table. A nugget's is a step just past the round-off."""
    return tabulate(part.shape, part.shape_values) if isinstance(part, Structure) else tabulate(_step, ())


def _reach(part: Structure) -> float:
    return part.practical_range if part.bounded else 3 * part.range


def _duration(product: Product) -> float:
    part = product.time if isinstance(product.time, Structure) else product.space_structure
    assert part is not None and product.days
    return product.days * _reach(part) / part.range


def _geometric_mean(weighted: list[tuple[float, float]]) -> float:
    values, weights = np.transpose(weighted)
    return float(np.exp(np.average(np.log(values), weights=weights + 1e-300)))
