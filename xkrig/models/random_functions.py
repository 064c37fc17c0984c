"""A Gaussian field with a model's covariance, whose value follows from a key and the place alone.

Each structure is a sum of random waves. A nugget is a draw that is keyed by the place. Where a nugget is a factor of a
product, the waves run along a random whole number that labels each place, and so are white.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from xkrig.errors import KrigError
from xkrig.geometry.space import Space
from xkrig.geometry.units import MILLISECONDS_PER_DAY
from xkrig.kernels.waves import sum_waves
from xkrig.models.products import Axes, Product
from xkrig.models.spectra import BANDS, Spectrum, spectrum
from xkrig.models.structure import Structure
from xkrig.models.terms import Terms
from xkrig.models.wave_draws import drawn_frequencies
from xkrig.seeds import derive_keys, uniform

# So many realizations share their frequencies, and differ in their phases. That makes them several times cheaper.
FAMILY = 16
_MISFIT = 0.05  # Up to this much, the nearest valid spectrum has the variogram to 0.6%.
_PLACE_BITS, _LABEL_BITS = 32, 30
_EARTH = 6.4e6


class _Factor(NamedTuple):
    """One factor of a term: waves along some rows of the points, or white between points that differ in them."""

    rows: tuple[int, ...]
    spectrum: Spectrum | None = None
    scaling: np.ndarray = np.ones((1, 1))  # (axis, row): a lag to a scaled lag


class _Term(NamedTuple):
    factors: tuple[_Factor, ...]
    mixes: np.ndarray  # (variable, variable): the root of the sills


@dataclasses.dataclass(frozen=True)
class RandomFunction:
    """The realizations of a model in a space."""

    terms: tuple[_Term, ...]
    lengths: tuple[float, ...]  # of each row of a place: its round-off is at least that of a number of this size

    @classmethod
    def of(cls, terms: Terms, space: Space, frame: np.ndarray) -> "RandomFunction":
        """`frame` has the rows east, north and up, from which anisotropy counts."""
        parts = (factor.structure for product in terms.as_products for factor in product.factors)
        if unbounded := [part for part in parts if part is not None and not part.bounded]:
            raise KrigError(
                f"The {unbounded[0].family} model has no sill, so its waves would have to grow with the area, and no "
                "realization could be extended. Use a bounded family with a range well beyond the area, such as "
                "Exponential for Linear, or Stable for Power."
            )
        place = (
            tuple(range(space.without_time.point_axes))
            if space.geographic
            else (0, 2)
            if space.section
            else range(space.axes)
        )
        time = (space.point_axes - 1,) * space.has_time
        each = [_factors(own, tuple(place), time, frame) for own in terms.as_products] + [(_Factor((*place, *time)),)]
        shortest = min((part.range for part in terms.horizontal), default=1.0)
        lengths = [_EARTH if space.geographic else shortest] * space.without_time.point_axes
        if space.has_vertical:
            lengths[-1] = min(shortest, 1.0)
        return cls(tuple(map(_Term, each, map(_root, terms.sills))), tuple(lengths))

    @property
    def variables(self) -> int:
        """How many vary together."""
        return len(self.terms[0].mixes)

    def fill(self, points: np.ndarray, key: np.ndarray, realizations: np.ndarray, out: np.ndarray) -> None:
        """Fill `out` (variable, realization, ...) with the values at points (row, ...)."""
        known, out[...] = np.isfinite(points).all(axis=0), 0
        rows = [_compact(np.where(known, row, 0)) for row in points]
        for position, (factors, mixes) in enumerate(self.terms):
            if not mixes.any():
                continue
            own = derive_keys(key, position)
            streams = derive_keys(derive_keys(derive_keys(own, 0), realizations), np.arange(self.variables)[:, None])
            if all(factor.spectrum is None for factor in factors):
                labels = self._labels(rows, [row for factor in factors for row in factor.rows])
                values = normal(derive_keys(streams.reshape(*streams.shape, *[1] * known.ndim), labels))
            else:
                values = self._waves(
                    factors, rows, known.shape, derive_keys(derive_keys(own, 1), realizations // FAMILY), streams
                )
            out += mixes[0, 0] * values if self.variables == 1 else np.tensordot(mixes, values, 1)
        if not known.all():
            np.copyto(out, np.nan, where=~known)

    def _labels(self, rows: list[np.ndarray], which: list[int] | tuple[int, ...]) -> np.ndarray:
        """A key for each point, which those share that differ in these rows by round-off alone."""
        labels = np.zeros((), np.uint64)
        for row in which:
            if row < len(self.lengths):
                unit = np.ldexp(1.0, np.frexp(np.maximum(abs(rows[row]), self.lengths[row]))[1] - _PLACE_BITS)
            else:
                unit = np.array(1 / MILLISECONDS_PER_DAY)
            labels = derive_keys(labels, np.asarray(np.round(rows[row] / unit) * unit + 0.0).view(np.uint64))
        return labels

    def _waves(
        self,
        factors: tuple[_Factor, ...],
        rows: list[np.ndarray],
        shape: tuple[int, ...],
        families: np.ndarray,
        streams: np.ndarray,
    ) -> np.ndarray:
        """The sums (variable, realization, *shape) of a term with a sill of 1."""
        axes = []
        for own in factors:
            labels = [] if own.spectrum else [self._labels(rows, own.rows) >> np.uint64(64 - _LABEL_BITS)]
            axes += [np.asarray(label, float) for label in labels] or [rows[row] for row in own.rows]
        order, down, across = _split(axes, shape, streams[:, :FAMILY].size)
        out, ends = np.empty((*streams.shape, *shape)), np.cumsum([len(own.scaling) for own in factors])
        for family in np.unique(families):
            scaled, shares = drawn_frequencies(family, [(own.spectrum, len(own.scaling)) for own in factors])
            parts = zip(factors, np.split(scaled, ends[:-1], axis=1), strict=True)
            frequencies = np.hstack([np.einsum("ar,maw->mrw", own.scaling, part) for own, part in parts])
            members = families == family
            phases = uniform(derive_keys(streams[:, members].reshape(-1, 1), np.arange(2 * BANDS).reshape(2, 1, -1)))
            sums = sum_waves(frequencies[:, order], np.sqrt(shares), phases, down, across)
            out[:, members] = sums.reshape(len(streams), members.sum(), *shape)
        return out


def normal(keys: np.ndarray) -> np.ndarray:
    """The standard normal draw of each key."""
    return special.ndtri(uniform(keys))


def _factors(term: Product, place: tuple[int, ...], time: tuple[int, ...], frame: np.ndarray) -> tuple[_Factor, ...]:
    """The factors of a term, those with waves first. `place` and `time` are the points' rows along these axes."""
    waves, white = [], []
    for axes, structure, speed in term.factors:
        rows = (place if axes & Axes.SPACE else ()) + (time if Axes.TIME in axes else ())
        if structure is None:
            white.append(_Factor(rows))
            continue
        scaling = np.array([[1 / structure.range]])
        if axes & Axes.SPACE:
            # This gives the same lengths with no idle axis. It is triangular, so that a pair of waves agrees along x.
            upper = np.linalg.qr(structure.scaling(frame)[:, place]).R
            scaling = np.pad(upper * np.sign(np.diag(upper))[:, None], (0, len(rows) - len(place)))
        if speed:
            scaling[-1, -1] = speed / structure.range
        waves.append(_Factor(rows, _spectrum(structure, len(scaling)), scaling))
    return (*waves, *white)


