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
from xkrig.models.base import Model, Nugget, time_products
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.products import Axes, Factor, Product
from xkrig.models.structure import Structure, valid_families


@dataclasses.dataclass(frozen=True)
class Terms:
    """A model of one or several variables as terms: its structures, then its time parts' products, then its nugget."""

    structures: tuple[Structure, ...]
    sills: np.ndarray  # (term, variable, variable)
    products: tuple[Product, ...] = ()  # the time parts, multiplied out

    @classmethod
    def from_model(cls, model: Model | Coregionalization, unit: str | None) -> "Terms":
        """The terms of a model that have a sill above 0, with their ranges in `unit`."""
        products: list[Product] = []
        if isinstance(model, Model):
            products = [term for part in model.time_parts for term in time_products(part.in_unit(unit)) if term.psill]
            # A product that is white noise in both space and time is part of the nugget.
            white = [product for product in products if product.white_axes == Axes.SPACE | Axes.TIME]
            products = [product for product in products if product not in white]
            parts = Nugget(model.nugget + sum(product.psill for product in white)), *model.structures
            pairs = tuple((part, np.ones((1, 1))) for part in parts)
        else:
            pairs = model.structures
        nugget = sum(part.nugget * matrix for part, matrix in pairs)
        structures, sills = [], []
        for part, matrix in pairs:
            if isinstance(part, Structure) and (sill := part.psill * matrix).any():
                structures.append(part.in_unit(unit))
                sills.append(sill)
        product_sills = [[[product.psill]] for product in products]
        return cls(tuple(structures), np.array([*sills, *product_sills, nugget]), tuple(products))

    @property
    def as_products(self) -> list[Product]:
        """Every term but the nugget as a `Product`, in the order of `sills`."""
        return [*map(Product.from_structure, self.structures), *self.products]

    @property
    def bounded(self) -> bool:
        """Whether the model has a sill, and so a covariance."""
        return all(product.bounded for product in self.as_products)

    @property
    def is_constant(self) -> bool:
        """Whether all sills are 0, as in the model of a constant field."""
        return not self.sills.any()

    @property
    def spatial_structures(self) -> tuple[Structure, ...]:
        """All structures in space, including the factors of products."""
        return tuple(product.space_structure for product in self.as_products if product.space_structure)

    @property
    def horizontal_structures(self) -> tuple[Structure, ...]:
        """The structures in space that vary along the horizontal: all but mean profiles."""
        return tuple(structure for structure in self.spatial_structures if Axes.HORIZONTAL in structure._axes)

    @property
    def longest_structure(self) -> Structure | None:
        """The structure that reaches farthest along the horizontal, or a mean profile if there is no other."""
        structures = self.horizontal_structures or self.spatial_structures
        if len(structures) == 1:  # A practical range takes a while to find.
            return structures[0]
        return max(structures, key=lambda structure: structure.practical_range, default=None)

    @property
    def speed(self) -> float:
        """The distance that is equivalent to one day: the mean range in space over that in time, weighted by the sills.

        It is infinite with no range in time, and 0 with none in space.
        """
        products = [product for product in self.products if product.space_structure and product.time_range]
        products = products or self.as_products
        if len({product.speed for product in products}) == 1 and products[0].speed:
            return products[0].speed
        lengths = [
            (_finite_practical_range(product.space_structure), product.psill)
            for product in products
            if product.space_structure and Axes.HORIZONTAL in product.axes
        ]
        durations = [(_practical_days(product), product.psill) for product in products if product.time_range]
        if not (lengths and durations):
            return 0.0 if durations else np.inf
        return _weighted_geometric_mean(lengths) / _weighted_geometric_mean(durations)

    @property
    def memory_days(self) -> float:
        """The longest practical range in time, in days: for so long, a place's past adds to what its neighbours tell.

        It is infinite if a place has a lasting offset, or if a term in time is unbounded.
        """
        if any(product.white_axes == product.axes == Axes.SPACE for product in self.products):
            return np.inf
        durations = (
            _practical_days(product) if product.bounded else np.inf for product in self.products if product.time_range
        )
        return max(durations, default=0.0)

    @property
    def white_in_space(self) -> list[int]:
        """The indices of the terms before the nugget that are white noise in space, and so average out over a block."""
        return [position for position, product in enumerate(self.as_products) if Axes.SPACE in product.white_axes]

    def map_spatial_structures(self, change: Callable[[Structure], Structure]) -> "Terms":
        """The terms with `change` applied to each structure in space."""
        products = tuple(
            product.with_space_structure(change(product.space_structure)) if product.space_structure else product
            for product in self.products
        )
        return Terms(tuple(map(change, self.structures)), self.sills, products)

    def linear_combinations(self, weights: np.ndarray) -> "Terms":
        """The terms of the linear combinations `weights @ variables`."""
        return dataclasses.replace(self, sills=weights @ self.sills @ weights.T)

    def without_nugget(self) -> "Terms":
        """The terms with a nugget of 0."""
        return dataclasses.replace(self, sills=np.concatenate([self.sills[:-1], 0 * self.sills[-1:]]))

    def needs_north(self, space: Space) -> bool:
        """Whether the model is anisotropic on the globe, so that it depends on where its directions are taken."""

        def same_in_all_azimuths(structure: Structure) -> bool:
            is_upright = structure.ratio == 1 and not (structure.dip or structure.rake)
            return structure.isotropic or (is_upright and space.has_vertical)

        return space.geographic and not all(map(same_in_all_azimuths, self.spatial_structures))

    def check_dimension(self, space: Space) -> None:
        """Refuse a structure that can give negative variances in this space."""
        # Each case is a structure, the dimension that it must be valid in, and the reason for the message.
        with_time = max(space.dimension, space.axes + 1), f"the data are {space.axes}-D, and Metric adds time"
        cases = [(structure, space.dimension, space.description) for structure in self.spatial_structures]
        cases += [(term.space_structure, *with_time) for term in self.products if term.speed and term.space_structure]
        for structure, dimension, reason in cases:
            if structure.max_dimension < dimension:
                raise KrigError(
                    f"The {structure.family} model is valid only up to {structure.max_dimension:g}-D, but {reason}. "
                    f"Use another family: {', '.join(valid_families(dimension))}."
                )

    def covariance_arrays(self, frame: np.ndarray, tolerance: float, has_time: bool = False) -> CovarianceArrays:
        """The model as the arrays that kernels read.

        `frame` has the rows east, north and up, and points within `tolerance` coincide. If `has_time`, points have one
        more axis, in days. The arrays hold addresses of compiled code, so each process must make them anew.
        """
        products = self.as_products
        space_axes = len(frame)
        nugget_scales = [1 / tolerance] * space_axes + ([1 / TIME_TOLERANCE] if has_time else [])
        transforms = np.zeros((len(products) + 1, len(nugget_scales), len(nugget_scales)))
        transforms[-1] = np.diag(nugget_scales)
        # Each term's first factor has the table with the term's index. The tables of second factors follow those.
        factors = [product.factors[0] for product in products]
        pseudo_sills = np.array([factor.structure.headroom if factor.structure else 0 for factor in factors], float)
        time_tables = np.zeros(len(products), np.int64)
        time_scales = np.zeros(len(products))
        for term, product in enumerate(products):
            first, *time_factors = product.factors
            days = product.time_range or TIME_TOLERANCE
            if first.axes & Axes.SPACE:
                scaling = first.structure.scaling(frame) if first.structure else np.eye(space_axes) / tolerance
                transforms[term, :space_axes, :space_axes] = scaling
            if Axes.TIME in first.axes:
                transforms[term, -1, -1] = 1 / days
            if time_factors:
                time_tables[term] = len(factors)
                time_scales[term] = (TIME_TOLERANCE / days) ** 2
                factors += time_factors
        tables = aligned_zeros(len(factors), TABLE_ROWS, TABLE_COEFFICIENTS)
        addresses = np.zeros(len(factors), np.int64)
        for index, factor in enumerate(factors):
            tables[index], addresses[index] = _tabulate_factor(factor)
        sills = np.ascontiguousarray(self.sills)
        return CovarianceArrays(transforms, sills, tables, addresses, pseudo_sills, time_tables, time_scales)


