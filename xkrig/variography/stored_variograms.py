"""Record in a variogram's Dataset what later fits need, and read it back for them. Formats are permanent.

Format 2 adds the attribute `transform`, the dimension `time_lag` and the coordinate `pseudo`. It is written only where
there is one of these.
"""

import dataclasses
import functools
import json
from typing import Any, TypeGuard

import numpy as np
import xarray as xr
from scipy.spatial.distance import pdist

from xkrig.data.inputs.samples import Samples
from xkrig.errors import KrigError
from xkrig.geometry.directions import direction_vector
from xkrig.geometry.sites import MAX_TILT
from xkrig.models.base import Model, time_products
from xkrig.models.json_formats import transform_entries, transform_from_entries
from xkrig.models.transforms import IDENTITY, ValueTransform
from xkrig.seeds import SEED
from xkrig.variography.bins import Binning

FIRST_FORMAT, LATEST_FORMAT = 1, 2
_BIN_VARIABLES = ("gamma", "distance", "distance_std", "pairs")
_MAX_RECORDED_SITES = 300  # The sites that a variogram records in its attributes.
_MIN_SHARE_IN_BINS = 0.08  # The share of the recorded sites' pairs that should lie within the bins.
_CONE_DIRECTIONS = 5  # The directions over which a model is averaged in each bin's cone.
_THIN_LAYER = 0.5  # A layer of sites is thin if its pairs are less steep than this share of what a cone allows.


def site_attributes(samples: Samples, occupied: np.ndarray, binning: Binning, pool: bool) -> dict[str, Any]:
    """Attributes with a seeded subsample of the `occupied` sites, from which fits get the covariance between bins.

    Where the bins reach only a short way, the subsample comes from one patch of `site_pool` sites, so that it still
    has pairs in them. Its points are east, north and up from their centre.
    """
    sites = samples.sites
    random = np.random.default_rng(SEED)
    patch = occupied
    while True:
        points = sites.points[:, random.choice(patch, min(patch.size, _MAX_RECORDED_SITES), replace=False)]
        share_in_bins = np.mean(pdist(points.T) <= binning.upper[-1]) if points.shape[1] > 1 else 1.0
        if share_in_bins >= _MIN_SHARE_IN_BINS or patch.size <= _MAX_RECORDED_SITES:
            break
        size = max(int(patch.size * max(share_in_bins / _MIN_SHARE_IN_BINS / 1.5, 0.02)), _MAX_RECORDED_SITES)
        squared_distances = ((sites.points[:, patch] - np.median(points, axis=1, keepdims=True)) ** 2).sum(axis=0)
        patch = patch[np.argpartition(squared_distances, size - 1)[:size]]
    return {
        "site_points": (sites.local_axes[:3] @ (points - points.mean(axis=1, keepdims=True))).T.ravel(),
        "site_pool": patch.size,
        "site_count": occupied.size,
        "slices": samples.slice_count if pool else 1,
        "north_tilt": float(sites.tilts[1]),
    }


def with_transform(vario: xr.Dataset, transform: ValueTransform) -> xr.Dataset:
    """The variogram with the transform of its values recorded in its attributes, and in those of `gamma`."""
    if transform == IDENTITY:
        return vario
    gamma = vario["gamma"]
    attributes = {"long_name": f"{gamma.attrs['long_name']} under {transform!r}".replace("'", ""), "units": "1"}
    vario = vario.assign(gamma=(gamma.dims, gamma.data, attributes))
    return vario.assign_attrs(xkrig_format=LATEST_FORMAT, transform=json.dumps(transform_entries(transform)))


def recorded_transform(vario: xr.Dataset) -> ValueTransform:
    """The transform that `with_transform` recorded in a variogram, or the identity."""
    if "transform" not in vario.attrs or vario.attrs.get("xkrig_format") != LATEST_FORMAT:
        return IDENTITY
    try:
        return transform_from_entries(json.loads(vario.attrs["transform"]))
    except (TypeError, json.JSONDecodeError):
        raise KrigError("The variogram's attribute transform is not what xkrig wrote. Compute it again.") from None


def is_cross_variogram(vario: xr.Dataset) -> bool:
    """Whether a variogram is a matrix of direct and cross variograms."""
    return "first" in vario.dims and "second" in vario.dims


def is_variogram(obj: object) -> TypeGuard[xr.Dataset]:
    """Whether an object is what `variogram` returns."""
    return (
        isinstance(obj, xr.Dataset) and "gamma" in obj.data_vars and ("lag" in obj.coords or "xkrig_kind" in obj.attrs)
    )


