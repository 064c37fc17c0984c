"""A model as the list of its terms in the data's unit, and as the arrays that kernels read."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from xkrig.errors import KrigError
from xkrig.geometry.space import TIME_TOLERANCE, Space
from xkrig.kernels.covariance import CovarianceArrays
from xkrig.kernels.lanes import aligned_zeros
from xkrig.kernels.shape_tables import TABLE_COEFFICIENTS, TABLE_ROWS, tabulate_shape
from xkrig.kernels.vecchia import ModelBatch
from xkrig.models.base import Model, Nugget, products_of
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.products import Axes, Factor, Product
from xkrig.models.structure import FAMILIES, Structure


@dataclasses.dataclass(frozen=True)
class Terms:
    """A model of one or several variables: its structures, the products of its time parts, and last its nugget."""

    structures: tuple[Structure, ...]
    sills: np.ndarray  # (term, variable, variable)
    products: tuple[Product, ...] = ()

    @classmethod
    def of(cls, model: Model | Coregionalization, unit: str | None) -> "Terms":
        """The terms of a model that have a sill above 0, with their ranges in `unit`."""
        products: list[Product] = []
        if isinstance(model, Model):
            products = [term for part in model.time_parts for term in products_of(part.in_unit(unit)) if term.psill]
            white = [product for product in products if product.white_axes == Axes.SPACE | Axes.TIME]
            products = [product for product in products if product not in white]
            parts = Nugget(model.nugget + sum(product.psill for product in white)), *model.structures
            pairs = tuple((part, np.ones((1, 1))) for part in parts)
        else:
            pairs = model.structures
        nugget = sum(part.nugget * matrix for part, matrix in pairs)
        kept = [(part, matrix) for part, matrix in pairs if isinstance(part, Structure) and (part.psill * matrix).any()]
        sills = [*(part.psill * matrix for part, matrix in kept), *([[product.psill]] for product in products), nugget]
        return cls(tuple(part.in_unit(unit) for part, _ in kept), np.array(sills), tuple(products))

    @property
    def as_products(self) -> list[Product]:
        """Every term but the nugget, in the order of the sills."""
        return [*map(Product.of, self.structures), *self.products]

    @property
    def bounded(self) -> bool:
        """Whether the model has a sill, and so a covariance."""
        return all(product.bounded for product in self.as_products)

    @property
    def constant(self) -> bool:
        """Whether the model varies along no axis, as that of a constant field."""
        return not self.sills.any()

    @property
    def spatial(self) -> tuple[Structure, ...]:
        """All structures in space, including the factors of products."""
        return tuple(product.space_structure for product in self.as_products if product.space_structure)

    @property
    def horizontal(self) -> tuple[Structure, ...]:
        """The structures in space that vary along the horizontal: all but mean profiles."""
        return tuple(structure for structure in self.spatial if Axes.HORIZONTAL in structure._axes)

    @property
    def longest(self) -> Structure | None:
        """The structure that reaches farthest along the horizontal, or a mean profile if there is no other."""
        structures = self.horizontal or self.spatial
        if len(structures) == 1:  # A practical range takes a while to find.
            return structures[0]
        return max(structures, key=lambda structure: structure.practical_range, default=None)

    @property
    def speed(self) -> float:
        """The distance that a day is worth: the ranges in space over those in time, each averaged by the sills.

        It is infinite with no range in time, and 0 with none in space.
        """
        products = [product for product in self.products if product.space_structure and product.days]
        products = products or self.as_products
        if len({product.speed for product in products}) == 1 and products[0].speed:
            return products[0].speed
        lengths = [
            (_reach(product.space_structure), product.psill)
            for product in products
            if product.space_structure and Axes.HORIZONTAL in product.axes
        ]
        durations = [(_duration(product), product.psill) for product in products if product.days]
        if not (lengths and durations):
            return 0.0 if durations else np.inf
        return _geometric_mean(lengths) / _geometric_mean(durations)

    @property
    def duration(self) -> float:
        """The days over which a place's past adds to what its neighbours tell. A lasting offset makes it infinite."""
        if any(product.white_axes == product.axes == Axes.SPACE for product in self.products):
            return np.inf
        durations = (_duration(product) if product.bounded else np.inf for product in self.products if product.days)
        return max(durations, default=0.0)

    @property
    def white_in_space(self) -> list[int]:
        """The positions of the products that are white noise in space, and so average out over a block."""
        return [position for position, product in enumerate(self.as_products) if Axes.SPACE in product.white_axes]

    def with_spatial(self, change: Callable[[Structure], Structure]) -> "Terms":
        """The terms with `change` applied to each structure in space."""
        products = tuple(
            product.with_space_structure(change(product.space_structure)) if product.space_structure else product
            for product in self.products
        )
        return Terms(tuple(map(change, self.structures)), self.sills, products)

    def mixed(self, mixes: np.ndarray) -> "Terms":
        """The terms of the linear combinations `mixes @ variables`."""
        return dataclasses.replace(self, sills=mixes @ self.sills @ mixes.T)

    def without_nugget(self) -> "Terms":
        """The terms with a nugget of 0."""
        return dataclasses.replace(self, sills=np.concatenate([self.sills[:-1], 0 * self.sills[-1:]]))

    def needs_north(self, space: Space) -> bool:
        """Whether the model depends on where on the globe its axes are set up."""

        def same_in_all_azimuths(structure: Structure) -> bool:
            upright = structure.ratio == 1 and not (structure.dip or structure.rake)
            return structure.isotropic or (upright and space.has_vertical)

        return space.geographic and not all(map(same_in_all_azimuths, self.spatial))

    def check_dimension(self, space: Space) -> None:
        """Refuse a structure that can give negative variances in this space."""
        with_time = max(space.dimension, space.axes + 1), f"the data are {space.axes}-D, and Metric adds time"
        cases = [(structure, space.dimension, space.description) for structure in self.spatial]
        cases += [(term.space_structure, *with_time) for term in self.products if term.speed and term.space_structure]
        for structure, dimension, reason in cases:
            if structure.max_dimension < dimension:
                valid = [name for name, family in FAMILIES.items() if family.max_dimension >= dimension]
                raise KrigError(
                    f"The {structure.family} model is valid only up to {structure.max_dimension:g}-D, but {reason}. "
                    f"Use another family: {', '.join(valid)}."
                )

    def covariance(self, frame: np.ndarray, tolerance: float, timed: bool = False) -> CovarianceArrays:
        """The model as the arrays that kernels read.

        `frame` has the rows east, north and up, and points within `tolerance` coincide. If `timed`, points have one
        more axis, in days. The arrays hold addresses of compiled code, so each process makes its own.
        """
        products, rows = self.as_products, len(frame)
        transforms = np.zeros((len(products) + 1, rows + timed, rows + timed))
        transforms[-1] = np.diag([1 / tolerance] * rows + [1 / TIME_TOLERANCE] * timed)
        factors = [product.factors[0] for product in products]
        headroom = np.array([factor.structure.headroom if factor.structure else 0 for factor in factors], float)
        second_curves, second_scales = np.zeros(len(products), np.int64), np.zeros(len(products))
        for term, product in enumerate(products):
            first, *others = product.factors
            days = product.days or TIME_TOLERANCE
            if first.axes & Axes.SPACE:
                scaling = first.structure.scaling(frame) if first.structure else np.eye(rows) / tolerance
                transforms[term, :rows, :rows] = scaling
            if Axes.TIME in first.axes:
                transforms[term, -1, -1] = 1 / days
            if others:
                second_curves[term], second_scales[term] = len(factors), (TIME_TOLERANCE / days) ** 2
                factors += others
        tables, addresses = (
            aligned_zeros(len(factors), TABLE_ROWS, TABLE_COEFFICIENTS),
            np.zeros(len(factors), np.int64),
        )
        for position, factor in enumerate(factors):
            tables[position], addresses[position] = _table(factor)
        sills = np.ascontiguousarray(self.sills)
        return CovarianceArrays(transforms, sills, tables, addresses, headroom, second_curves, second_scales)


