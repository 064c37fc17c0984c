"""What a variogram Dataset records for later fits, and how they read it. Formats are permanent.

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
from xkrig.models.base import Model, products_of
from xkrig.models.entries import transform_entries, transform_in
from xkrig.models.transforms import UNCHANGED, ValueTransform
from xkrig.seeds import SEED
from xkrig.variography.bins import Binning

FORMAT, LAST_FORMAT = 1, 2
_KEPT_SITES = 300
_CLOSE_SHARE = 0.08  # At least so many of the kept sites' pairs should lie within the bins.
_ANGLES, _THIN = 5, 0.5


def site_attributes(samples: Samples, occupied: np.ndarray, binning: Binning, pool: bool) -> dict[str, Any]:
    """A seeded subsample of the sites, from which fits get the covariance between bins.

    Where the bins reach only a short way, it comes from one patch of `site_pool` sites, so that it still
    has pairs in them. Its points are east, north and up from the centre of the sites.
    """
    sites, random = samples.sites, np.random.default_rng(SEED)
    pool_of = occupied
    while True:
        kept = sites.points[:, random.choice(pool_of, min(pool_of.size, _KEPT_SITES), replace=False)]
        share = np.mean(pdist(kept.T) <= binning.upper[-1]) if kept.shape[1] > 1 else 1.0
        if share >= _CLOSE_SHARE or pool_of.size <= _KEPT_SITES:
            break
        size = max(int(pool_of.size * max(share / _CLOSE_SHARE / 1.5, 0.02)), _KEPT_SITES)
        gaps = ((sites.points[:, pool_of] - np.median(kept, axis=1, keepdims=True)) ** 2).sum(axis=0)
        pool_of = pool_of[np.argpartition(gaps, size - 1)[:size]]
    return {
        "site_points": (sites.local_axes[:3] @ (kept - kept.mean(axis=1, keepdims=True))).T.ravel(),
        "site_pool": pool_of.size,
        "site_count": occupied.size,
        "slices": samples.slice_count if pool else 1,
        "north_tilt": float(sites.tilts[1]),
    }


def with_transform(vario: xr.Dataset, transform: ValueTransform) -> xr.Dataset:
    """The variogram of transformed values, labelled as such."""
    if transform == UNCHANGED:
        return vario
    gamma, text = vario["gamma"], json.dumps(transform_entries(transform))
    about = {"long_name": f"{gamma.attrs['long_name']} under {transform!r}".replace("'", ""), "units": "1"}
    return vario.assign(gamma=(gamma.dims, gamma.data, about)).assign_attrs(xkrig_format=LAST_FORMAT, transform=text)


def transform_of(vario: xr.Dataset) -> ValueTransform:
    """The transform of the values that a variogram is of."""
    if "transform" not in vario.attrs or vario.attrs.get("xkrig_format") != LAST_FORMAT:
        return UNCHANGED
    try:
        return transform_in(json.loads(vario.attrs["transform"]))
    except (TypeError, json.JSONDecodeError):
        raise KrigError("The variogram's attribute transform is not what xkrig wrote. Compute it again.") from None


def is_variogram(obj: object) -> TypeGuard[xr.Dataset]:
    """Whether an object is what `variogram` returns."""
    return (
        isinstance(obj, xr.Dataset) and "gamma" in obj.data_vars and ("lag" in obj.coords or "xkrig_kind" in obj.attrs)
    )


@dataclasses.dataclass(frozen=True)
class VariogramBins:
    """The filled bins of a variogram, flat. For cross variograms the first four are (first, second, bin)."""

    gamma: np.ndarray
    distance: np.ndarray
    distance_std: np.ndarray
    pairs: np.ndarray
    binning: Binning
    cells: np.ndarray  # (2, bin): each bin's direction and lag in `binning`
    attributes: dict[Any, Any]
    days: np.ndarray  # each bin's mean time lag

    @classmethod
    def of(cls, vario: xr.Dataset) -> "VariogramBins":
        """Read and check a variogram. A madogram becomes the variogram of a Gaussian field."""
        attributes, needed = (vario.attrs, ("gamma", "distance", "distance_std", "pairs", "lag_lower", "lag_upper"))
        if attributes.get("xkrig_format", FORMAT) not in (FORMAT, LAST_FORMAT):
            raise KrigError(
                f"The variogram has format {attributes['xkrig_format']}; this xkrig reads up to {LAST_FORMAT}. "
                "Upgrade xkrig."
            )
        lacking = [name for name in needed if name not in vario.variables]
        lacking += [name for name in ("site_points", "dimension", "estimator") if name not in attributes]
        if lacking or "lag" not in vario.dims:
            raise KrigError(
                f"This is not a whole variogram: it lacks {lacking or ['the dimension lag']}. "
                "Pass what .krig.variogram() returned, with its attributes."
            )
        crossed = [dim for dim in ("first", "second") if dim in vario.dims]
        if extra := set(vario["gamma"].dims) - {
            "time_lag",
            "direction",
            "lag",
            *(crossed if len(crossed) == 2 else ()),
        }:
            raise KrigError(
                f"The variogram has the dimensions {sorted(map(str, extra))}. Select one variogram, compute it with "
                "pool=True, or use predict(..., refit=True) for a model for each slice."
            )
        directions = np.empty((0, 2))
        if "direction" in vario.coords:
            vario = vario if "direction" in vario.dims else vario.expand_dims("direction")
            directions = np.stack(
                np.broadcast_arrays(vario["direction"].values, vario.coords.get("dip", 0)), axis=1
            ).astype(float)
        binning = Binning(
            vario["lag_lower"].values,
            vario["lag_upper"].values,
            directions,
            float(attributes["tolerance"]),
            attributes.get("bandwidth"),
        )
        shape, timed = [vario.sizes[dim] for dim in crossed], ["time_lag"] * ("time_lag" in vario.dims)
        gamma, distance, deviation, pairs = (
            vario[name].transpose(*crossed, *timed, ..., "lag").values.reshape(*shape, -1).astype(float)
            for name in needed[:4]
        )
        days = np.zeros(gamma.shape[-1])
        if "time_lag" in vario.dims:
            days = np.nan_to_num(
                vario.get("time_distance", vario["time_lag"])
                .broadcast_like(vario["gamma"])
                .transpose("time_lag", ..., "lag")
                .values.ravel()
            )
        pairs = np.where(np.isfinite(gamma) & (pairs > 0) & ((distance > 0) | (days > 0)), pairs, 0)
        filled = np.flatnonzero(pairs.reshape(-1, pairs.shape[-1]).any(axis=0))
        gamma = np.pi * gamma**2 if attributes["estimator"] == "madogram" else gamma
        columns = (np.nan_to_num(array[..., filled]) for array in (gamma, distance, deviation, pairs))
        cells = np.array(np.divmod(filled % (max(len(directions), 1) * binning.lower.size), binning.lower.size))
        return cls(*columns, binning, cells, dict(attributes), days[filled])  # type: ignore[call-arg,arg-type]

    def only(self, kept: np.ndarray) -> "VariogramBins":
        """Some of the bins."""
        names = ("gamma", "distance", "distance_std", "pairs", "cells", "days")
        return dataclasses.replace(self, **{name: getattr(self, name)[..., kept] for name in names})

    @property
    def unit(self) -> str | None:
        """The unit of distance."""
        return str(self.attributes["distance_unit"]) or None

    @property
    def has_one_north(self) -> bool:
        """Whether an azimuth means much the same at all sites."""
        return bool(self.attributes["north_tilt"] <= MAX_TILT)

    @functools.cached_property
    def _cones(self) -> np.ndarray:
        shares = (np.arange(_ANGLES) + 0.5) / _ANGLES * 2 - 1
        if not len(self.binning.directions):
            return np.broadcast_to(direction_vector(np.arange(12) * 15.0), (self.cells.shape[1], 12, 3))
        centres = (self.binning.lower + self.binning.upper)[self.cells[1]] / 2
        width = np.arcsin(
            np.minimum(
                (self.binning.bandwidth or np.inf) / np.maximum(centres, 1e-100),
                np.sin(np.radians(self.binning.tolerance)),
            )
        )
        azimuth, dip = self.binning.directions[self.cells[0]].T
        axis, across = direction_vector(azimuth, dip)[:, None], direction_vector(azimuth + 90)[:, None]
        turns = np.outer(width, shares)[..., None]
        if self.attributes["axes"] == 3:  # A ring that halves the cone.
            ring = np.pi * shares[:, None]
            turns, across = (
                width[:, None, None] / np.sqrt(2),
                np.cos(ring) * across + np.sin(ring) * np.cross(axis, across),
            )
        elif "vertical_unit" in self.attributes:  # A section's pairs spread within it.
            across = np.cross(axis, across)
        return np.cos(turns) * axis + np.sin(turns) * across

    @functools.cached_property
    def rises(self) -> np.ndarray:
        """Differences in height that each stand for a like share of all pairs."""
        heights = np.reshape(self.attributes["site_points"], (-1, 3))[:, 2:]
        return np.quantile(pdist(heights), (np.arange(_ANGLES) + 0.5) / _ANGLES) if len(heights) > 1 else np.zeros(1)

    @functools.cached_property
    def flattened(self) -> np.ndarray:
        """The level bins whose cones are far thicker than the layer that the sites lie in."""
        if not (len(self.binning.directions) and self.rises[-1]):
            return np.zeros(self.cells.shape[1], bool)
        level = self.binning.directions[self.cells[0], 1] == 0
        return level & (self._slopes[:, -1] < _THIN * np.abs(self._cones[..., 2]).max(axis=1))

    @property
    def _slopes(self) -> np.ndarray:
        return self.rises / np.maximum(self.distance.reshape(-1, self.cells.shape[1]).max(axis=0), 1e-100)[:, None]

    @functools.cached_property
    def headings(self) -> np.ndarray:
        """Unit vectors (bin, angle, 3) spread over the directions of each bin's pairs, no steeper than those can be."""
        if not self.flattened.any():
            return self._cones
        headings, slopes = self._cones.copy(), self._slopes[self.flattened, :, None]
        flat = headings[self.flattened, :, :2]
        flat *= np.sqrt(1 - slopes**2) / np.linalg.norm(flat, axis=-1, keepdims=True)
        headings[self.flattened] = np.concatenate([flat, slopes], axis=-1)
        return headings

    def modelled(self, model: Model, distance: np.ndarray | None = None) -> np.ndarray:
        """A model at each bin's mean distance. An anisotropic one is averaged over the bin's cone."""
        distance = self.distance if distance is None else distance
        total = np.full(distance.shape, model.nugget)
        for part in model.structures:
            stretch = 1 / part.range if part.isotropic else np.linalg.norm(self.headings @ part.scaling().T, axis=-1)
            total += part.psill * part.unit_variogram(distance[..., None] * stretch).mean(axis=-1)
        for product in products_of(model):
            cone = None if product.space_structure is None or product.space_structure.isotropic else self.headings
            total += product.variogram(distance[..., None], self.days[:, None], cone).mean(axis=-1)
        return total