def batch_models(models: Sequence[Terms]) -> tuple[Terms, ModelBatch]:
    """Pool several models of one variable: their distinct terms with sills of 1, and each model's sills for those."""
    unit_terms = [list(map(_with_unit_sill, model.as_products)) for model in models]
    distinct = {product: term for term, product in enumerate(dict.fromkeys(itertools.chain(*unit_terms)))}
    shape = len(models), 1 + max(map(len, unit_terms))
    terms = np.full(shape, len(distinct))  # The index after the distinct terms is the nugget's.
    sills = np.zeros(shape)
    for row, (model, products) in enumerate(zip(models, unit_terms, strict=True)):
        terms[row, : len(products)] = [distinct[product] for product in products]
        sills[row, : len(model.sills)] = model.sills[:, 0, 0]
    return Terms((), np.ones((len(distinct) + 1, 1, 1)), tuple(distinct)), ModelBatch(terms, sills)


def _with_unit_sill(product: Product) -> Product:
    """The term with all its sills set to 1, so that terms which differ only in their sills are equal."""
    if product.space_structure and product.space_structure.psill != 1:
        product = product.with_space_structure(dataclasses.replace(product.space_structure, psill=1.0))
    return product._replace(psill=1.0)


def _step(r: np.ndarray) -> np.ndarray:
    """The shape of white noise, at distances in units of round-off."""
    return (r > 1) * 1.0


def _tabulate_factor(factor: Factor) -> tuple[np.ndarray, int]:
    """A factor's shape as a table of polynomials, and the address of its compiled form if the table needs that."""
    if factor.structure is None:
        return tabulate_shape(_step, ())
    return tabulate_shape(factor.structure.shape, factor.structure.shape_values)


def _finite_practical_range(structure: Structure) -> float:
    """The practical range. An unbounded structure gets that of an exponential one with the same range."""
    return structure.practical_range if structure.bounded else 3 * structure.range


def _practical_days(product: Product) -> float:
    """The practical range in days of a term that has a range in time."""
    structure = product.factors[-1].structure
    assert structure is not None and product.time_range
    return product.time_range * _finite_practical_range(structure) / structure.range


def _weighted_geometric_mean(values_and_weights: list[tuple[float, float]]) -> float:
    values, weights = np.transpose(values_and_weights)
    return float(np.exp(np.average(np.log(values), weights=weights + 1e-300)))
