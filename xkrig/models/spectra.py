"""The spectrum of any bounded variogram shape, in any dimension: how its variance is spread over wavenumbers."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, optimize, special

BANDS = 768  # The number of bands of wavenumber in a spectrum.
_LOG_LAGS = np.linspace(-50, 30, 2**16, endpoint=False)  # The logarithms of the scaled lags at which a shape is read.
# The smoothing of a spectrum, in log wavenumber. It tames the kink of a compact shape, and the hole effect's one line.
_SMOOTHING = 0.005
_OCTAVES = 24  # The octaves on each side of 1 / range. The outermost one takes all the variance beyond it.
_NEGLIGIBLE_SHARE = 1e-10  # The share of the variance that is left out at the highest wavenumbers.
_MAX_RIPPLE_LAG = 200  # Beyond this scaled lag, the ripples of a hole effect are too fine for the lags, and are faded.
# Bands of equal variance would leave the fine detail to a few waves, which show as stripes. So a share of the bands is
# spread evenly over the octaves up to a knee, and ever more thinly beyond it.
_EVEN_SHARE = 0.55
_KNEE = 2.0**8  # The wavenumber of the knee, over the median wavenumber.
_THINNING = 0.3  # The power of the wavenumber by which the bands thin out beyond the knee.


class Spectrum(NamedTuple):
    """Bands of wavenumber and their variances. Wavenumbers are in radians for each unit of scaled distance."""

    log_edges: np.ndarray  # (band + 1,): the logarithms of the wavenumbers between the bands
    shares: np.ndarray  # (band,): each band's share of the variance
    misfit: float  # the share of the variance that would have to be negative, if the shape is invalid in this dimension


@functools.lru_cache(maxsize=64)
def shape_spectrum(shape: Callable[..., np.ndarray], parameters: tuple[float, ...], dimension: int) -> Spectrum:
    """The valid spectrum that is nearest to that of the variogram `shape(r, *parameters)`, in this dimension."""
    log_wavenumbers, raw_above = _variance_above(shape, parameters, dimension)
    above = optimize.isotonic_regression(raw_above, increasing=False).x.clip(0, 1)
    misfit = float(np.abs(above - raw_above).max())
    octave = np.searchsorted(log_wavenumbers, log_wavenumbers[0] + np.log(2))  # the number of entries in an octave
    above[:octave] = np.linspace(1, above[octave], octave)
    above[-octave:] = np.linspace(above[-octave], 0, octave)
    kept = slice(np.argmax(above < 1 - _NEGLIGIBLE_SHARE**0.5) - 1, np.argmax(above < _NEGLIGIBLE_SHARE) + 1)
    log_wavenumbers, above = log_wavenumbers[kept], above[kept]
    below = (above[0] - above) / np.ptp(above)

    log_knee = log_wavenumbers[np.searchsorted(below, 0.5)] + np.log(_KNEE)
    even_bands = np.cumsum((below > 0.02) * np.exp(-_THINNING * np.maximum(log_wavenumbers - log_knee, 0)))
    bands_below = (1 - _EVEN_SHARE) * below + _EVEN_SHARE * (even_bands - even_bands[0]) / np.ptp(even_bands)
    # The knots are half an octave apart: shares that followed a compact shape's ripples would beat with the directions.
    knots = np.append(np.arange(0, below.size - 1, octave // 2), -1)
    below_edges = np.interp(np.linspace(0, 1, BANDS + 1), bands_below[knots], below[knots])
    return Spectrum(np.interp(below_edges, below, log_wavenumbers), np.diff(below_edges), misfit)


def _variance_above(
    shape: Callable[..., np.ndarray], parameters: tuple[float, ...], dimension: int
) -> tuple[np.ndarray, np.ndarray]:
    """The ascending logarithms of wavenumbers k, and the share of the variance above each.

    That share is the integral of the variogram times (k r)^(d/2) J_(d/2)(k r) over log r, up to a constant: a
    convolution, whose kernel has a known Fourier transform.
    """
    lags = np.exp(_LOG_LAGS)
    variogram = shape(lags, *parameters)
    if variogram.max() > 1.001:
        variogram = 1 - (1 - variogram) * np.exp(-((lags / _MAX_RIPPLE_LAG) ** 2))
    frequencies = 2 * np.pi * fft.rfftfreq(lags.size, _LOG_LAGS[1] - _LOG_LAGS[0])
    log_kernel = special.loggamma((dimension + 1j * frequencies) / 2) - special.loggamma(1 - 0.5j * frequencies)
    log_kernel += 1j * frequencies * np.log(2) - special.gammaln(dimension / 2) - (_SMOOTHING * frequencies) ** 2 / 2
    above = fft.irfft(fft.rfft(variogram) * np.exp(log_kernel))
    kept = np.abs(_LOG_LAGS) <= _OCTAVES * np.log(2)
    return -_LOG_LAGS[kept][::-1], above[kept][::-1]
