"""Weights that undo the clustering of samples."""

from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree, SphericalVoronoi, Voronoi

from xkrig.aliases import Labelled
from xkrig.data.inputs.cells import cell_edges
from xkrig.data.inputs.samples import Samples, read_samples
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.targets import match_spaces
from xkrig.data.outputs.coordinates import result_at_samples
from xkrig.errors import KrigError, check_choice, check_number, warn
from xkrig.status import with_status


class Polygon(Protocol):
    """A shapely polygon."""

    @property
    def exterior(self) -> object: ...


Domain: TypeAlias = ArrayLike | Polygon | Labelled
_PROBES = 1_000_000  # About so many points measure the Voronoi polygons' areas in a domain of cells.
_ORIGINS = 8  # Cell weights are averaged over so many shifted grids.


@with_status
@records_sources
def decluster(
    da: xr.DataArray,
    method: Literal["voronoi", "cell"] = "voronoi",
    *,
    domain: Domain | None = None,
    size: float | None = None,
) -> xr.DataArray:
    """Declustering weights on the spatial dimensions. They sum to 1, and are 0 where no slice has a value.

    Where samples crowd, each stands for less area, so a plain mean leans towards them. Zacché da Silva and Costa weigh
    by Voronoi polygons.

    Args:
        da: The samples. Repeats at one place share its weight.
        method: "voronoi" weighs by the area of the domain that is nearest to each sample; "cell", by one
            over the number of samples in its cell.
        domain: For "voronoi": bounds (xmin, ymin, xmax, ymax); a polygon's corners; a grid, where a boolean
            or NaN-masked DataArray limits the cells; or points that each stand for an equal area. By
            default, the samples' bounding box, or the whole globe if they are all over it.
        size: For "cell": the side of the cells. By default, four samples would share one if evenly spread.

    Examples:
        >>> import xarray as xr, xkrig
        >>> z = xr.DataArray([1.0, 2.0, 3.0], {"x": ("n", [0.0, 2, 8]), "y": ("n", [0.0, 0, 0])}, "n")
        >>> z.krig.decluster(domain=(0, -1, 10, 1)).values.round(2)
        array([0.1, 0.4, 0.5])
    """
    check_choice("method", method, ("voronoi", "cell"))
    if not isinstance(da, xr.DataArray):
        raise KrigError("Weights depend on where a variable has values. Select one from the Dataset.")
    if (domain is not None and method == "cell") or (size is not None and method == "voronoi"):
        raise KrigError('domain= belongs to method="voronoi", and size= to method="cell". Leave out the other.')
    samples = read_samples(da.compute())
    sites, occupied = samples.sites, samples.occupied_sites()
    _, first, location, repeats = np.unique(
        sites.duplicate_labels[occupied], return_index=True, return_inverse=True, return_counts=True
    )
    if method == "cell":
        shares = _cell_weights(samples, occupied, size)
    else:
        shares = (_voronoi_areas(samples, occupied[first], domain) / repeats)[location]
    if not shares.sum() > 0:
        raise KrigError(
            "The domain has no area. Give domain= as bounds, a polygon or a grid in the samples' coordinates."
        )
    weights = np.zeros(samples.site_count)
    weights[occupied] = shares / shares.sum()
    shape = samples.values[0].shape[len(samples.carried_dims) :]
    variable = xr.Variable(
        samples.layout.dims, weights.reshape(shape), {"long_name": f"{method} declustering weight", "units": "1"}
    )
    return result_at_samples(samples, {"weight": variable}, carried=False)["weight"]


def _cell_weights(samples: Samples, occupied: np.ndarray, size: float | None) -> np.ndarray:
    """Return cell-declustering weights, not yet normalised, for the `occupied` sites and cells of side `size`."""
    sites = samples.sites
    points = sites.local_axes @ sites.points[:, occupied]
    spans = np.sort(np.ptp(points, axis=1))[-sites.space.axes :]
    spans = spans[spans > sites.tolerance]
    if size is None:
        side = (4 * np.prod(spans) / occupied.size) ** (1 / max(spans.size, 1))
    else:
        side = check_number("size", size, above=0)
    if side < 0.1 * sites.spacing:
        warn(
            f"The cells, of {side:g}, are far smaller than the spacing of the samples, {sites.spacing:g}. "
            "Their size is a distance: metres, for longitude and latitude."
        )
    total = np.zeros(occupied.size)
    for origin in (np.arange(_ORIGINS)[:, None] * [1, 3, 5, 7][: len(points)] + 0.5) % _ORIGINS / _ORIGINS:
        cells = np.floor((points.T - points.min(axis=1)) / side + origin)
        _, cell, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
        total += 1 / counts[cell.ravel()] / counts.size
    return total