def _check_variogram(vario: xr.Dataset) -> None:
    """Refuse a variogram of a later format, one that lacks what fits need, and a stack of several."""
    if vario.attrs.get("xkrig_format", FIRST_FORMAT) not in (FIRST_FORMAT, LATEST_FORMAT):
        raise KrigError(
            f"The variogram has format {vario.attrs['xkrig_format']}; this xkrig reads up to {LATEST_FORMAT}. "
            "Upgrade xkrig."
        )
    missing = [name for name in (*_BIN_VARIABLES, "lag_lower", "lag_upper") if name not in vario.variables]
    missing += [name for name in ("site_points", "dimension", "estimator") if name not in vario.attrs]
    if missing or "lag" not in vario.dims:
        raise KrigError(
            f"This is not a whole variogram: it lacks {missing or ['the dimension lag']}. "
            "Pass what .krig.variogram() returned, with its attributes."
        )
    matrix_dims = ("first", "second") if is_cross_variogram(vario) else ()
    if extra_dims := set(vario["gamma"].dims) - {"time_lag", "direction", "lag", *matrix_dims}:
        raise KrigError(
            f"The variogram has the dimensions {sorted(map(str, extra_dims))}. Select one variogram, compute it with "
            "pool=True, or use predict(..., refit=True) for a model for each slice."
        )


