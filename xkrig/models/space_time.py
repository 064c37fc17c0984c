"""Models of space and time together."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

from xkrig.errors import KrigError, check_number
from xkrig.geometry import units
from xkrig.models.base import Model, Sum, lasting_report, marginal_of, with_report
from xkrig.models.products import Axes, Factor, Product
from xkrig.models.report import Report

TIME_KINDS: dict[str, type["TimePart"]] = {}


@dataclass(frozen=True, eq=False, repr=False)
class TimePart(Model):
    """What `Separable` and `Metric` share."""

    def __init_subclass__(cls) -> None:
        TIME_KINDS[cls.__name__.lower()] = cls

    @property
    def time_parts(self) -> tuple["TimePart", ...]:
        return (self,)

    @property
    def report(self) -> Report | None:
        return lasting_report(*(own for own in self._arguments().values() if isinstance(own, Model)))

    def in_unit(self, unit: str | None) -> "TimePart":
        """The same part with its distances in `unit`."""
        raise NotImplementedError

    def _products(self) -> list[Product]:
        """The part multiplied out into terms."""
        raise NotImplementedError

    def _arguments(self) -> Mapping[str, object]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in fields.items() if value is not None}


@dataclass(frozen=True, eq=False, repr=False)
class Separable(TimePart):
    """The covariance `space(h) * time(u)`, at a distance h and a time lag u.

    The sills multiply, so that of one factor is usually 1. `Separable(space=Nugget(p))` is a site's lasting offset,
    and `Separable(time=Nugget(p))` is shared by all sites at one time.

    Args:
        space: A model of distance. None is a factor of 1.
        time: A model whose ranges are in days, unless it has `unit="hour"` or the like. None is a factor of 1.

    Examples:
        >>> import xkrig
        >>> model = xkrig.Separable(xkrig.Exponential(4, 100), xkrig.BoundedLinear(1, 10))
        >>> model.covariance(0, [0, 5, 10])
        array([4., 2., 0.])
    """

    space: Model | None = None
    time: Model | None = None

    def __post_init__(self) -> None:
        if self.space is None and self.time is None:
            raise KrigError("Separable needs a model for space=, for time= or for both.")
        for name in ("space", "time"):
            if getattr(self, name) is not None:
                object.__setattr__(
                    self, name, _checked_factor(f"Separable: {name}", getattr(self, name), name == "time")
                )
        if self.space is not None and self.time is not None and not all(own.bounded for own in self._products()):
            raise KrigError(
                "Separable multiplies covariances, which an unbounded model lacks. Use families with a sill, "
                "or add the two as Separable(space=...) + Separable(time=...)."
            )

    def in_unit(self, unit: str | None) -> "Separable":
        return self if self.space is None else Separable(model_in_unit(self.space, unit), self.time)

    def _products(self) -> list[Product]:
        sides = [] if self.space is None else [_factors(self.space, Axes.SPACE)]
        if self.time is not None:
            sides.append(_factors(model_in_unit(self.time, "day"), Axes.TIME))
        return [
            Product(math.prod(psill for psill, _ in pairs), tuple(factor for _, factor in pairs))
            for pairs in itertools.product(*sides)
        ]


@dataclass(frozen=True, eq=False, repr=False)
class Metric(TimePart):
    """A model at the distance `hypot(h, speed * u)`, so that time is one more axis.

    Args:
        model: Any model of distance.
        speed: The distance that a day is worth, in the unit of the model's ranges.

    Examples:
        >>> import xkrig
        >>> xkrig.Metric(xkrig.Linear(1), speed=2)(3, 2)
        np.float64(5.0)
    """

    model: Model
    speed: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", _checked_factor("Metric: model", self.model, False))
        object.__setattr__(self, "speed", check_number("Metric: speed", self.speed, above=0))

    def in_unit(self, unit: str | None) -> "Metric":
        own = next((part.unit for part in self.model.structures), None)
        return Metric(model_in_unit(self.model, unit), self.speed * units.conversion_factor(own, unit))

    def _products(self) -> list[Product]:
        return [
            Product(psill, (factor, Factor(Axes.TIME)))
            if factor.structure is None
            else Product(psill, (Factor(factor.axes | Axes.TIME, factor.structure, self.speed),))
            for psill, factor in _factors(self.model, Axes.SPACE)
        ]


def _checked_factor(subject: str, model: object, of_time: bool) -> Model:
    if not isinstance(model, Model) or model.time_parts:
        raise KrigError(f"{subject} must be a model with no time part, such as xkrig.Exponential(1, 5), not {model!r}.")
    if marginal := marginal_of(model):
        raise KrigError(
            f"{subject} has {marginal}, which belongs to a whole model. Build it from model.nugget and "
            "model.structures, and give transform= and limits= to the call."
        )
    for part in model.structures:
        if of_time and part.unit is not None and units.days_per_unit(part.unit) is None:
            raise KrigError(
                f"{subject} has the unit {part.unit!r}, which is no time that UDUNITS knows. "
                'Use "second", "minute", "hour", "day" or "year".'
            )
        if of_time and not part.isotropic:
            raise KrigError(f"{subject} is anisotropic, but time has one axis. Leave out ratio and vertical_ratio.")
        if (
            not of_time
            and part.unit is not None
            and units.meters_per_unit(part.unit) is None
            and units.days_per_unit(part.unit)
        ):
            raise KrigError(f"{subject} has the unit {part.unit!r}, but is a model of distance. Pass it as time=.")
    return model if model.report is None else with_report(model, lasting_report(model))


def in_data_units(model: Model, unit: str | None) -> Sum:
    """A model with its distances in `unit` and its times in days, and with no report, transform or limits."""
    time_parts = [part.in_unit(unit) for part in model.time_parts]
    for position, part in enumerate(time_parts):
        if isinstance(part, Separable) and part.time is not None:
            time_parts[position] = Separable(part.space, model_in_unit(part.time, "day"))
    return Sum(model.nugget, tuple(part.in_unit(unit) for part in model.structures), time_parts=tuple(time_parts))


def model_in_unit(model: Model, unit: str | None) -> Model:
    """A factor with its ranges in `unit`."""
    if all(part.unit == unit for part in model.structures):
        return model
    return Sum(model.nugget, tuple(part.in_unit(unit) for part in model.structures), model.report)


def _factors(model: Model, axes: Axes) -> list[tuple[float, Factor]]:
    """The nugget and each structure of a model of space or of time, as a partial sill and a factor."""
    factors = [(model.nugget, Factor(axes))] if model.nugget else []
    for structure in model.structures:
        structure_axes = structure._axes if axes == Axes.SPACE else axes
        factors.append((structure.psill, Factor(structure_axes, dataclasses.replace(structure, psill=1.0))))
    return factors
