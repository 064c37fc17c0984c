"""The free parameters of a model that has time parts."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xkrig.errors import KrigError, choice, number
from xkrig.models.base import Model, Nugget, Structure, Sum, TimePart
from xkrig.models.space_time import Metric, Separable, model_in_unit
from xkrig.seeds import SEED
from xkrig.variography.fits.unknowns import LEAST_RATIO, Scales, Slot, Unknowns

_TRIALS = 40


class Leaf(NamedTuple):
    """A nugget or a structure of a model, and where it belongs."""

    part: int | None  # among the time parts
    role: str  # the field of that part
    term: Nugget | Structure
    suffix: str  # of its parameters' names


def _leaves(model: Model) -> list[Leaf]:
    """The nugget, the structures, and those within each time part. Names count the last two together."""
    leaves = [Leaf(None, "", Nugget(model.nugget), "")]
    leaves += [Leaf(None, "", part, f"_{number}") for number, part in enumerate(model.structures, 1)]
    for position, part in enumerate(model.time_parts):
        suffix = f"_{len(model.structures) + position + 1}"
        for role in ("space", "time", "model"):
            if (factor := getattr(part, role, None)) is not None:
                own = factor.structures
                leaves += [Leaf(position, role, Nugget(factor.nugget), suffix)] * (factor.nugget > 0 or not own)
                leaves += [
                    Leaf(position, role, term, suffix + f"_{n}" * (len(own) > 1)) for n, term in enumerate(own, 1)
                ]
    return leaves


def _in_days(model: Model) -> Model:
    parts = [
        Separable(part.space, model_in_unit(part.time, "day"))
        if isinstance(part, Separable) and part.time is not None
        else part
        for part in model.time_parts
    ]
    return sum(parts, Sum(model.nugget, model.structures))


@dataclasses.dataclass(frozen=True)
class TimeUnknowns(Unknowns):
    """`Unknowns` whose slots point to leaves. Of two factors, the sill of that in time is held, since they multiply."""

    leaves: tuple[Leaf, ...] = ()

    @classmethod
    def about(
        cls,
        start: Model,
        fixed: Mapping[str, Any] | None,
        geometry: Sequence[str],
        scales: Scales,
        *,
        log_sills: bool = False,
        shapes: bool = True,
        given: bool = True,
    ) -> "TimeUnknowns":
        """Free a model's sills, ranges, speeds, `geometry` and perhaps `shapes`, less what is `fixed`."""
        parts: tuple[Structure | TimePart, ...] = (*start.structures, *_in_days(start).time_parts)
        base = Sum(0.0, ()) + sum((part.in_unit(scales.unit) for part in parts), Nugget(start.nugget))
        assert isinstance(base, Sum)
        leaves = _leaves(base)
        slots = [slot for position in range(len(leaves)) for slot in _slots(base, leaves, position, scales, log_sills)]
        slots = [slot for slot in slots if shapes or slot.name not in ("nu", "exponent")]
        spatial = [p for p, leaf in enumerate(leaves) if isinstance(leaf.term, Structure) and leaf.role != "time"]
        level = tuple(p for p in spatial if not leaves[p].term.structures[0].level)
        if "ratio" in geometry and level:
            slots += [
                Slot("azimuth", level, math.degrees(1), False, -np.inf, np.inf),
                Slot("ratio", level, 1.0, True, LEAST_RATIO, 1.0),
            ]
        for position in spatial if "vertical_ratio" in geometry else ():
            ratio = leaves[position].term.structures[0].vertical_ratio
            slots.append(Slot("vertical_ratio", (position,), ratio, True, ratio / 1e3, ratio * 1e3))
        return cls(base, tuple(slots), scales, given, tuple(leaves)).holding(fixed)

    @classmethod
    def in_own_units(cls, start: Model, fixed: Mapping[str, Any] | None, scales: Scales) -> Mapping[str, Any] | None:
        """`fixed`, with its ranges and speeds converted from the units of `start` to the data's and to days."""
        if not isinstance(fixed, Mapping):
            return fixed
        free, converted = cls.about(start, None, (), scales), dict(fixed)
        for name, slot, now, before in zip(
            free.labels, free.slots, free._values_of(free.base), free._values_of(start), strict=True
        ):
            value = fixed.get(name, fixed.get(_stem(name)))
            if slot.name in ("range", "speed") and value is not None and not np.ndim(value):
                converted[name] = number(f"The fixed {name}", value) * now / before
        return converted

    def holding(self, fixed: Mapping[str, Any] | None) -> "TimeUnknowns":
        """The same with some parameters held, each named as in a report. A name with no number holds all such."""
        if not isinstance(fixed, Mapping | None) or any(np.ndim(value) for value in (fixed or {}).values()):
            raise KrigError(f'With time, fixed must be a dict such as {{"nugget": 0, "range_1": 5}}, not {fixed!r}.')
        values, free, names = self._values_of(self.base), list(self.slots), self.labels
        stems = list(map(_stem, names))
        for name, value in (fixed or {}).items():
            choice("A name in fixed", name, dict.fromkeys([*names, *stems]))
            for position, slot in enumerate(self.slots):
                if name == names[position] or (name not in names and name == stems[position]):
                    values[position] = number(f"The fixed {name}", value)
                    free = [own for own in free if own != slot]
        leaves, speeds = self._changed(values)
        return dataclasses.replace(self, base=self._built(leaves, speeds), slots=tuple(free), leaves=tuple(leaves))

    @property
    def labels(self) -> list[str]:
        """The name of each slot."""
        labels = []
        for slot in self.slots:
            leaf = self.leaves[slot.structures[0]]
            name = "psill" if slot.name == "share" else slot.name
            name = "nugget" if name == "psill" and isinstance(leaf.term, Nugget) else name
            suffix = "" if name in ("azimuth", "ratio") else leaf.suffix
            labels.append(
                "time_" * (leaf.role == "time") + name + ("_" + suffix.split("_")[1] if name == "speed" else suffix)
            )
        return labels

    def _changed(self, values: Sequence[float]) -> tuple[list[Leaf], dict[int | None, float]]:
        changes, speeds = [dict[str, Any]() for _ in self.leaves], {}
        for slot, value in zip(self.slots, values, strict=True):
            for position in slot.structures:
                if slot.name == "speed":
                    speeds[self.leaves[position].part] = value
                else:
                    name = "psill" if slot.name in ("share", "nugget") else slot.name
                    changes[position][name] = value % 180 if name == "azimuth" else value
        pairs = zip(self.leaves, changes, strict=True)
        return [leaf._replace(term=dataclasses.replace(leaf.term, **own)) for leaf, own in pairs], speeds

    def _built(self, leaves: list[Leaf], speeds: dict[int | None, float]) -> Sum:
        def joined(part: int | None, role: str) -> Model | None:
            terms = [leaf.term for leaf in leaves if (leaf.part, leaf.role) == (part, role)]
            return sum(terms[1:], terms[0]) if terms else None

        plain = joined(None, "") or Nugget(0)
        parts = tuple(
            Metric(joined(position, "model") or Nugget(0), speeds.get(position, part.speed))
            if isinstance(part, Metric)
            else Separable(joined(position, "space"), joined(position, "time"))
            for position, part in enumerate(self.base.time_parts)
        )
        return Sum(plain.nugget, plain.structures, time_parts=parts)

    def model(self, vector: np.ndarray) -> Sum:
        return self._built(*self._changed(self.values(vector)))

    def _values_of(self, model: Model) -> list[float]:
        terms = {(leaf.part, leaf.role, leaf.suffix, type(leaf.term)): leaf.term for leaf in _leaves(model)}
        values = []
        for slot in self.slots:
            leaf = self.leaves[slot.structures[0]]
            term = terms.get((leaf.part, leaf.role, leaf.suffix, type(leaf.term)), Nugget(0))
            holder = model.time_parts[leaf.part or 0] if slot.name == "speed" else term
            values.append(getattr(holder, "psill" if slot.name in ("share", "nugget") else slot.name))
        return values

    def vector(self, model: Model) -> np.ndarray:
        return self.encode(self._values_of(model))

    def tidied(self, vector: np.ndarray) -> np.ndarray:
        return vector

    def named(self, numbers: Sequence[float]) -> dict[str, float]:
        return {name: float(value) for name, value in zip(self.labels, numbers, strict=True)}

    def trials(self, count: int) -> Iterator[np.ndarray]:
        """Vectors with seeded random ranges and speeds among the lags. Sills share the variance."""
        random, scales, start = np.random.default_rng(SEED), self.scales, self._values_of(self.base)
        for _ in range(_TRIALS):
            values, length = list(start), 1.0
            for position, slot in enumerate(self.slots):
                leaf = self.leaves[slot.structures[0]]
                days = float(np.exp(random.uniform(*np.log(scales.days))))
                if slot.name == "range" and leaf.role == "time":
                    values[position] = days
                elif slot.name == "range":
                    values[position] = length = np.exp(
                        random.uniform(np.log(2 * scales.shortest), np.log(scales.longest))
                    )
                elif slot.name == "speed":
                    values[position] = length / days
                elif slot.name in ("nugget", "psill"):
                    values[position] = slot.scale / self.sills.sum() * (0.2 if isinstance(leaf.term, Nugget) else 1)
                elif slot.name in ("azimuth", "ratio"):
                    values[position] = random.uniform(0, 180) if slot.name == "azimuth" else 0.6
            yield self.encode(values)


