"""Bins of time lag, and the default ones that suit a record."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from xkrig.errors import KrigError, check_count
from xkrig.geometry import units
from xkrig.geometry.space import TIME_TOLERANCE

_USUAL, _MOST = 9, 200
_MOST_STEPS, _FEW_TIMES = 60, 12  # The default lags of a stack reach so many steps; those of few times, all.
_UNEVEN = 0.12  # The share by which steps may differ, as months do.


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
        step, regular = float(np.median(np.diff(times))), _regular(times, stepped)
        if request is None or request is True or (np.ndim(request) == 0 and np.asarray(request).dtype.kind in "iuf"):
            size = _USUAL if request is None or request is True else check_count("time_lags, unless a list,", request)
            campaigns, size = _campaigns(times), min(size, _MOST)
            lags = _usual(times, size, stepped) if campaigns is None else _of_campaigns(campaigns, size, stepped)
            lags = np.unique((lags * units.MILLISECONDS_PER_DAY).round() / units.MILLISECONDS_PER_DAY)
            regular = regular and campaigns is None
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
        lower = lags - below + TIME_TOLERANCE
        return cls(lags, np.where(lags > 0, np.maximum(lower, TIME_TOLERANCE), -1), lags + above + TIME_TOLERANCE)


def _regular(times: np.ndarray, stepped: bool = False) -> bool:
    """Whether the times are whole steps apart, give or take the lengths of months. Points must fill half of those."""
    gaps = np.diff(times)
    steps = gaps / np.median(gaps)
    whole = np.abs(steps - steps.round()) < _UNEVEN * steps.round()
    return bool(whole.mean() > 0.9 and (stepped or steps.mean() < 2))


def _campaigns(times: np.ndarray) -> list[np.ndarray] | None:
    """The times of each of a few surveys, if that is what they are: brief, and far apart."""
    gaps, span = np.diff(times), np.ptp(times)
    long = gaps > span / (4 * _FEW_TIMES)
    if long.sum() >= _FEW_TIMES or gaps[~long].sum() > span / 8 or (long.all() and _regular(times)):
        return None
    return np.split(times, np.flatnonzero(long) + 1)


def _of_campaigns(campaigns: list[np.ndarray], size: int, stepped: bool) -> np.ndarray:
    centres, longest = np.array([own.mean() for own in campaigns]), max(campaigns, key=len)
    within = _usual(longest, (size + 1) // 2, stepped) if longest.size > 1 else np.zeros(1)
    gaps = np.unique(_rounded(np.abs(centres[:, None] - centres)[np.triu_indices(centres.size, 1)], 4))
    return np.append(within, gaps[np.linspace(0, gaps.size - 1, size - within.size).round().astype(int)])


def _usual(times: np.ndarray, size: int, stepped: bool) -> np.ndarray:
    """0, and then lags that grow by a like factor."""
    gaps, span = np.diff(times), np.ptp(times)
    step = np.median(gaps)
    longest = span if times.size <= _FEW_TIMES else min(span / 3, _MOST_STEPS * step if stepped else np.inf)
    if not _regular(times, stepped):
        return np.append(0, _rounded(np.geomspace(min(max(step, longest / 100), longest), longest, size - 1), 2))
    step = gaps[np.abs(gaps / step - 1) < _UNEVEN].mean()
    steps = np.maximum(np.geomspace(1, max(longest / step, 1), size - 1).round(), np.arange(1, size))
    return np.append(0, step * steps[steps <= span / step + 0.5])


def _rounded(lags: np.ndarray, digits: int) -> np.ndarray:
    return np.array([float(f"{lag:.{digits}g}") for lag in lags])