@dataclasses.dataclass(frozen=True)
class VariogramBins:
    """The bins of a variogram that have pairs, along one flat axis.

    The first four fields have the shape (bin,), or for cross variograms (first, second, bin).
    """

    gamma: np.ndarray
    distance: np.ndarray
    distance_std: np.ndarray
    pairs: np.ndarray
    binning: Binning
    cells: np.ndarray  # (2, bin): the index of each bin's direction and of its lag in `binning`
    attributes: dict[Any, Any]  # the attributes of the variogram's Dataset
    days: np.ndarray  # (bin,): the mean time lag, or 0

    @classmethod
    def from_dataset(cls, vario: xr.Dataset) -> "VariogramBins":
        """Check and read a variogram. A madogram is converted to the variogram of a Gaussian field."""
        _check_variogram(vario)
        attributes = vario.attrs
        directions = np.empty((0, 2))
        if "direction" in vario.coords:
            vario = vario if "direction" in vario.dims else vario.expand_dims("direction")
            azimuths_and_dips = np.broadcast_arrays(vario["direction"].values, vario.coords.get("dip", 0))
            directions = np.stack(azimuths_and_dips, axis=1).astype(float)
        binning = Binning(
            vario["lag_lower"].values,
            vario["lag_upper"].values,
            directions,
            float(attributes["tolerance"]),
            attributes.get("bandwidth"),
        )
        matrix_shape = (vario.sizes["first"], vario.sizes["second"]) if is_cross_variogram(vario) else ()

        def flatten(array: xr.DataArray) -> np.ndarray:
            ordered = array.transpose("first", "second", "time_lag", ..., "lag", missing_dims="ignore")
            return ordered.values.reshape(*matrix_shape, -1)

        gamma, distance, distance_std, pairs = (flatten(vario[name]).astype(float) for name in _BIN_VARIABLES)
        days = np.zeros(gamma.shape[-1])
        if "time_lag" in vario.dims:
            days = np.nan_to_num(flatten(vario.get("time_distance", vario["time_lag"]).broadcast_like(vario["gamma"])))
        pairs = np.where(np.isfinite(gamma) & (pairs > 0) & ((distance > 0) | (days > 0)), pairs, 0)
        filled = np.flatnonzero(pairs.reshape(-1, pairs.shape[-1]).any(axis=0))
        if attributes["estimator"] == "madogram":
            gamma = np.pi * gamma**2
        gamma, distance, distance_std, pairs = (
            np.nan_to_num(array[..., filled]) for array in (gamma, distance, distance_std, pairs)
        )
        cells = np.array(np.divmod(filled % (max(len(directions), 1) * binning.lower.size), binning.lower.size))
        return cls(gamma, distance, distance_std, pairs, binning, cells, dict(attributes), days[filled])

    def select(self, kept: np.ndarray) -> "VariogramBins":
        """The bins for which the mask `kept` is true."""
        names = (*_BIN_VARIABLES, "cells", "days")
        return dataclasses.replace(self, **{name: getattr(self, name)[..., kept] for name in names})

    @property
    def unit(self) -> str | None:
        """The unit of distance, or None if it is unknown."""
        return str(self.attributes["distance_unit"]) or None

    @property
    def has_one_north(self) -> bool:
        """Whether an azimuth means much the same at all sites."""
        return bool(self.attributes["north_tilt"] <= MAX_TILT)

    @functools.cached_property
    def _cone_headings(self) -> np.ndarray:
        """Unit vectors (bin, angle, 3) spread over each bin's cone; with no directions, over the horizontal plane."""
        if not len(self.binning.directions):
            return np.broadcast_to(direction_vector(np.arange(12) * 15.0), (self.cells.shape[1], 12, 3))
        direction_indices, lag_indices = self.cells
        fractions = (np.arange(_CONE_DIRECTIONS) + 0.5) / _CONE_DIRECTIONS * 2 - 1  # evenly spread between -1 and 1
        band_sines = (self.binning.bandwidth or np.inf) / np.maximum(self.binning.centers[lag_indices], 1e-100)
        half_angles = np.arcsin(np.minimum(band_sines, np.sin(np.radians(self.binning.tolerance))))
        azimuth, dip = self.binning.directions[direction_indices].T
        axis = direction_vector(azimuth, dip)[:, None]
        across = direction_vector(azimuth + 90)[:, None]
        angles = np.outer(half_angles, fractions)[..., None]
        if self.attributes["axes"] == 3:  # In 3-D, the vectors lie on the ring that halves the cone.
            around = np.pi * fractions[:, None]
            angles = half_angles[:, None, None] / np.sqrt(2)
            across = np.cos(around) * across + np.sin(around) * np.cross(axis, across)
        elif "vertical_unit" in self.attributes:  # In a section, they spread within its vertical plane.
            across = np.cross(axis, across)
        return np.cos(angles) * axis + np.sin(angles) * across

    @functools.cached_property
    def height_differences(self) -> np.ndarray:
        """Evenly spaced quantiles of the difference in height between two recorded sites."""
        heights = np.reshape(self.attributes["site_points"], (-1, 3))[:, 2:]
        probabilities = (np.arange(_CONE_DIRECTIONS) + 0.5) / _CONE_DIRECTIONS
        return np.quantile(pdist(heights), probabilities) if len(heights) > 1 else np.zeros(1)

    @functools.cached_property
    def in_thin_layer(self) -> np.ndarray:
        """A mask of the horizontal bins whose cones are far thicker than the layer that the sites lie in."""
        if not (len(self.binning.directions) and self.height_differences[-1]):
            return np.zeros(self.cells.shape[1], bool)
        is_horizontal = self.binning.directions[self.cells[0], 1] == 0
        return is_horizontal & (self._dip_sines[:, -1] < _THIN_LAYER * np.abs(self._cone_headings[..., 2]).max(axis=1))

    @property
    def _dip_sines(self) -> np.ndarray:
        """The sines (bin, quantile) of the dips of pairs that have each bin's distance and the `height_differences`."""
        distances = self.distance.reshape(-1, self.cells.shape[1]).max(axis=0)
        return self.height_differences / np.maximum(distances, 1e-100)[:, None]

    @functools.cached_property
    def headings(self) -> np.ndarray:
        """Unit vectors (bin, angle, 3) spread over the directions of each bin's pairs, allowing for a thin layer."""
        if not self.in_thin_layer.any():
            return self._cone_headings
        headings = self._cone_headings.copy()
        up = self._dip_sines[self.in_thin_layer, :, None]
        horizontal = headings[self.in_thin_layer, :, :2]
        horizontal *= np.sqrt(1 - up**2) / np.linalg.norm(horizontal, axis=-1, keepdims=True)
        headings[self.in_thin_layer] = np.concatenate([horizontal, up], axis=-1)
        return headings

    def model_values(self, model: Model, distance: np.ndarray | None = None) -> np.ndarray:
        """A model's variogram in each bin, at `distance` or else the mean one. Anisotropy is averaged over the cone."""
        distance = self.distance if distance is None else distance
        total = np.full(distance.shape, model.nugget)
        for structure in model.structures:
            if structure.isotropic:
                inverse_range = 1 / structure.range
            else:
                inverse_range = np.linalg.norm(self.headings @ structure.scaling().T, axis=-1)
            total += structure.psill * structure.unit_variogram(distance[..., None] * inverse_range).mean(axis=-1)
        for product in time_products(model):
            headings = None if product.space_structure is None or product.space_structure.isotropic else self.headings
            total += product.variogram(distance[..., None], self.days[:, None], headings).mean(axis=-1)
        return total
