"""What every variogram model is: the sum of a nugget, structures and time parts."""

import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from xkrig.errors import KrigError, check_number
from xkrig.geometry import units
from xkrig.geometry.directions import direction_vector
from xkrig.models.display import Term, terms_as_table, terms_as_text
from xkrig.models.marginal import GAUSSIAN, NO_LIMITS, Limits, Marginal
from xkrig.models.products import Product
from xkrig.models.report import Report, report_html
from xkrig.models.storage import Stored
from xkrig.models.transforms import UNCHANGED, ValueTransform

if TYPE_CHECKING:
    from xkrig.models.space_time import TimePart
    from xkrig.models.structure import Structure


class Model(Stored["Model"]):
    """A variogram model: `Nugget(0.05) + Spherical(psill=0.59, range=900)`.

    Models are immutable and hashable. They add with `+`, and are callable on distances.
    """

    _marginal: ClassVar[Marginal] = GAUSSIAN

    @property
    def nugget(self) -> float:
        """The jump at the origin."""
        return 0.0

    @property
    def structures(self) -> tuple["Structure", ...]:
        """The parts other than the nugget and the `time_parts`."""
        return ()

    @property
    def time_parts(self) -> tuple["TimePart", ...]:
        """The `Separable` and `Metric` parts. With any, the model joins the samples of different times."""
        return ()

    @property
    def report(self) -> Report | None:
        """Of a fitted model: `method`, `objective`, `rms`, `standard_errors` and more. Otherwise None."""
        return None

    @property
    def transform(self) -> ValueTransform | None:
        """Of a model that was fitted to transformed values, which it describes. Otherwise None."""
        return None if self._marginal.transform == UNCHANGED else self._marginal.transform

    @property
    def limits(self) -> Limits | None:
        """The (low, high) that predictions with this model keep to, or None."""
        return None if self._marginal.limits == NO_LIMITS else self._marginal.limits

    @property
    def sill(self) -> float:
        """The total variance, nugget included. It is infinite for unbounded models."""
        parts: tuple[Structure | Product, ...] = (*self.structures, *products_of(self))
        return self.nugget + sum(part.psill if part.bounded else math.inf for part in parts)

    @property
    def practical_range(self) -> float:
        """Where the structures reach 95% of their sill, or the true range where that is finite."""
        parts = [part for part in spatial_structures(self) if part.psill > 0] or spatial_structures(self)
        if not all(part.bounded for part in parts):
            return math.inf
        if all(part.compact for part in parts):
            return max((part.range for part in parts), default=0.0)
        weights = [part.psill or 1.0 for part in parts]
        lags = np.geomspace(min(p.range for p in parts) * 1e-3, max(p.range for p in parts) * 1e12, 2000)
        for _ in range(5):  # Zoom in on the first crossing, since a hole effect has several.
            shares = np.average([part.unit_variogram(lags / part.range) for part in parts], 0, weights)
            first = max(int(np.argmax(shares >= 0.95)), 1)
            lags = np.linspace(lags[first - 1], lags[first], 200)
        return float(lags.mean())

    def __call__(
        self, distance: ArrayLike, time_lag: ArrayLike = 0.0, *, azimuth: ArrayLike | None = None, dip: ArrayLike = 0.0
    ) -> np.ndarray:
        """The variogram at distances, and time lags in days. The direction is by default each one's major axis."""
        lag, days = np.broadcast_arrays(np.abs(np.asarray(distance, dtype=float)), np.abs(units.in_days(time_lag)))
        direction = None if azimuth is None else direction_vector(azimuth, dip)
        products = (*map(Product.of, self.structures), *products_of(self))
        return sum((own.variogram(lag, days, direction) for own in products), self.nugget * np.sign(lag + days))

    def covariance(
        self, distance: ArrayLike, time_lag: ArrayLike = 0.0, *, azimuth: ArrayLike | None = None, dip: ArrayLike = 0.0
    ) -> np.ndarray:
        """The sill less the variogram."""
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
        structures, time_parts = self.structures + other.structures, self.time_parts + other.time_parts
        report, marginal = lasting_report(self, other), self._marginal or other._marginal
        return Sum(self.nugget + other.nugget, structures, report, marginal, time_parts)

    def __radd__(self, other: int) -> "Model":
        return self if other == 0 else NotImplemented  # Lets the built-in sum() start from 0.

    def _key(self) -> tuple[Any, ...]:
        parts: tuple[Structure | TimePart, ...] = (*self.structures, *self.time_parts)
        fields = ((type(part), *(getattr(part, own.name) for own in dataclasses.fields(part))) for part in parts)
        return (self.nugget, self._marginal, *fields)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _rows(self) -> list[Term]:
        shows_nugget = self.nugget > 0 or not (self.structures or self.time_parts) or self.report is not None
        parts: tuple[Structure | TimePart, ...] = (*self.structures, *self.time_parts)
        nugget: list[Term] = [("Nugget", {"psill": self.nugget})] if shows_nugget else []
        return nugget + [(type(part).__name__, part._arguments()) for part in parts]

    def __repr__(self) -> str:
        terms = terms_as_text(self._rows())
        return f"{terms}, with {self._marginal}" if self._marginal else terms

    def _repr_html_(self) -> str:
        caption = f"With {self._marginal}" * bool(self._marginal)
        return terms_as_table(self._rows(), caption) + report_html(self.report)


