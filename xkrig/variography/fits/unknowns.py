"""The free parameters of a model, as a vector of numbers of order one, whatever the data's units."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xkrig.errors import KrigError, choice, number, warn
from xkrig.geometry import units
from xkrig.geometry.directions import ellipsoid_of
from xkrig.models.base import Model, Structure, Sum, family_named, has_time

_GEOMETRY = ("azimuth", "ratio", "dip", "rake", "vertical_ratio")
LEAST_RATIO = 0.02


class Scales(NamedTuple):
    """What the data can tell."""

    variance: float
    shortest: float  # lag
    longest: float
    unit: str | None
    flatnesses: tuple[float, ...] = (1.0, 0.1)  # the vertical ratios to start from
    days: tuple[float, float] = (1.0, 1.0)  # the shortest and the longest time lag


class Slot(NamedTuple):
    """One free parameter, which several structures may share."""

    name: str
    structures: tuple[int, ...]  # none for the nugget
    scale: float
    logarithmic: bool
    lowest: float
    highest: float


def read_families(request: Any, unit: str | None) -> tuple[list[Structure], Model | None]:
    """Structures from a name, a list of names or a model; and that model, as a start."""
    if has_time(request):
        raise KrigError(
            "The model has a time part, so it is fitted to one variable's samples, or to a variogram with time_lags=."
        )
    if isinstance(request, Model):
        parts = [part.in_unit(unit) for part in request.structures]
        return parts, Sum(request.nugget, tuple(parts))
    names = list(request) if isinstance(request, list | tuple) else [request]
    return [family_named(name)(1.0, 1.0, unit=unit) for name in names if name != "nugget"], None


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """A model with some parameters left open."""

    base: Sum
    slots: tuple[Slot, ...]
    scales: Scales
    given: bool  # whether `base` is a start from the user

    @classmethod
    def of(
        cls,
        request: Any,
        fixed: Mapping[str, Any] | None,
        geometry: Sequence[str],
        scales: Scales,
        *,
        log_sills: bool = False,
        own_verticals: bool = False,
    ) -> "Unknowns":
        """Free the sills, ranges, shape parameters and `geometry` of a model, less what is `fixed`."""
        parts, start = read_families(request, scales.unit)
        if start is None:  # An unbounded structure's range only says where `psill` is measured.
            parts = [dataclasses.replace(part, range=scales.longest) for part in parts]
        held = _read_fixed(fixed, parts)
        for own, part in zip(held, parts, strict=True):
            if "dip" in geometry and "azimuth" not in geometry:  # A section runs along x.
                own.setdefault("azimuth", 90.0)
            if part.level:
                own |= {"azimuth": 0.0, "ratio": 1.0, "dip": 0.0, "rake": 0.0}
        for own, part in zip(held, request.structures if isinstance(request, Model) else parts, strict=True):
            if "range" in own:  # In the unit of the model that it goes with.
                own["range"] = number("A fixed range", own["range"], above=0) * units.factor(part.unit, scales.unit)
        parts = [dataclasses.replace(part, **own) for part, own in zip(parts, held, strict=True)]
        for part in (part for part, own in zip(parts, held, strict=True) if "range" in own):
            if part.practical_range < 0.1 * scales.shortest:
                warn(
                    f"The fixed range, {part.range:g}, is far below the shortest lag, {scales.shortest:g}. "
                    f"It is in {scales.unit or 'the unit of the coordinates'}, never in degrees of longitude."
                )
        nugget = (fixed or {}).get("nugget")

        def sill(name: str, structures: tuple[int, ...]) -> Slot:
            return Slot(
                name, structures, scales.variance, log_sills, scales.variance * 1e-9 * log_sills, scales.variance * 1e6
            )

        slots = [sill("nugget", ())] if nugget is None else []
        for position, (part, own) in enumerate(zip(parts, held, strict=True)):
            reach = dataclasses.replace(part, range=1.0).practical_range
            options = [sill("psill", (position,))]
            if part.bounded and not part.level:
                options.append(
                    Slot("range", (position,), scales.longest, True, scales.shortest / reach / 4, 30 * scales.longest)
                )
            options += [
                Slot(name, (position,), 1.0, True, own_.lowest, own_.highest)
                for name, own_ in part.shape_parameters.items()
            ]
            slots += [slot for slot in options if slot.name not in own]
        # Structures share their anisotropy, unless the start gives them different ones.
        shapes = {tuple(getattr(part, name) for name in _GEOMETRY) for part in parts if not part.level}
        flattest, tallest = min(1, *scales.flatnesses[:1]), max(1, *scales.flatnesses)
        limits = {
            "azimuth": (math.degrees(1), False, -np.inf, np.inf),
            "ratio": (1.0, True, LEAST_RATIO, 1.0),
            "dip": (math.degrees(1), False, -90.0, 90.0),
            "rake": (math.degrees(1), False, -np.inf, np.inf),
            "vertical_ratio": (1.0, True, 1e-6 * flattest, 1e3 * tallest),
        }
        for name in geometry:
            free = [
                p for p, own in enumerate(held) if name not in own and not (name == "azimuth" and own.get("ratio") == 1)
            ]
            slots += [_level_slot(parts[p], p) for p in free if parts[p].level]
            free, vertical = [p for p in free if not parts[p].level], name == "vertical_ratio"
            alike = start is None or len(shapes if vertical else {shape[:-1] for shape in shapes}) < 2
            groups = [free] if alike and not (vertical and own_verticals) else [[p] for p in free]
            slots += [Slot(name, tuple(group), *limits[name]) for group in groups if group]
        level = number("The fixed nugget", nugget, at_least=0) if nugget is not None else start.nugget if start else 0.0
        return cls(Sum(level, tuple(parts)), tuple(slots), scales, start is not None)

    def in_own_unit(self, fixed: Mapping[str, Any] | None) -> Mapping[str, Any] | None:
        """`fixed`, with its ranges in the data's unit, as the models that follow from this one need them."""
        if not fixed or "range" not in fixed:
            return fixed
        pairs = zip(self.base.structures, _read_fixed(fixed, list(self.base.structures)), strict=True)
        return {**fixed, "range": [part.range if "range" in own else None for part, own in pairs]}

    def values(self, vector: np.ndarray) -> list[float]:
        """The parameters in their own units."""
        return [
            min(max(slot.scale * (math.exp(entry) if slot.logarithmic else entry), slot.lowest), slot.highest)
            for slot, entry in zip(self.slots, vector, strict=True)
        ]

    def model(self, vector: np.ndarray) -> Sum:
        """The model for a vector."""
        nugget, changes = self.base.nugget, [dict[str, Any]() for _ in self.base.structures]
        for slot, value in zip(self.slots, self.values(vector), strict=True):
            nugget = nugget if slot.structures else value
            for position in slot.structures:
                changes[position][slot.name] = value
        for own, part in zip(changes, self.base.structures, strict=True):
            if "azimuth" in own:  # A tilted axis is not the same when turned about.
                own["azimuth"] %= 360 if "dip" in own or part.dip or part.rake else 180
        return Sum(
            nugget, tuple(dataclasses.replace(p, **own) for p, own in zip(self.base.structures, changes, strict=True))
        )

    def tidied(self, vector: np.ndarray) -> np.ndarray:
        """The same model with its longest axis as the major one, where a shared ellipsoid is wholly free."""
        model, everyone = self.model(vector), tuple(range(len(self.base.structures)))
        shared = {slot.name for slot in self.slots if slot.structures == everyone}
        if not shared >= set(_GEOMETRY) or sum(slot.name == "range" for slot in self.slots) < len(everyone):
            return vector
        parts = (dataclasses.replace(part, **ellipsoid_of(part.scaling())) for part in model.structures)  # type: ignore[arg-type]
        return self.vector(Sum(model.nugget, tuple(parts)))

    def encode(self, values: Sequence[float]) -> np.ndarray:
        """The vector for parameters in their own units, moved within their bounds."""
        inside = (
            min(max(value, slot.lowest), slot.highest) / slot.scale
            for slot, value in zip(self.slots, values, strict=True)
        )
        return np.array(
            [math.log(value) if slot.logarithmic else value for slot, value in zip(self.slots, inside, strict=True)]
        )

    def vector(self, model: Model) -> np.ndarray:
        """The vector for a model of the same structures."""
        return self.encode(
            [getattr(model.structures[s.structures[0]], s.name) if s.structures else model.nugget for s in self.slots]
        )

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest vector."""
        return self.encode([slot.lowest for slot in self.slots]), self.encode([slot.highest for slot in self.slots])

    @property
    def sills(self) -> np.ndarray:
        """Which entries the variogram is linear in."""
        return np.array([slot.name in ("nugget", "psill") for slot in self.slots], bool)

    def trials(self, count: int) -> Iterator[np.ndarray]:
        """Vectors that spread `count` ranges over the lags, and azimuths over the compass. Sills share the variance."""
        ranged = [slot for slot in self.slots if slot.name == "range"]
        reaches = [
            dataclasses.replace(self.base.structures[slot.structures[0]], range=1.0).practical_range for slot in ranged
        ]
        lengths = np.geomspace(1.5 * self.scales.shortest, 2 * self.scales.longest, max(count, len(ranged)))
        families = {type(part) for part in self.base.structures}
        arrange = itertools.permutations if len(families) > 1 and len(ranged) < 3 else itertools.combinations
        names = {slot.name for slot in self.slots}
        turns: list[dict[str, float]] = [
            {"azimuth": azimuth, "ratio": 0.5, "vertical_ratio": flat}
            for azimuth in ((0, 45, 90, 135) if "azimuth" in names else (0,))
            for flat in (self.scales.flatnesses if "vertical_ratio" in names else (1,))
        ]
        for chosen, turn in itertools.product(arrange(lengths, len(ranged)), turns + tilts(names)):
            ranges = dict(zip(ranged, np.divide(chosen, reaches), strict=True))
            share = self.scales.variance / max(len(self.base.structures), 1)
            usual = {"nugget": 0.1 * self.scales.variance, "psill": share} | turn
            yield self.encode([ranges.get(slot) or self._start(slot, usual) for slot in self.slots])

    def _start(self, slot: Slot, usual: dict[str, float]) -> float:
        part = self.base.structures[slot.structures[0]] if slot.structures else None
        return usual[slot.name] if part is None or (slot.name in usual and not part.level) else getattr(part, slot.name)

    def named(self, numbers: Sequence[float]) -> dict[str, float]:
        """One number for each slot, by name. With several structures, names end in _1, _2 and so on."""
        nested = len(self.base.structures) > 1
        return {
            f"{slot.name}_{slot.structures[0] + 1}" if nested and len(slot.structures) == 1 else slot.name: float(value)
            for slot, value in zip(self.slots, numbers, strict=True)
        }

    def standard_errors(self, vector: np.ndarray, variances: np.ndarray) -> dict[str, float]:
        """The parameters' standard errors from the variances of the vector's entries."""
        slopes = [
            value if slot.logarithmic else slot.scale
            for slot, value in zip(self.slots, self.values(vector), strict=True)
        ]
        return self.named(list(np.sqrt(np.maximum(variances, 0)) * slopes))

    def at_bounds(self, vector: np.ndarray) -> list[str]:
        """The parameters that a fit pressed against a limit that the model itself does not have."""
        lower, upper = self.bounds
        pressed = [
            slot.name not in ("nugget", "psill", "share", "azimuth", "dip", "rake")
            and (entry < low + 1e-3 or (entry > high - 1e-3 and slot.name != "ratio" and slot.highest != 2))
            for slot, entry, low, high in zip(self.slots, vector, lower, upper, strict=True)
        ]
        return [name for name, flag in self.named(pressed).items() if flag]


def _level_slot(part: Structure, position: int) -> Slot:
    """The vertical scale of a mean profile, which can be anything."""
    ratio = part.vertical_ratio
    return Slot("vertical_ratio", (position,), ratio, True, ratio / 1e3, ratio * 1e3)


def tilts(names: Collection[str]) -> list[dict[str, float]]:
    """Ellipsoids that lean every way, to start from where the dip is among the free `names`."""
    if "dip" not in names:
        return []
    leans = (
        itertools.product((0, 90, 180, 270), (30, 60), (-40, 0, 40))
        if "azimuth" in names
        else [(90, dip, 0) for dip in (-60, -30, 30, 60)]
    )
    return [
        {"azimuth": azimuth, "dip": dip, "rake": rake, "ratio": 0.6, "vertical_ratio": 0.35}
        for azimuth, dip, rake in leans
    ]


def _read_fixed(fixed: Mapping[str, Any] | None, parts: list[Structure]) -> list[dict[str, Any]]:
    if not isinstance(fixed, Mapping | None):
        raise KrigError(f'fixed must be a dict such as {{"nugget": 0, "nu": 1.5}}, but is {fixed!r}.')
    names = [{"psill", "range", *_GEOMETRY, *part.shape_parameters} for part in parts]
    held: list[dict[str, Any]] = [{} for _ in parts]
    for name, value in (fixed or {}).items():
        if choice("A name in fixed", name, sorted({"nugget"}.union(*names))) == "nugget":
            continue
        values = (
            list(value)
            if isinstance(value, list | tuple | np.ndarray)
            else [value if name in own else None for own in names]
        )
        if len(values) != len(parts) or any(
            v is not None and name not in own for v, own in zip(values, names, strict=True)
        ):
            raise KrigError(
                f"fixed[{name!r}] must have one entry for each of the {len(parts)} structure(s), None where it is "
                "free or absent."
            )
        for own, entry in zip(held, values, strict=True):
            own.update({} if entry is None else {name: entry})
    return held


def applicable(fixed: Mapping[str, Any] | None, families: Sequence[str]) -> Mapping[str, Any] | None:
    """`fixed` without the shape parameters of other families, for choosing among several."""
    if not isinstance(fixed, Mapping):
        return fixed
    own = {name for family in families for name in family_named(family).shape_parameters}
    return {name: value for name, value in fixed.items() if name in own or name not in ("nu", "exponent")}