def check_searchable(fixed: object) -> None:
    """Refuse to hold parameters of a model whose form is still to be chosen."""
    if isinstance(fixed, Mapping) and (others := sorted(set(fixed) - {"nugget"})):
        raise KrigError(f"To hold {others} in space and time, start from a model that has them, such as a Separable.")


def _slots(base: Model, leaves: list[Leaf], position: int, scales: Scales, log_sills: bool) -> Iterator[Slot]:
    """A leaf's sill, range and shape; and after the last leaf of a `Metric`, its speed."""
    (part, role, term, _), here = leaves[position], (position,)
    owner = None if part is None else base.time_parts[part]
    last = position + 1 == len(leaves) or leaves[position + 1][:2] != (part, role)
    if isinstance(owner, Separable) and owner.space is not None and owner.time is not None and role == "time":
        if not last:
            yield Slot(
                "share", here, owner.time.sill or 1, True, 1e-6 * (owner.time.sill or 1), 1e3 * (owner.time.sill or 1)
            )
    else:
        level = scales.variance / ((owner.time.sill if role == "space" and owner.time else 1) or 1)  # type: ignore[union-attr]
        yield Slot("psill" if position else "nugget", here, level, log_sills, level * 1e-9 * log_sills, level * 1e6)
    if isinstance(term, Structure):
        shortest, longest = scales.days if role == "time" else (scales.shortest, scales.longest)
        if term.bounded and not term.level:
            yield Slot("range", here, longest, True, shortest / 12, 30 * longest)
        yield from (Slot(name, here, 1.0, True, own.lowest, own.highest) for name, own in term.shape_parameters.items())
    if isinstance(owner, Metric) and last and owner.model.structures:
        usual = scales.longest / scales.days[1]
        yield Slot(
            "speed", here, usual, True, scales.shortest / scales.days[1] / 300, 300 * scales.longest / scales.days[0]
        )


def _stem(label: str) -> str:
    """A parameter's name without its number, which stands for all of its kind."""
    return label.rstrip("_0123456789")
