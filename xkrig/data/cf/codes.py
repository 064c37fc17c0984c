"""Numbers such as -9999 that stand for a missing value, though nothing says so."""

import re

import numpy as np

# Runs of one high digit, which may count down at the end; and the ends of the integer types.
_CODE = re.compile(r"-?(99{3,}[0-9]?|999[0-8]|8{4,}|7{4,}|6{4,})(\.9+|\.8+)?|-?999\.(9+|25)|-(99|999|888|777)(\.9+)?")
_TYPE_ENDS = {32766, 32767, 32768, 65534, 65535, 2147483647, 2147483648, 4294967295}
_ROUNDED = {1e8, 1e9}  # What single precision makes of eight or nine nines.
_HUGE = 1e20
_MOST_CODES = 4  # at each end


def is_code(value: float) -> bool:
    """Whether a number looks like a code, in single precision too."""
    if not np.isfinite(value):
        return False
    digits = f"{value:.0f}" if abs(value) >= 1e6 else f"{value:.7g}"
    return abs(value) >= _HUGE or abs(value) in _TYPE_ENDS or -value in _ROUNDED or bool(_CODE.fullmatch(digits))


def end_codes(values: np.ndarray) -> list[tuple[float, bool]]:
    """The codes at either end of the values' range, and whether each lies far from all that is no code."""
    found, values = [], np.ravel(values)
    values = values[np.isfinite(values)]
    for sign, end in ((-1, np.fmin), (1, np.fmax)):
        rest, codes = values, list[float]()
        while rest.size and len(codes) < _MOST_CODES and is_code(last := float(end.reduce(rest))) and sign * last > 0:
            rest, codes = rest[rest != last], [*codes, last]
        if codes:
            others = sign * rest.astype(float)
            for code in codes:  # With nothing else to go by, only a large negative one is surely a code.
                farthest = others.max() if others.size else 0.0 if -_HUGE < code < -900 else np.inf
                found.append((code, bool(farthest < abs(code) / (2 if abs(code) < _HUGE else 1e6))))
    return found
