"""Draw the frequencies of random waves. Each draw is unbiased, and together they cover the spectrum evenly."""

import functools

import numpy as np
from scipy import integrate

from xkrig.models.spectra import BANDS, Spectrum
from xkrig.seeds import derive_keys, uniform

_PAIR_INDICES = np.arange(BANDS)  # There is one pair of waves for each band.
# The step along each axis of a low-discrepancy sequence. All are far from simple fractions, and from each other.
_SEQUENCE_STEPS = np.array([(5**0.5 - 1) / 2, 2**0.5, 3**0.5, 7**0.5])
_POLAR_ANGLES = np.linspace(0, np.pi, 2049)  # The angles at which their distribution function is tabulated.


def draw_frequencies(key: np.ndarray, factors: list[tuple[Spectrum | None, int]]) -> tuple[np.ndarray, np.ndarray]:
    """Draw the frequencies (2, axis, pair) of pairs of waves, in cycles. Also returns each pair's share of variance.

    The covariance is a product of `factors`, each a spectrum and its dimension. None is white noise along integers.
    The two waves of a pair are mirror images, with the same frequency along the first axis.
    """
    axis_count = sum(dimension for _, dimension in factors)
    even_draws = iter(_low_discrepancy_draws(derive_keys(key, 0), axis_count - 1))
    # The waves of a pair share their wavenumber. With no second axis to mirror, each gets a separate one instead.
    wave_streams = np.array([0, axis_count == 1])[:, None, None]
    factor_frequencies = []
    shares = np.full(BANDS, 1 / BANDS)
    for index, (spectrum, dimension) in enumerate(factors):
        factor_key = derive_keys(key, 1 + index)
        bands = _PAIR_INDICES
        signs = np.ones(BANDS)
        if index:  # A later factor is independent of the first, and its waves run both ways.
            bands = (np.argsort(np.argsort(next(even_draws))) + int(factor_key) % BANDS) % BANDS
            signs = np.sign(uniform(derive_keys(derive_keys(factor_key, 2), _PAIR_INDICES)) - 0.5)
        within_band = uniform(derive_keys(derive_keys(factor_key, wave_streams), _PAIR_INDICES))
        if spectrum is None:
            factor_frequencies.append(signs * (bands + within_band) / BANDS)
        else:
            log_wavenumbers = spectrum.log_edges[bands] + within_band * np.diff(spectrum.log_edges)[bands]
            magnitudes = np.exp(log_wavenumbers) / (2 * np.pi)
            directions = _unit_vectors([next(even_draws) for _ in range(dimension - 1)])
            factor_frequencies.append(signs * magnitudes * directions)
            shares = shares * spectrum.shares[bands] * BANDS
    frequencies = np.concatenate(factor_frequencies, axis=1)
    frequencies[1, 1:] *= -1
    return frequencies, shares / shares.sum()


def _low_discrepancy_draws(key: np.ndarray, axis_count: int) -> np.ndarray:
    """Uniform draws (axis, pair) in (0, 1). Every run of pairs fills the cube evenly, as with the golden angle."""
    starts = uniform(derive_keys(key, np.arange(axis_count)[:, None]))
    return (starts + _PAIR_INDICES * _SEQUENCE_STEPS[:axis_count, None]) % 1


def _unit_vectors(draws: list[np.ndarray]) -> np.ndarray:
    """Map n uniform draws for each pair to unit vectors (n + 1, pair) that are uniform over half the sphere."""
    if not draws:
        return np.ones((1, BANDS))
    angles = np.interp(draws[0], _polar_angle_cdf(len(draws) - 1), _POLAR_ANGLES)
    return np.vstack([np.cos(angles), np.sin(angles) * _unit_vectors(draws[1:])])


@functools.cache
def _polar_angle_cdf(power: int) -> np.ndarray:
    """The distribution function, at `_POLAR_ANGLES`, of an angle whose density is its sine to this power."""
    integral = integrate.cumulative_trapezoid(np.sin(_POLAR_ANGLES) ** power, initial=0)
    return integral / integral[-1]