def _voronoi_areas(samples: Samples, site_index: np.ndarray, domain: Any) -> np.ndarray:
    """Return the area of the domain that is nearest to each of the distinct sites `site_index`."""
    sites, space = samples.sites, samples.layout.space
    points = sites.points[:, site_index]
    if isinstance(domain, xr.DataArray | xr.Dataset):
        probes, areas = _probe_points(samples, domain)
        return np.bincount(KDTree(points.T).query(probes.T)[1], areas, site_index.size)
    if space.has_vertical:
        raise KrigError('In 3-D, give the domain as a grid with levels, or use method="cell".')
    if site_index.size == 1:
        return np.ones(1)
    if space.axes == 1:
        low, high = sites.box[:, 0] if domain is None else (check_number("domain", edge) for edge in domain)
        order = np.argsort(points[0])
        edges = np.concatenate([[low], (points[0, order][1:] + points[0, order][:-1]) / 2, [high]]).clip(low, high)
        return np.diff(edges)[np.argsort(order)]
    if space.geographic and domain is None and sites.tilts[2] > 80:
        return SphericalVoronoi((points / np.linalg.norm(points, axis=0)).T, threshold=1e-12).calculate_areas()

    def project(points: np.ndarray) -> np.ndarray:
        if not space.geographic:
            return points[:2].T - sites.box[0, :2]
        local = sites.local_axes @ (points / np.linalg.norm(points, axis=0))
        return (local[:2] * np.sqrt(2 / (1 + local[2]))).T  # Lambert's equal-area projection.

    if domain is None:
        x, y = project(points).T
        return _clipped_areas(project(points), _corners([x.min(), y.min(), x.max(), y.max()]))
    corners = _corners(domain)
    if space.geographic:  # Sides along meridians and parallels are curved on the map.
        corners = np.linspace(corners, np.roll(corners, -1, axis=0), 16, endpoint=False, axis=1).reshape(-1, 2)
    return _clipped_areas(project(points), project(space.points(*corners.T)))


def _corners(domain: Any) -> np.ndarray:
    """Return the corners (corner, 2) of a domain that is given as bounds, as corners or as a shapely polygon."""
    try:
        corners = np.array(domain.exterior.coords if hasattr(domain, "exterior") else domain, float)
    except (TypeError, ValueError):
        corners = np.empty(0)
    if corners.shape == (4,):
        corners = corners[[[0, 1], [2, 1], [2, 3], [0, 3]]]
    if (
        corners.ndim != 2
        or corners.shape[1] != 2
        or len(corners) < 3
        or not np.isfinite(corners).all()
        or len(getattr(domain, "interiors", ()))
    ):
        raise KrigError(
            "domain must be bounds (xmin, ymin, xmax, ymax), the (x, y) corners of one polygon with no holes, or a "
            "grid."
        )
    return corners


def _clipped_areas(points: np.ndarray, domain: np.ndarray) -> np.ndarray:
    """Return the area of each point's Voronoi cell: the domain, clipped at the bisector to each neighbour."""
    if not ((points >= domain.min(axis=0)) & (points <= domain.max(axis=0))).all(axis=1).any():
        raise KrigError(
            "No sample lies in the domain. Give it in the samples' coordinates, as (xmin, ymin, xmax, ymax)."
        )
    # Four distant points close the outer cells.
    far = 10 * np.abs(np.vstack([points, domain])).max() * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    neighbors: list[list[int]] = [[] for _ in points]
    for one, other in Voronoi(np.vstack([points, far])).ridge_points:
        if max(one, other) < len(points):
            neighbors[one].append(other)
            neighbors[other].append(one)
    areas = np.zeros(len(points))
    for site, others in enumerate(neighbors):
        polygon = (domain - points[site]).tolist()
        for dx, dy in (points[others] - points[site]).tolist():
            excesses = [x * dx + y * dy - (dx * dx + dy * dy) / 2 for x, y in polygon]  # Above 0 past the bisector.
            clipped = []
            for corner, (vertex, excess) in enumerate(zip(polygon, excesses, strict=True)):
                previous, last_excess = polygon[corner - 1], excesses[corner - 1]
                if (excess > 0) != (last_excess > 0):
                    clipped.append(
                        [
                            a + (b - a) * last_excess / (last_excess - excess)
                            for a, b in zip(previous, vertex, strict=True)
                        ]
                    )
                if excess <= 0:
                    clipped.append(vertex)
            polygon = clipped
        areas[site] = abs(sum(polygon[i - 1][0] * y - polygon[i - 1][1] * x for i, (x, y) in enumerate(polygon))) / 2
    return areas


def _probe_points(samples: Samples, domain: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return points (axis, point) that fill a domain of cells or of points, and the area that each stands for."""
    _, sample_layout, target = match_spaces(samples.fields[0], domain)
    layout, inside = target.layout, np.ones(tuple(target.sizes.values()), bool)
    if isinstance(domain, xr.DataArray):
        values = domain.variable if domain.dtype == bool else domain.variable.notnull()
        inside = values.any(set(values.dims) - set(layout.dims)).transpose(*layout.dims).values
    coordinates = [np.broadcast_to(axis.values, inside.shape)[inside] for axis in layout.coordinates(target.source)]
    areas = np.ones(inside.sum())
    if layout.rectilinear and inside.any():
        parts = int(np.clip((_PROBES / inside.sum()) ** (1 / len(coordinates)), 1, 200))
        fractions = np.meshgrid(*[(np.arange(parts) + 0.5) / parts] * len(coordinates))
        edges = [
            cell_edges(target.source, layout, position)[cells]
            for position, cells in enumerate(np.nonzero(inside)[::-1])
        ]
        coordinates = [
            (axis_edges[:, :1] + np.diff(axis_edges) * fraction.ravel()).ravel()
            for axis_edges, fraction in zip(edges, fractions, strict=True)
        ]
        areas = np.repeat(
            np.abs(np.prod([np.diff(axis_edges)[:, 0] for axis_edges in edges], axis=0)), fractions[0].size
        )
        areas = areas * np.cos(np.radians(coordinates[1])) if layout.space.geographic else areas
    probes = sample_layout.space.points(*coordinates, source=layout.space)
    valid = np.isfinite(probes).all(axis=0)
    return probes[:, valid], areas[valid]