def _spectrum(part: Structure, dimension: int) -> Spectrum:
    found = spectrum(part.shape, part.shape_values, dimension)
    if found.misfit > _MISFIT:
        raise KrigError(
            f"No field has the {part.family} model in {dimension} dimensions; the globe counts as three, and a "
            "vertical or the time of Metric as one more each. Use a family that is valid in any, such as Matern."
        )
    return found


def _root(sills: np.ndarray) -> np.ndarray:
    """Through the correlations, so that a variable in small units keeps its digits."""
    deviations = np.sqrt(np.diag(sills))
    safe = np.where(deviations > 0, deviations, 1)
    strengths, vectors = np.linalg.eigh(sills / np.outer(safe, safe))
    return deviations[:, None] * (vectors * np.sqrt(np.where(strengths > 1e-14, strengths, 0))) @ vectors.T


def _compact(values: np.ndarray) -> np.ndarray:
    """The values with a length of 1 along each axis on which they do not vary."""
    for axis in range(values.ndim):
        if (values == (first := values.take([0], axis))).all():
            values = first
    return values


def _split(axes: list[np.ndarray], shape: tuple[int, ...], layers: int) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The cheapest way to see points as rows plus columns: an order of their axes, and both (axis, point)."""
    cuts = [
        cut
        for cut in range(len(shape) + 1)
        if all(own.size in (math.prod(own.shape[:cut]), math.prod(own.shape[cut:])) for own in axes)
    ]
    cut = min(cuts, key=lambda cut: layers * math.prod(shape[:cut]) + math.prod(shape[cut:]))
    down = [position for position, own in enumerate(axes) if math.prod(own.shape[cut:]) == 1]
    across = [position for position in range(len(axes)) if position not in down]

    def flat(positions: list[int], part: slice) -> np.ndarray:
        own = [np.broadcast_to(axes[at].reshape(axes[at].shape[part]), shape[part]) for at in positions]
        return np.reshape(own, (len(own), math.prod(shape[part])))

    return down + across, flat(down, slice(cut)), flat(across, slice(cut, None))
