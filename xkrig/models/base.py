"""The base class of variogram models. Every model is the sum of a nugget, structures and time parts."""

import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from xkrig.errors import KrigError, check_number
from xkrig.geometry import units
from xkrig.geometry.directions import direction_vector
from xkrig.models.display import DisplayTerm, terms_as_table, terms_as_text
from xkrig.models.marginal import GAUSSIAN, NO_LIMITS, Limits, Marginal
from xkrig.models.products import Product
from xkrig.models.report import Report, report_html
from xkrig.models.storage import Stored
from xkrig.models.transforms import IDENTITY, ValueTransform

if TYPE_CHECKING:
    from xkrig.models.space_time import TimePart
    from xkrig.models.structure import Structure


class Model(Stored["Model"]):
    """A variogram model: `Nugget(0.05) + Spherical(psill=0.59, range=900)`.

    Models are immutable and hashable. They add with `+`, and are callable on distances.
    """

    _marginal: ClassVar[Marginal] = GAUSSIAN  # the transform and limits of the values that the model describes

    @property
    def nugget(self) -> float:
        """The variogram's jump at the origin."""
        return 0.0

    @property
    def structures(self) -> tuple["Structure", ...]:
        """The model's terms other than the nugget and the `time_parts`."""
        return ()

    @property
    def time_parts(self) -> tuple["TimePart", ...]:
        """The `Separable` and `Metric` parts. With any, the model joins the samples of different times."""
        return ()

    @property
    def report(self) -> Report | None:
        """The report of a fitted model, with `method`, `objective`, `rms`, `standard_errors` and more; or None."""
        return None

    @property
    def transform(self) -> ValueTransform | None:
        """The transform of the values that the model was fitted to and describes, or None if they had none."""
        return None if self._marginal.transform == IDENTITY else self._marginal.transform

    @property
    def limits(self) -> Limits | None:
        """The (low, high) that predictions with this model stay within, or None."""
        return None if self._marginal.limits == NO_LIMITS else self._marginal.limits

    @property
    def sill(self) -> float:
        """The total variance, nugget included. It is infinite for unbounded models."""
        parts: tuple[Structure | Product, ...] = (*self.structures, *time_products(self))
        return self.nugget + sum(part.psill if part.bounded else math.inf for part in parts)

    @property
    def practical_range(self) -> float:
        """The distance at which the structures reach 95% of their sill, or the true range where that is finite."""
        structures = [part for part in spatial_structures(self) if part.psill > 0] or spatial_structures(self)
        if not all(structure.bounded for structure in structures):
            return math.inf
        ranges = [structure.range for structure in structures]
        if all(structure.compact for structure in structures):
            return max(ranges, default=0.0)
        weights = [structure.psill or 1.0 for structure in structures]
        lags = np.geomspace(min(ranges) * 1e-3, max(ranges) * 1e12, 2000)
        for _ in range(5):  # Zoom in on the first crossing, since a hole effect has several.
            curves = [structure.unit_variogram(lags / structure.range) for structure in structures]
            sill_fractions = np.average(curves, axis=0, weights=weights)
            crossing = max(int(np.argmax(sill_fractions >= 0.95)), 1)
            lags = np.linspace(lags[crossing - 1], lags[crossing], 200)
        return float(lags.mean())

    def __call__(
        self, distance: ArrayLike, time_lag: ArrayLike = 0.0, *, azimuth: ArrayLike | None = None, dip: ArrayLike = 0.0
    ) -> np.ndarray:
        """The variogram at distances and at time lags in days; by default, along each structure's major axis."""
        lag, days = np.broadcast_arrays(np.abs(np.asarray(distance, dtype=float)), np.abs(units.in_days(time_lag)))
        direction = None if azimuth is None else direction_vector(azimuth, dip)
        products = (*map(Product.from_structure, self.structures), *time_products(self))
        nugget = self.nugget * np.sign(lag + days)
        return sum((product.variogram(lag, days, direction) for product in products), nugget)

    def covariance(
        self, distance: ArrayLike, time_lag: ArrayLike = 0.0, *, azimuth: ArrayLike | None = None, dip: ArrayLike = 0.0
    ) -> np.ndarray:
        """The covariance at distances and at time lags in days: the sill less the variogram."""
        if math.isinf(self.sill):
            raise KrigError(
                "An unbounded model has no covariance. Call the model itself for its variogram, "
                "or use a family with a sill, such as Exponential."
            )
        return self.sill - self(distance, time_lag, azimuth=azimuth, dip=dip)

    def __add__(self, other: "Model") -> "Model":
        if not isinstance(other, Model):
            return NotImplemented
        if self._marginal and other._marginal and self._marginal != other._marginal:
            raise KrigError(
                f"Models with different transforms or limits cannot be added: one has {self._marginal}, and the other "
                f"{other._marginal}. Fit them together, as a list of families."
            )
        return Sum(
            self.nugget + other.nugget,
            self.structures + other.structures,
            inherited_report(self, other),
            self._marginal or other._marginal,
            self.time_parts + other.time_parts,
        )

    def __radd__(self, other: int) -> "Model":
        return self if other == 0 else NotImplemented  # Lets the built-in sum() start from 0.

    def _key(self) -> tuple[Any, ...]:
        """The values by which models are compared and hashed. The report is not among them."""
        parts: tuple[Structure | TimePart, ...] = (*self.structures, *self.time_parts)
        part_keys = ((type(part), *(getattr(part, field.name) for field in dataclasses.fields(part))) for part in parts)
        return (self.nugget, self._marginal, *part_keys)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _display_terms(self) -> list[DisplayTerm]:
        """The family and the arguments of each term to show. A nugget of 0 is shown only if alone or fitted."""
        parts: tuple[Structure | TimePart, ...] = (*self.structures, *self.time_parts)
        shows_nugget = self.nugget > 0 or not parts or self.report is not None
        nugget: list[DisplayTerm] = [("Nugget", {"psill": self.nugget})] if shows_nugget else []
        return nugget + [(type(part).__name__, part._arguments()) for part in parts]

    def __repr__(self) -> str:
        terms = terms_as_text(self._display_terms())
        return f"{terms}, with {self._marginal}" if self._marginal else terms

    def _repr_html_(self) -> str:
        caption = f"With {self._marginal}" if self._marginal else ""
        return terms_as_table(self._display_terms(), caption) + report_html(self.report)


