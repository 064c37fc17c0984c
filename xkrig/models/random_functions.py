"""Simulate a Gaussian field with a model's covariance, whose value depends only on a random key and the place.

Each structure is a sum of random waves. A nugget is a normal draw that is keyed by the place. Where a nugget is a
factor of a product, each place gets a random integer label. Waves along those labels are white noise.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from xkrig.errors import KrigError
from xkrig.geometry.space import Space
from xkrig.geometry.units import MILLISECONDS_PER_DAY
from xkrig.kernels.waves import sum_waves
from xkrig.models.products import Axes, Product
from xkrig.models.spectra import BANDS, Spectrum, shape_spectrum
from xkrig.models.structure import Structure
from xkrig.models.terms import Terms
from xkrig.models.wave_draws import draw_frequencies
from xkrig.seeds import derive_keys, uniform

# The realizations of a group share their frequencies and differ in their phases, which is several times cheaper.
REALIZATIONS_PER_GROUP = 16
_MAX_MISFIT = 0.05  # Up to this `Spectrum.misfit`, the nearest valid spectrum has the variogram to within 0.6%.
_COORDINATE_BITS = 32  # Coordinates that agree in so many leading bits are the same place.
_LABEL_BITS = 30  # The size of the random integer that labels a place in a white factor.
_EARTH_RADIUS = 6.4e6  # in m, roughly


class _Factor(NamedTuple):
    """One factor of a term: waves along some axes of the points, or white noise along those axes."""

    axes: tuple[int, ...]  # the indices of those axes
    spectrum: Spectrum | None = None  # None for white noise
    scaling: np.ndarray = np.ones((1, 1))  # (scaled axis, axis): maps a lag to a scaled lag


class _Term(NamedTuple):
    """One term of a model, as the factors that multiply in it."""

    factors: tuple[_Factor, ...]
    sill_root: np.ndarray  # (variable, variable): a square root of the sill matrix


@dataclasses.dataclass(frozen=True)
class RandomFunction:
    """A Gaussian random function, whose realizations can be evaluated at any points."""

    terms: tuple[_Term, ...]  # the last is the nugget
    min_magnitudes: tuple[float, ...]  # for each spatial axis: smaller coordinates have the round-off of this one

    @classmethod
    def from_terms(cls, terms: Terms, space: Space, frame: np.ndarray) -> "RandomFunction":
        """The random function of a bounded model. `frame` has the rows east, north and up, which orient anisotropy."""
        structures = (factor.structure for product in terms.as_products for factor in product.factors)
        if unbounded := [structure for structure in structures if structure is not None and not structure.bounded]:
            raise KrigError(
                f"The {unbounded[0].family} model has no sill, so its waves would have to grow with the area, and no "
                "realization could be extended. Use a bounded family with a range well beyond the area, such as "
                "Exponential for Linear, or Stable for Power."
            )
        place_axis_count = space.without_time.point_axes
        if space.geographic:
            space_axes = tuple(range(place_axis_count))
        elif space.section:
            space_axes = (0, 2)
        else:
            space_axes = tuple(range(space.axes))
        time_axes = tuple(range(place_axis_count, space.point_axes))
        factors_by_term = [_term_factors(product, space_axes, time_axes, frame) for product in terms.as_products]
        factors_by_term.append((_Factor(space_axes + time_axes),))  # the nugget
        shortest_range = min((structure.range for structure in terms.horizontal_structures), default=1.0)
        min_magnitudes = [_EARTH_RADIUS if space.geographic else shortest_range] * place_axis_count
        if space.has_vertical:
            min_magnitudes[-1] = min(shortest_range, 1.0)
        return cls(tuple(map(_Term, factors_by_term, map(_matrix_root, terms.sills))), tuple(min_magnitudes))

    @property
    def variable_count(self) -> int:
        """The number of variables that are simulated together."""
        return len(self.terms[0].sill_root)

    def fill(self, points: np.ndarray, key: np.ndarray, realizations: np.ndarray, out: np.ndarray) -> None:
        """Fill `out` (variable, realization, ...) with the numbered `realizations` at `points` (axis, ...).

        `key` seeds all draws. A point that lacks a coordinate gets NaN.
        """
        has_coordinates = np.isfinite(points).all(axis=0)
        coordinates = [_shrink_constant_axes(np.where(has_coordinates, axis, 0)) for axis in points]
        out[...] = 0
        for term_index, (factors, sill_root) in enumerate(self.terms):
            if not sill_root.any():
                continue
            term_key = derive_keys(key, term_index)
            realization_keys = derive_keys(derive_keys(term_key, 0), realizations)
            field_keys = derive_keys(
                realization_keys, np.arange(self.variable_count)[:, None]
            )  # (variable, realization)
            if all(factor.spectrum is None for factor in factors):
                point_keys = self._point_keys(coordinates, [axis for factor in factors for axis in factor.axes])
                field_keys = field_keys.reshape(*field_keys.shape, *[1] * has_coordinates.ndim)
                values = standard_normal(derive_keys(field_keys, point_keys))
            else:
                group_keys = derive_keys(derive_keys(term_key, 1), realizations // REALIZATIONS_PER_GROUP)
                values = self._sum_term_waves(factors, coordinates, has_coordinates.shape, group_keys, field_keys)
            out += sill_root[0, 0] * values if self.variable_count == 1 else np.tensordot(sill_root, values, 1)
        np.copyto(out, np.nan, where=~has_coordinates)

    def _point_keys(self, coordinates: list[np.ndarray], axes: Sequence[int]) -> np.ndarray:
        """A random key for each point. Points that differ along `axes` by round-off alone get the same key."""
        keys = np.zeros((), np.uint64)
        for axis in axes:
            if axis < len(self.min_magnitudes):
                _, exponents = np.frexp(np.maximum(abs(coordinates[axis]), self.min_magnitudes[axis]))
                resolution = np.ldexp(1.0, exponents - _COORDINATE_BITS)
            else:
                resolution = np.array(1 / MILLISECONDS_PER_DAY)
            rounded = np.round(coordinates[axis] / resolution) * resolution + 0.0  # Adding 0 turns -0.0 into 0.0.
            keys = derive_keys(keys, np.asarray(rounded).view(np.uint64))
        return keys

    def _sum_term_waves(
        self,
        factors: tuple[_Factor, ...],
        coordinates: list[np.ndarray],
        shape: tuple[int, ...],
        group_keys: np.ndarray,
        field_keys: np.ndarray,
    ) -> np.ndarray:
        """The values (variable, realization, *shape) of a term with a sill of 1, as sums of waves.

        `group_keys` (realization,) seed the frequencies, and `field_keys` (variable, realization) the phases.
        """
        wave_coordinates = []
        for factor in factors:
            if factor.spectrum:
                wave_coordinates += [coordinates[axis] for axis in factor.axes]
            else:
                labels = self._point_keys(coordinates, factor.axes) >> np.uint64(64 - _LABEL_BITS)
                wave_coordinates.append(np.asarray(labels, float))
        axis_order, rows, columns = _split_rows_and_columns(
            wave_coordinates, shape, field_keys[:, :REALIZATIONS_PER_GROUP].size
        )
        spectra = [(factor.spectrum, len(factor.scaling)) for factor in factors]
        factor_stops = np.cumsum([dimension for _, dimension in spectra])
        out = np.empty((*field_keys.shape, *shape))
        for group_key in np.unique(group_keys):
            scaled_frequencies, variance_shares = draw_frequencies(group_key, spectra)
            by_factor = zip(factors, np.split(scaled_frequencies, factor_stops[:-1], axis=1), strict=True)
            frequencies = np.hstack([np.einsum("ar,maw->mrw", factor.scaling, scaled) for factor, scaled in by_factor])
            in_group = group_keys == group_key
            wave_numbers = np.arange(2 * BANDS).reshape(2, 1, -1)
            phases = uniform(derive_keys(field_keys[:, in_group].reshape(-1, 1), wave_numbers))
            sums = sum_waves(frequencies[:, axis_order], np.sqrt(variance_shares), phases, rows, columns)
            out[:, in_group] = sums.reshape(len(field_keys), in_group.sum(), *shape)
        return out


def standard_normal(keys: np.ndarray) -> np.ndarray:
    """One standard normal draw for each random key."""
    return special.ndtri(uniform(keys))


def _term_factors(
    term: Product, space_axes: tuple[int, ...], time_axes: tuple[int, ...], frame: np.ndarray
) -> tuple[_Factor, ...]:
    """The factors of a term, with the white ones last. `space_axes` and `time_axes` index the points' axes."""
    waves, white = [], []
    for axes, structure, speed in term.factors:
        point_axes = (space_axes if axes & Axes.SPACE else ()) + (time_axes if Axes.TIME in axes else ())
        if structure is None:
            white.append(_Factor(point_axes))
            continue
        scaling = np.array([[1 / structure.range]])
        if axes & Axes.SPACE:
            # The R of a QR factorisation gives the same scaled distances, with only as many axes as the points use.
            # It is triangular, so that the two waves of a pair have the same frequency along x.
            upper = np.linalg.qr(structure.scaling(frame)[:, space_axes]).R
            scaling = np.pad(upper * np.sign(np.diag(upper))[:, None], (0, len(point_axes) - len(space_axes)))
        if speed:
            scaling[-1, -1] = speed / structure.range
        waves.append(_Factor(point_axes, _valid_spectrum(structure, len(scaling)), scaling))
    return (*waves, *white)