def batch_of(models: Sequence[Terms]) -> tuple[Terms, ModelBatch]:
    """The distinct terms of several models of one variable, and the sills with which each model uses them."""
    unit_terms = [list(map(_with_unit_sill, model.as_products)) for model in models]
    distinct = {product: term for term, product in enumerate(dict.fromkeys(itertools.chain(*unit_terms)))}
    shape = len(models), 1 + max(map(len, unit_terms))
    terms, sills = np.full(shape, len(distinct)), np.zeros(shape)
    for row, (model, products) in enumerate(zip(models, unit_terms, strict=True)):
        terms[row, : len(products)] = [distinct[product] for product in products]
        sills[row, : len(model.sills)] = model.sills[:, 0, 0]
    return Terms((), np.ones((len(distinct) + 1, 1, 1)), tuple(distinct)), ModelBatch(terms, sills)


def _with_unit_sill(product: Product) -> Product:
    if product.space_structure and product.space_structure.psill != 1:
        product = product.with_space_structure(dataclasses.replace(product.space_structure, psill=1.0))
    return product._replace(psill=1.0)


def _step(r: np.ndarray) -> np.ndarray:
    return (r > 1) * 1.0


def _table(factor: Factor) -> tuple[np.ndarray, int]:
    """A factor's shape as a table of polynomials. White noise is a step just past the round-off."""
    return (
        tabulate_shape(factor.structure.shape, factor.structure.shape_values)
        if factor.structure
        else tabulate_shape(_step, ())
    )


def _reach(structure: Structure) -> float:
    """The practical range, or for an unbounded structure what that would be for an exponential one."""
    return structure.practical_range if structure.bounded else 3 * structure.range


def _duration(product: Product) -> float:
    """The practical range in days of a term that has a range in time."""
    structure = product.factors[-1].structure
    assert structure is not None and product.days
    return product.days * _reach(structure) / structure.range


def _geometric_mean(weighted: list[tuple[float, float]]) -> float:
    values, weights = np.transpose(weighted)
    return float(np.exp(np.average(np.log(values), weights=weights + 1e-300)))