def marginal_of(model: object) -> Marginal:
    """The transform and limits of anything that is given as a model."""
    return model._marginal if isinstance(model, Model) else GAUSSIAN


def with_marginal(model: Model, marginal: Marginal) -> Model:
    """The same variogram, of values that have this transform and these limits."""
    if marginal == model._marginal:
        return model
    return Sum(model.nugget, model.structures, model.report, marginal, model.time_parts)


def with_report(model: Model, report: Report | None) -> "Sum":
    """The same model with another report."""
    return Sum(model.nugget, model.structures, report, model._marginal, model.time_parts)


def lasting_report(*models: Model) -> Report | None:
    """What a model made of others keeps of their reports: the vertical's unit, which `vertical_ratio` depends on."""
    if len(found := {unit for own in models if (unit := getattr(own.report, "vertical_unit", None))}) > 1:
        raise KrigError(f"The models were fitted to verticals in different units, {sorted(found)}. Fit them to one.")
    return Report({"vertical_unit": found.pop()}) if found else None


def was_fitted(model: Model) -> bool:
    """Whether a model comes from a fit, and not from a user's own numbers."""
    return "method" in (model.report or ())


def has_time(model: object) -> bool:
    """Whether anything that is given as a model has a time part."""
    return isinstance(model, Model) and bool(model.time_parts)


def products_of(model: Model) -> tuple[Product, ...]:
    """The time parts of a model, multiplied out."""
    return tuple(product for part in model.time_parts for product in part._products())


def spatial_structures(model: Model) -> tuple["Structure", ...]:
    """The structures of a model's variogram at one time."""
    more = (dataclasses.replace(part, psill=own.psill) for own in products_of(model) if (part := own.space_structure))
    return (*model.structures, *more)


def check_linear(model: object, method: str) -> None:
    """Refuse a model with a transform, limits or a time part, for a `method` that has none of these."""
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
        given = [part.unit for own in (*structures, *time_parts) for part in spatial_structures(own)]
        if len({unit is None for unit in given}) > 1:
            raise KrigError("Some structures have a unit and some have none. Give unit= to all or to none.")
        unit = next(iter(given), None)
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
        """The unit of the ranges, or None where they are in the data's."""
        return next((part.unit for part in spatial_structures(self)), None)

    def __getattr__(self, name: str) -> Any:
        parts = () if name.startswith("_") else self.structures
        if len(parts) == 1 and name in {field.name for field in dataclasses.fields(parts[0])}:
            return getattr(parts[0], name)
        raise AttributeError(f"This model has no {name!r}. The parameters are in model.structures.")

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"Models are immutable: make a new one to change {name!r}.")