def _valid_spectrum(structure: Structure, dimension: int) -> Spectrum:
    """The spectrum of a structure. Refuses a family that is far from valid in this dimension."""
    spectrum = shape_spectrum(structure.shape, structure.shape_values, dimension)
    if spectrum.misfit > _MAX_MISFIT:
        raise KrigError(
            f"No field has the {structure.family} model in {dimension} dimensions; the globe counts as three, and a "
            "vertical or the time of Metric as one more each. Use a family that is valid in any, such as Matern."
        )
    return spectrum


def _matrix_root(sills: np.ndarray) -> np.ndarray:
    """A square root of a sill matrix. It is found from the correlations, so a variable in small units stays precise."""
    deviations = np.sqrt(np.diag(sills))
    divisors = np.where(deviations > 0, deviations, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(sills / np.outer(divisors, divisors))
    roots = np.sqrt(np.where(eigenvalues > 1e-14, eigenvalues, 0))
    return deviations[:, None] * (eigenvectors * roots) @ eigenvectors.T


def _shrink_constant_axes(values: np.ndarray) -> np.ndarray:
    """The array with a length of 1 along each axis on which it does not vary."""
    for axis in range(values.ndim):
        if (values == (first := values.take([0], axis))).all():
            values = first
    return values


def _split_rows_and_columns(
    coordinates: list[np.ndarray], shape: tuple[int, ...], layers: int
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """Arrange an array of points as a table, in the way that is cheapest for `sum_waves` with so many `layers`.

    The leading dimensions of `shape` become the rows and the others the columns, so that each coordinate varies along
    only one of the two. Returns the indices of the coordinates with those of the rows first, the rows' coordinates
    (axis, row), and the columns' coordinates (axis, column).
    """
    cuts = [
        cut
        for cut in range(len(shape) + 1)
        if all(values.size in (math.prod(values.shape[:cut]), math.prod(values.shape[cut:])) for values in coordinates)
    ]
    cut = min(cuts, key=lambda cut: layers * math.prod(shape[:cut]) + math.prod(shape[cut:]))
    row_axes = [axis for axis, values in enumerate(coordinates) if math.prod(values.shape[cut:]) == 1]
    column_axes = [axis for axis in range(len(coordinates)) if axis not in row_axes]

    def flatten(axes: list[int], dims: slice) -> np.ndarray:
        arrays = [
            np.broadcast_to(coordinates[axis].reshape(coordinates[axis].shape[dims]), shape[dims]) for axis in axes
        ]
        return np.reshape(arrays, (len(axes), math.prod(shape[dims])))

    return row_axes + column_axes, flatten(row_axes, slice(cut)), flatten(column_axes, slice(cut, None))