def marginal_of(model: object) -> Marginal:
    """The transform and limits of a `model` argument. Anything but a `Model`, such as a family's name, has none."""
    return model._marginal if isinstance(model, Model) else GAUSSIAN


def with_marginal(model: Model, marginal: Marginal) -> Model:
    """The model with its transform and limits replaced by those of `marginal`."""
    if marginal == model._marginal:
        return model
    return Sum(model.nugget, model.structures, model.report, marginal, model.time_parts)


def with_report(model: Model, report: Report | None) -> "Sum":
    """The model with its report replaced."""
    return Sum(model.nugget, model.structures, report, model._marginal, model.time_parts)


def inherited_report(*models: Model) -> Report | None:
    """The report of a model built from `models`. It keeps only the vertical's unit, which `vertical_ratio` needs."""
    vertical_units = {unit for model in models if (unit := getattr(model.report, "vertical_unit", None))}
    if len(vertical_units) > 1:
        raise KrigError(
            f"The models were fitted to verticals in different units, {sorted(vertical_units)}. Fit them to one."
        )
    return Report({"vertical_unit": vertical_units.pop()}) if vertical_units else None


def was_fitted(model: Model) -> bool:
    """Whether a model comes from a fit, and not from numbers that a user typed."""
    return "method" in (model.report or ())


def has_time(model: object) -> bool:
    """Whether a `model` argument is a `Model` with a time part."""
    return isinstance(model, Model) and bool(model.time_parts)


def time_products(model: Model) -> tuple[Product, ...]:
    """The time parts of a model, multiplied out into terms."""
    return tuple(product for part in model.time_parts for product in part._products())


def spatial_structures(model: Model) -> tuple["Structure", ...]:
    """The structures of a model's variogram at a time lag of 0, including the factors in space of its time parts."""
    from_time_parts = [
        dataclasses.replace(product.space_structure, psill=product.psill)
        for product in time_products(model)
        if product.space_structure
    ]
    return (*model.structures, *from_time_parts)


def check_linear(model: object, method: str) -> None:
    """Refuse a model with a transform, limits or a time part, which the call named by `method` cannot use."""
    if has_time(model):
        raise KrigError(
            f"{method} keeps times apart, but the model has a time part. Use one without, or .krig.predict()."
        )
    if marginal := marginal_of(model):
        raise KrigError(f"{method} is linear, but the model has {marginal}. Fit one without, or use .krig.predict().")


@dataclass(frozen=True, eq=False, repr=False)
class Nugget(Model):
    """Real variation at distances shorter than any between samples. Kriging stays exact at a sample."""

    psill: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "psill", check_number("The nugget", self.psill, at_least=0))

    @property
    def nugget(self) -> float:
        return self.psill


class Sum(Model):
    """A nugget, and any number of structures and time parts. With one structure, its parameters are attributes."""

    def __init__(
        self,
        nugget: float,
        structures: tuple["Structure", ...],
        report: Report | None = None,
        marginal: Marginal = GAUSSIAN,
        time_parts: tuple["TimePart", ...] = (),
    ) -> None:
        range_units = [structure.unit for part in (*structures, *time_parts) for structure in spatial_structures(part)]
        if len({unit is None for unit in range_units}) > 1:
            raise KrigError("Some structures have a unit and some have none. Give unit= to all or to none.")
        unit = next(iter(range_units), None)  # All ranges are converted to the first one's unit.
        vars(self).update(
            _nugget=Nugget(nugget).psill,
            _structures=tuple(part.in_unit(unit) for part in structures),
            _time_parts=tuple(part.in_unit(unit) for part in time_parts),
            _report=report,
            _marginal=marginal,
        )

    @property
    def nugget(self) -> float:
        return self._nugget

    @property
    def structures(self) -> tuple["Structure", ...]:
        return self._structures

    @property
    def time_parts(self) -> tuple["TimePart", ...]:
        return vars(self).get("_time_parts", ())  # Older pickles have none.

    @property
    def report(self) -> Report | None:
        return self._report

    @property
    def unit(self) -> str | None:
        """The unit of the ranges, or None if they are in the unit of the data's coordinates."""
        return next((part.unit for part in spatial_structures(self)), None)

    def __getattr__(self, name: str) -> Any:
        structures = () if name.startswith("_") else self.structures
        if len(structures) == 1 and name in {field.name for field in dataclasses.fields(structures[0])}:
            return getattr(structures[0], name)
        raise AttributeError(f"This model has no {name!r}. The parameters are in model.structures.")

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"Models are immutable: make a new one to change {name!r}.")


def is_model_json(text: str) -> bool:
    """Whether the text of an argument `model` is JSON, and not a family's name."""
    return text.lstrip().startswith("{")
