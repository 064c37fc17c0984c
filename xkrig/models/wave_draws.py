"""The frequencies of random waves. Each is drawn fairly, and together they cover the spectrum evenly."""

import functools

import numpy as np
from scipy import integrate

from xkrig.models.spectra import BANDS, Spectrum
from xkrig.seeds import derive_keys, uniform

_WAVES = np.arange(BANDS)
_STEPS = np.array([(5**0.5 - 1) / 2, 2**0.5, 3**0.5, 7**0.5])  # All are far from simple fractions, and from each other.
_ANGLES = np.linspace(0, np.pi, 2049)


def drawn_frequencies(key: np.ndarray, factors: list[tuple[Spectrum | None, int]]) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies (2, axis, pair) of waves in turns, and each pair's share of the variance.

    The covariance is a product of `factors`, each a spectrum and its dimension. None is white along whole numbers.
    The two waves of a pair are mirror images, with the same frequency along the first axis.
    """
    axes = sum(dimension for _, dimension in factors)
    evenly, rows, shares = iter(_lattice(derive_keys(key, 0), axes - 1)), [], np.full(BANDS, 1 / BANDS)
    members = np.array([0, axes == 1])[:, None, None]  # With no other axis to mirror, each has a length of its own.
    for position, (spectrum, dimension) in enumerate(factors):
        own, bands, signs = derive_keys(key, 1 + position), _WAVES, np.ones(BANDS)
        if position:  # Independent of the first factor, and running both ways.
            bands = (np.argsort(np.argsort(next(evenly))) + int(own) % BANDS) % BANDS
            signs = np.sign(uniform(derive_keys(derive_keys(own, 2), _WAVES)) - 0.5)
        within = uniform(derive_keys(derive_keys(own, members), _WAVES))
        if spectrum is None:
            rows.append(signs * (bands + within) / BANDS)
        else:
            lengths = np.exp(spectrum.edges[bands] + within * np.diff(spectrum.edges)[bands]) / (2 * np.pi)
            rows.append(signs * lengths * _directions([next(evenly) for _ in range(dimension - 1)]))
            shares = shares * spectrum.shares[bands] * BANDS
    frequencies = np.concatenate(rows, axis=1)
    frequencies[1, 1:] *= -1
    return frequencies, shares / shares.sum()


def _lattice(key: np.ndarray, axes: int) -> np.ndarray:
    """Draws (axis, wave) in (0, 1) that fill the cube evenly along every run of waves, as the golden angle does."""
    return (uniform(derive_keys(key, np.arange(axes)[:, None])) + _WAVES * _STEPS[:axes, None]) % 1


def _directions(draws: list[np.ndarray]) -> np.ndarray:
    """Unit vectors with one more axis than there are uniform draws, evenly over half the sphere."""
    if not draws:
        return np.ones((1, BANDS))
    angles = np.interp(draws[0], _angle_shares(len(draws) - 1), _ANGLES)
    return np.vstack([np.cos(angles), np.sin(angles) * _directions(draws[1:])])


@functools.cache
def _angle_shares(power: int) -> np.ndarray:
    shares = integrate.cumulative_trapezoid(np.sin(_ANGLES) ** power, initial=0)
    return shares / shares[-1]
