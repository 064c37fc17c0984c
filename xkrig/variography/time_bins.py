"""Bins of time lag, and the default ones that suit a record."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from xkrig.errors import KrigError, count
from xkrig.geometry import units
from xkrig.geometry.space import TIME_GRAIN
from xkrig.seeds import SEED

_USUAL, _MOST = 9, 200
_MOST_STEPS, _FEW_TIMES = 60, 12  # The default lags of a stack reach so many steps; those of few times, all.
_TRIED = 600  # times, between which lags are looked for


@dataclasses.dataclass(frozen=True)
class TimeBins:
    """Lags in days, each with its bin (lower, upper]."""

    lags: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, request: int | ArrayLike | None, days: np.ndarray, stepped: bool) -> "TimeBins":
        """A count of lags, or the lags themselves, for samples at these times. Those of a stack are `stepped`."""
        times = np.unique(days[np.isfinite(days)])
        if times.size < 2:
            raise KrigError("The samples are all of one time, so there are no time lags. Leave out time_lags=.")
        step, regular = float(np.median(np.diff(times))), _regular(times)
        if request is None or request is True or (np.ndim(request) == 0 and np.asarray(request).dtype.kind in "iuf"):
            size = _USUAL if request is None or request is True else count("time_lags, unless a list,", request)
            lags = _usual(times, min(size, _MOST), step, regular, stepped)
        else:
            lags = np.atleast_1d(units.in_days(request))
        if (
            lags.ndim > 1
            or not 0 < lags.size <= _MOST
            or not np.isfinite(lags).all()
            or lags[0] < 0
            or (np.diff(lags) <= 0).any()
        ):
            raise KrigError(
                f"time_lags must be a count, or up to {_MOST} increasing lags from 0 on, but is {request!r}."
            )
        halves = np.diff(lags) / 2 if lags.size > 1 else np.array([(lags[0] or step) / 2])
        below, above = np.append(halves[0], halves), np.append(halves, halves[-1])
        if regular:  # A lag then means just its own number of steps.
            below, above = np.minimum(below, step / 2), np.minimum(above, step / 2)
        lower = lags - below + TIME_GRAIN
        return cls(lags, np.where(lags > 0, np.maximum(lower, TIME_GRAIN), -1), lags + above + TIME_GRAIN)


def _regular(times: np.ndarray) -> bool:
    """Whether the times are whole steps apart, give or take the lengths of months."""
    gaps = np.diff(times)
    steps = gaps / np.median(gaps)
    return bool((np.abs(steps - steps.round()) < 0.12 * steps.round()).mean() > 0.9)


def _usual(times: np.ndarray, size: int, step: float, regular: bool, stepped: bool) -> np.ndarray:
    """0, and then lags that grow by a like factor, each moved to one that the samples have."""
    some = np.random.default_rng(SEED).choice(times, min(times.size, _TRIED), replace=False)
    found = np.abs(some[:, None] - some)[np.triu_indices(some.size, 1)]
    found = np.unique(np.concatenate([found, *(times[k:] - times[:-k] for k in range(1, min(times.size, 4)))]))
    if times.size <= _FEW_TIMES and not regular:
        return np.append(0, found[np.unique(np.linspace(0, found.size - 1, size - 1).round().astype(int))])
    span = np.ptp(times)
    longest = span if times.size <= _FEW_TIMES else min(span / 3, _MOST_STEPS * step if stepped else np.inf)
    if np.diff(times).max() > span / 4:  # Campaigns, far apart.
        longest = span
    shortest = step if regular else max(step, longest / 100)
    wanted = np.geomspace(shortest, max(longest, shortest), size - 1)
    if regular:
        usual = np.diff(times)[np.abs(np.diff(times) / step - 1) < 0.12].mean()
        steps = np.maximum((wanted / usual).round(), np.arange(1, size))
        wanted = steps[steps * usual <= span + usual / 2] * usual
    nearest = found[np.abs(np.log(found / wanted[:, None])).argmin(axis=1)] if wanted.size else wanted
    lags = np.where(np.abs(nearest - wanted) <= (step / 2 if regular else wanted / 4), wanted, nearest)
    lags = lags if regular else np.array([float(f"{lag:.2g}") for lag in lags])
    return np.unique(np.append(0, (lags * 86_400_000).round() / 86_400_000))
