"""The spectrum of any bounded shape, in any dimension: how its variance is spread over wavenumbers."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, optimize, special

BANDS = 768
_LOG_LAGS = np.linspace(-50, 30, 2**16, endpoint=False)
_BLUR = 0.005  # of a wavenumber's logarithm; it tames the kink of a compact shape, and the hole effect's one line
_OCTAVES = 24  # on each side of 1 / range. The outermost takes all the variance beyond.
_NEGLIGIBLE = 1e-10
_LAST_RIPPLE = 200  # Further out, a ripple is too fine for the lags, so it is faded.
# Bands of equal variance would leave the fine detail to a few waves, which show as stripes. So this share of the
# bands is spread evenly over the octaves up to the knee, and ever more thinly beyond.
_EVEN_SHARE, _KNEE, _THINNING = 0.55, 2.0**8, 0.3


class Spectrum(NamedTuple):
    """Bands of wavenumbers, in radians for each unit of scaled distance."""

    edges: np.ndarray  # (band + 1,): logarithms
    shares: np.ndarray  # (band,): of the variance
    misfit: float  # The variance that would have to be negative, since the shape is not valid in this dimension.


@functools.lru_cache(maxsize=64)
def spectrum(shape: Callable[..., np.ndarray], parameters: tuple[float, ...], dimension: int) -> Spectrum:
    """That of the variogram `shape(r, *parameters)`."""
    logarithms, found = _variance_above(shape, parameters, dimension)
    above = optimize.isotonic_regression(found, increasing=False).x.clip(0, 1)
    misfit, octave = float(np.abs(above - found).max()), np.searchsorted(logarithms, logarithms[0] + np.log(2))
    above[:octave], above[-octave:] = np.linspace(1, above[octave], octave), np.linspace(above[-octave], 0, octave)
    kept = slice(np.argmax(above < 1 - _NEGLIGIBLE**0.5) - 1, np.argmax(above < _NEGLIGIBLE) + 1)
    logarithms, below = logarithms[kept], (above[kept][0] - above[kept]) / np.ptp(above[kept])
    knee = logarithms[np.searchsorted(below, 0.5)] + np.log(_KNEE)
    even = np.cumsum((below > 0.02) * np.exp(-_THINNING * np.maximum(logarithms - knee, 0)))
    # Over half octaves, since shares that followed a compact shape's ripples would beat against the directions.
    knots = np.append(np.arange(0, below.size - 1, octave // 2), -1)
    ranks = (1 - _EVEN_SHARE) * below + _EVEN_SHARE * (even - even[0]) / (even[-1] - even[0])
    totals = np.interp(np.linspace(0, 1, BANDS + 1), ranks[knots], below[knots])
    return Spectrum(np.interp(totals, below, logarithms), np.diff(totals), misfit)


def _variance_above(
    shape: Callable[..., np.ndarray], parameters: tuple[float, ...], dimension: int
) -> tuple[np.ndarray, np.ndarray]:
    """Logarithms of wavenumbers k, and the share of the variance above each.

    That is the integral of the variogram times (k r)^(d/2) J_(d/2)(k r) over log r, up to a constant: a convolution,
    whose kernel has a known Fourier transform.
    """
    lags = np.exp(_LOG_LAGS)
    variogram = shape(lags, *parameters)
    if variogram.max() > 1.001:
        variogram = 1 - (1 - variogram) * np.exp(-((lags / _LAST_RIPPLE) ** 2))
    rates = 2 * np.pi * fft.rfftfreq(lags.size, _LOG_LAGS[1] - _LOG_LAGS[0])
    kernel = special.loggamma((dimension + 1j * rates) / 2) - special.loggamma(1 - 0.5j * rates)
    kernel += 1j * rates * np.log(2) - special.gammaln(dimension / 2) - (_BLUR * rates) ** 2 / 2
    above = fft.irfft(fft.rfft(variogram) * np.exp(kernel))
    kept = np.abs(_LOG_LAGS) <= _OCTAVES * np.log(2)
    return -_LOG_LAGS[kept][::-1], above[kept][::-1]
