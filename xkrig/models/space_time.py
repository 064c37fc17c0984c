"""Models of space and time together."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

from xkrig.errors import KrigError, check_number
from xkrig.geometry import units
from xkrig.models.base import Model, Sum, inherited_report, marginal_of, with_report
from xkrig.models.products import Axes, Factor, Product
from xkrig.models.report import Report

TIME_PART_CLASSES: dict[str, type["TimePart"]] = {}  # Each subclass of `TimePart`, by its name in JSON.


@dataclass(frozen=True, eq=False, repr=False)
class TimePart(Model):
    """The base class of `Separable` and `Metric`: a part of a model that depends on the time lag."""

    def __init_subclass__(cls) -> None:
        TIME_PART_CLASSES[cls.__name__.lower()] = cls

    @property
    def time_parts(self) -> tuple["TimePart", ...]:
        return (self,)

    @property
    def report(self) -> Report | None:
        return inherited_report(*self._factors.values())

    def in_unit(self, unit: str | None) -> "TimePart":
        """The part with its distances converted to `unit`."""
        raise NotImplementedError

    def _products(self) -> list[Product]:
        """The part multiplied out into terms."""
        raise NotImplementedError

    @property
    def _factors(self) -> dict[str, Model]:
        """The models that the part is built from, by field: "space" and "time", or "model"."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Model)}

    def _arguments(self) -> Mapping[str, object]:
        """The fields that are not None, by name: what is shown and stored of the part."""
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
            if (factor := getattr(self, name)) is not None:
                object.__setattr__(self, name, _check_factor(f"Separable: {name}", factor, is_time=name == "time"))
        if len(self._factors) == 2 and not all(product.bounded for product in self._products()):
            raise KrigError(
                "Separable multiplies covariances, which an unbounded model lacks. Use families with a sill, "
                "or add the two as Separable(space=...) + Separable(time=...)."
            )

    def in_unit(self, unit: str | None) -> "Separable":
        return self if self.space is None else Separable(_factor_in_unit(self.space, unit), self.time)

    def _products(self) -> list[Product]:
        terms_by_factor = [] if self.space is None else [_sills_and_factors(self.space, Axes.SPACE)]
        if self.time is not None:
            terms_by_factor.append(_sills_and_factors(_factor_in_unit(self.time, "day"), Axes.TIME))
        return [
            Product(math.prod(psill for psill, _ in pairs), tuple(factor for _, factor in pairs))
            for pairs in itertools.product(*terms_by_factor)
        ]


@dataclass(frozen=True, eq=False, repr=False)
class Metric(TimePart):
    """A model at the distance `hypot(h, speed * u)`, so that time is one more axis.

    Args:
        model: Any model of distance.
        speed: The distance that is equivalent to one day, in the unit of the model's ranges.

    Examples:
        >>> import xkrig
        >>> xkrig.Metric(xkrig.Linear(1), speed=2)(3, 2)
        np.float64(5.0)
    """

    model: Model
    speed: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", _check_factor("Metric: model", self.model, is_time=False))
        object.__setattr__(self, "speed", check_number("Metric: speed", self.speed, above=0))

    def in_unit(self, unit: str | None) -> "Metric":
        old_unit = next((structure.unit for structure in self.model.structures), None)
        return Metric(_factor_in_unit(self.model, unit), self.speed * units.conversion_factor(old_unit, unit))

    def _products(self) -> list[Product]:
        # The nugget is white in both space and time. A structure becomes one factor along both.
        return [
            Product(psill, (factor, Factor(Axes.TIME)))
            if factor.structure is None
            else Product(psill, (Factor(factor.axes | Axes.TIME, factor.structure, self.speed),))
            for psill, factor in _sills_and_factors(self.model, Axes.SPACE)
        ]


def _check_factor(subject: str, model: object, *, is_time: bool) -> Model:
    """Check a model of time or of distance for use in a time part, and return it with its report cut down.

    `subject` names the argument in messages.
    """
    if not isinstance(model, Model) or model.time_parts:
        raise KrigError(f"{subject} must be a model with no time part, such as xkrig.Exponential(1, 5), not {model!r}.")
    if marginal := marginal_of(model):
        raise KrigError(
            f"{subject} has {marginal}, which belongs to a whole model. Build it from model.nugget and "
            "model.structures, and give transform= and limits= to the call."
        )
    for structure in model.structures:
        unit = structure.unit
        if is_time:
            if unit is not None and units.days_per_unit(unit) is None:
                raise KrigError(
                    f"{subject} has the unit {unit!r}, which is no time that UDUNITS knows. "
                    'Use "second", "minute", "hour", "day" or "year".'
                )
            if not structure.isotropic:
                raise KrigError(f"{subject} is anisotropic, but time has one axis. Leave out ratio and vertical_ratio.")
        elif units.meters_per_unit(unit) is None and units.days_per_unit(unit):
            raise KrigError(f"{subject} has the unit {unit!r}, but is a model of distance. Pass it as time=.")
    return model if model.report is None else with_report(model, inherited_report(model))


def in_data_units(model: Model, unit: str | None) -> Sum:
    """A model with its distances in `unit` and its times in days, and with no report, transform or limits."""
    time_parts = [part.in_unit(unit) for part in model.time_parts]
    for position, part in enumerate(time_parts):
        if isinstance(part, Separable) and part.time is not None:
            time_parts[position] = Separable(part.space, _factor_in_unit(part.time, "day"))
    return Sum(model.nugget, tuple(part.in_unit(unit) for part in model.structures), time_parts=tuple(time_parts))


def _factor_in_unit(model: Model, unit: str | None) -> Model:
    """A model of distance or of time, with its ranges converted to `unit`."""
    if all(part.unit == unit for part in model.structures):
        return model
    return Sum(model.nugget, tuple(part.in_unit(unit) for part in model.structures), model.report)


def _sills_and_factors(model: Model, axes: Axes) -> list[tuple[float, Factor]]:
    """The nugget and each structure of a model of space or of time, as a partial sill and a factor."""
    factors = [(model.nugget, Factor(axes))] if model.nugget else []
    for structure in model.structures:
        structure_axes = structure._axes if axes == Axes.SPACE else axes
        factors.append((structure.psill, Factor(structure_axes, dataclasses.replace(structure, psill=1.0))))
    return factors
