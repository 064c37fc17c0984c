"""Bins of time lag, and the default ones that suit a record."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist

from xkrig.errors import KrigError, check_count
from xkrig.geometry import units
from xkrig.geometry.space import TIME_TOLERANCE

_DEFAULT_LAG_COUNT = 9
_MAX_LAG_COUNT = 200
_MAX_DEFAULT_STEPS = 60  # The default lags of a time stack reach at most so many of its steps.
_FEW_TIMES = 12  # With at most so many distinct times, the default lags span the whole record.
_STEP_TOLERANCE = 0.12  # The share by which regular steps may differ, as months do.


@dataclasses.dataclass(frozen=True)
class TimeBins:
    """Time lags in days, each with its bin (lower, upper]."""

    lags: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def from_argument(cls, time_lags: int | ArrayLike | None, days: np.ndarray, is_time_stack: bool) -> "TimeBins":
        """Parse the argument `time_lags` of `variogram`, for samples whose times are `days`.

        It is the lags themselves, a count of lags to choose, or None or True for the default count.
        """
        times = np.unique(days[np.isfinite(days)])
        if times.size < 2:
            raise KrigError("The samples are all of one time, so there are no time lags. Leave out time_lags=.")
        step = float(np.median(np.diff(times)))
        is_regular = _is_regular(times, is_time_stack)
        if time_lags is None or time_lags is True:
            time_lags = _DEFAULT_LAG_COUNT
        if np.ndim(time_lags) == 0 and np.asarray(time_lags).dtype.kind in "iuf":
            count = min(check_count("time_lags, unless a list,", time_lags), _MAX_LAG_COUNT)
            if campaigns := _find_campaigns(times):
                lags = _campaign_lags(campaigns, count, is_time_stack)
                is_regular = False
            else:
                lags = _geometric_lags(times, count, is_time_stack)
            lags = np.unique((lags * units.MILLISECONDS_PER_DAY).round() / units.MILLISECONDS_PER_DAY)
        else:
            lags = np.atleast_1d(units.in_days(time_lags))
        if (
            lags.ndim > 1
            or not 0 < lags.size <= _MAX_LAG_COUNT
            or not np.isfinite(lags).all()
            or lags[0] < 0
            or (np.diff(lags) <= 0).any()
        ):
            raise KrigError(
                f"time_lags must be a count, or up to {_MAX_LAG_COUNT} increasing lags from 0 on, but is {time_lags!r}."
            )
        half_gaps = np.diff(lags) / 2 if lags.size > 1 else np.array([(lags[0] or step) / 2])
        if is_regular:  # Each bin then holds only the pairs that are exactly its lag's number of steps apart.
            half_gaps = np.minimum(half_gaps, step / 2)
        lower = lags - np.append(half_gaps[0], half_gaps) + TIME_TOLERANCE
        upper = lags + np.append(half_gaps, half_gaps[-1]) + TIME_TOLERANCE
        return cls(lags, np.where(lags > 0, np.maximum(lower, TIME_TOLERANCE), -1), upper)


def _is_regular(times: np.ndarray, is_time_stack: bool = False) -> bool:
    """Whether distinct times are whole steps apart, allowing for months of different lengths.

    Unless they are those of a time stack, they must also fill half of the steps that they span.
    """
    gaps = np.diff(times)
    steps = gaps / np.median(gaps)
    is_whole = np.abs(steps - steps.round()) < _STEP_TOLERANCE * steps.round()
    return bool(is_whole.mean() > 0.9 and (is_time_stack or steps.mean() < 2))


def _find_campaigns(times: np.ndarray) -> list[np.ndarray] | None:
    """Split sorted times into a few brief surveys that lie far apart. Returns None for any other kind of record."""
    gaps, span = np.diff(times), np.ptp(times)
    is_long = gaps > span / (4 * _FEW_TIMES)
    if is_long.sum() >= _FEW_TIMES or gaps[~is_long].sum() > span / 8 or (is_long.all() and _is_regular(times)):
        return None
    return np.split(times, np.flatnonzero(is_long) + 1)


def _campaign_lags(campaigns: list[np.ndarray], count: int, is_time_stack: bool) -> np.ndarray:
    """About `count` lags: half within the campaign that has the most times, and the others between campaigns."""
    longest = max(campaigns, key=len)
    within = _geometric_lags(longest, (count + 1) // 2, is_time_stack) if longest.size > 1 else np.zeros(1)
    centers = np.array([campaign.mean() for campaign in campaigns])
    between = np.unique(_round_to_digits(pdist(centers[:, None], "cityblock"), 4))
    return np.append(within, between[np.linspace(0, between.size - 1, count - within.size).round().astype(int)])


def _geometric_lags(times: np.ndarray, count: int, is_time_stack: bool) -> np.ndarray:
    """Up to `count` lags: 0, and then lags that grow by a constant factor, in whole steps if the times are regular."""
    gaps, span = np.diff(times), np.ptp(times)
    step = np.median(gaps)
    if times.size <= _FEW_TIMES:
        max_lag = span
    elif is_time_stack:
        max_lag = min(span / 3, _MAX_DEFAULT_STEPS * step)
    else:
        max_lag = span / 3
    if not _is_regular(times, is_time_stack):
        min_lag = min(max(step, max_lag / 100), max_lag)
        return np.append(0, _round_to_digits(np.geomspace(min_lag, max_lag, count - 1), 2))
    step = gaps[np.abs(gaps / step - 1) < _STEP_TOLERANCE].mean()
    steps = np.maximum(np.geomspace(1, max(max_lag / step, 1), count - 1).round(), np.arange(1, count))
    return np.append(0, step * steps[steps <= span / step + 0.5])


def _round_to_digits(lags: np.ndarray, digits: int) -> np.ndarray:
    """The lags rounded to so many significant digits."""
    return np.array([float(f"{lag:.{digits}g}") for lag in lags])
