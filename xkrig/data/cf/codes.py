"""Detect undeclared missing-value codes: numbers such as -9999 that mark a gap, though no attribute says so."""

import re

import numpy as np

# Typical codes are runs of one high digit, such as -9999 or 8888. The last digit may differ, as in 9998.
_CODE = re.compile(r"-?(99{3,}[0-9]?|999[0-8]|8{4,}|7{4,}|6{4,})(\.9+|\.8+)?|-?999\.(9+|25)|-(99|999|888|777)(\.9+)?")
# The limits of the 16-bit and 32-bit integer types, without their sign.
_INTEGER_LIMITS = {32766, 32767, 32768, 65534, 65535, 2147483647, 2147483648, 4294967295}
_ROUNDED_NINES = {1e8, 1e9}  # Eight or nine nines round to these numbers in single precision.
_HUGE = 1e20  # Any number of at least this magnitude counts as a code.
_MAX_CODES = 4  # The number of codes to look for at each end of the values' range.


def looks_like_code(value: float) -> bool:
    """Whether a number looks like a missing-value code, even after rounding to single precision."""
    if not np.isfinite(value):
        return False
    digits = f"{value:.0f}" if abs(value) >= 1e6 else f"{value:.7g}"
    return (
        abs(value) >= _HUGE
        or abs(value) in _INTEGER_LIMITS
        or -value in _ROUNDED_NINES
        or bool(_CODE.fullmatch(digits))
    )


def find_missing_codes(values: np.ndarray) -> list[tuple[float, bool]]:
    """Find likely missing-value codes among the lowest and the highest values.

    Returns a pair for each code: its value, and whether it lies far from all the values that are not codes.
    """
    flagged_codes = []
    values = np.ravel(values)
    values = values[np.isfinite(values)]
    for sign, extreme_of in ((-1, np.fmin), (1, np.fmax)):
        remaining = values
        codes: list[float] = []
        while remaining.size and len(codes) < _MAX_CODES:
            extreme = float(extreme_of.reduce(remaining))
            if not (looks_like_code(extreme) and sign * extreme > 0):
                break
            remaining = remaining[remaining != extreme]
            codes.append(extreme)
        if codes:
            signed_data = sign * remaining.astype(float)
            for code in codes:
                if signed_data.size:
                    farthest = signed_data.max()
                elif -_HUGE < code < -900:  # With no data to compare against, only such a number is surely a code.
                    farthest = 0.0
                else:
                    farthest = np.inf
                flagged_codes.append((code, bool(farthest < abs(code) / (2 if abs(code) < _HUGE else 1e6))))
    return flagged_codes
