"""Means over regions, with the variance of their error."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xkrig.aliases import (
    Automatic,
    ByVariable,
    Chunks,
    ChunksLike,
    DriftLike,
    Duplicates,
    Labelled,
    Levels,
    MeanLike,
    PerPlace,
    RegionsLike,
    Variables,
)
from xkrig.data.cf.times import marked_time
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.polygons import format_labels
from xkrig.data.inputs.regions import DEFAULT_POINTS, MAX_POINTS, REGION, Quadrature, Regions
from xkrig.data.inputs.samples import even_chunks
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.targets import Target
from xkrig.data.outputs.cell_methods import as_cell_means
from xkrig.data.outputs.fields import FIELDS, Fields
from xkrig.errors import KrigError, check_count
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.marginal import LimitsLike
from xkrig.models.transforms import TransformLike
from xkrig.prediction.apply.graph import lazy_solvers, map_chunks, solvers_by_chunk
from xkrig.prediction.apply.label import Estimate, estimates_of, label
from xkrig.prediction.apply.plan import plan_kriging
from xkrig.prediction.apply.transforms import transform_job
from xkrig.prediction.options import ModelLike, Options
from xkrig.prediction.predictor import Predictor
from xkrig.prediction.read.inputs import read_target_inputs
from xkrig.prediction.read.jobs import Job, join_time_if_needed, mark_time_for_model, read_jobs
from xkrig.prediction.regions.averaging import Averaging, average
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.train import train
from xkrig.status import with_status

_POINTS_ON_RASTERS = 1024  # the default points in a region, where a mask, a covariate or a mean varies within it
_MAX_SAMPLES = 200_000  # in one region, since its variance takes all their pairs
_MAX_CHUNK_VALUES = 2**21  # points times slices
_MAX_CHUNK_POINTS = 2**15


@with_status
@records_sources
def region_mean(
    obj: Labelled,
    regions: RegionsLike,
    model: ByVariable[ModelLike] = None,
    *,
    variables: Variables | None = None,
    mean: ByVariable[MeanLike] | None = None,
    drift: DriftLike | None = None,
    neighbors: Neighbors = "auto",
    error_variance: ByVariable[PerPlace] | None = None,
    filter_nugget: bool = False,
    mask: str | xr.DataArray | None = None,
    duplicates: Duplicates = "mean",
    transform: ByVariable[TransformLike] = "auto",
    limits: ByVariable[LimitsLike | Automatic] = "auto",
    local_variance: ByVariable[bool | Automatic] = "auto",
    quantiles: Levels | None = None,
    thresholds: Levels | None = None,
    variance: bool = True,
    points: int | None = None,
    times: ArrayLike | None = None,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Krige the mean over each region. The result is lazy, with `<name>` and `<name>_variance` on `region`.

    The estimate is the mean of `predict`'s map, weighted by true area. The variance is that of this mean's error, in
    which the errors of nearby places add up and those of distant ones cancel. Under a transform or limits, both are
    those of the mean of the values themselves.

    Args:
        obj: The samples, as in `predict`, with no vertical.
        regions: A GeoDataFrame or GeoSeries, a list or dict of shapely polygons, or a raster of whole-number labels.
            Their index or labels become the coordinate `region`. With no CRS, they are in that of the samples.
        model: As in `predict`.
        drift: As in `predict`. A covariate's name is also a column of the regions' table that holds its mean over
            each, or a coordinate of the raster of labels.
        mask: A raster that is true in the parts to average over.
        points: The least number of points that stand for a region: by default 256, or 1,024 with a mask, a
            covariate or a mean that varies. A region with many samples gets more.
        times: Where time joins the places, those to give means at, as in `grid`. By default, the samples' own.

    The other arguments are those of `predict`; quantiles and thresholds are those of the mean.

    Examples:
        >>> import shapely, xarray as xr, xkrig
        >>> rain = xr.DataArray([1.0, 3.0], {"x": ("gauge", [0.0, 2.0]), "y": ("gauge", [0.0, 0.0])}, "gauge", "rain")
        >>> result = rain.krig.region_mean({"valley": shapely.box(0, -1, 2, 1)}, xkrig.Exponential(1, 2))
        >>> result.region.values, result.rain.values.round(2), result.rain_variance.values.round(2)
        (array(['valley'], dtype=object), array([2.]), array([0.15]))
    """
    if isinstance(model, Coregionalization):
        raise KrigError("Regions are kriged one variable at a time. Pass model[name], or a dict of those by name.")
    options = Options.bind(locals())
    per_place_inputs = [*Drift.parse(drift).covariates, *(mean.values() if isinstance(mean, Mapping) else [mean]), mask]
    if points is not None and check_count("points", points) > MAX_POINTS:
        raise KrigError(f"points must be at most {MAX_POINTS:,}, but is {points:,}. Split the regions instead.")
    names = [value for value in per_place_inputs if isinstance(value, str)]
    parsed_regions = Regions.read(mark_time_for_model(obj, options), regions, names, times)
    jobs = read_jobs(parsed_regions.located, options, join_time_if_needed)
    estimates = [_estimate_means(train(job.samples, job.options), parsed_regions, job, points) for job in jobs]
    recorded = {} if times is None else {"times": _recorded_times(parsed_regions)}
    return label(estimates, "Kriged region means", region_mean, points=points, **recorded)


def _recorded_times(regions: Regions) -> list[float | str]:
    """The requested times, as a list that JSON can hold and `times=` accepts."""
    centers = regions.located.target.source
    values = centers[marked_time(centers)].values
    return values.tolist() if values.dtype.kind in "fiu" else [str(time) for time in values]


def _estimate_means(predictor: Predictor, regions: Regions, job: Job, points: int | None) -> Estimate:
    """The lazy region means of one variable. The job's target is the regions' centres."""
    samples, centers = job.samples, job.target
    has_rasters = centers.mask is not None or any(
        REGION in variable.dims for variable in (*centers.covariates, *centers.means)
    )
    quadrature = regions.quadrature(
        samples.without_time.sites.without_time, points or (_POINTS_ON_RASTERS if has_rasters else DEFAULT_POINTS)
    )
    needs_variance = bool(job.options.variance or job.options.levels)
    if needs_variance and (crowded := quadrature.sample_counts > _MAX_SAMPLES).any():
        raise KrigError(
            f"The regions {format_labels(regions.shapes.index[crowded])} hold over {_MAX_SAMPLES:,} samples, and the "
            "variance of a mean takes all their pairs. Coarsen the samples, split those regions, or use variance=False."
        )
    chunks = _result_chunks(job, quadrature)
    points_per_chunk = np.add.reduceat(quadrature.point_counts, np.cumsum((0, *chunks[REGION][:-1])))
    places = regions.expand_to_points(centers, quadrature)
    target = Target(places.source, places.layout, chunks=chunks | {REGION: tuple(points_per_chunk.tolist())})
    job = Job(samples, read_target_inputs(target, samples, job.options), job.options)
    # A mean does not transform back cell by cell, so the tasks that add up the points undo the transforms themselves.
    latent_job = transform_job(predictor, job).job
    plan = plan_kriging(predictor, latent_job)
    # Without a transform, the variances of single points are not needed.
    method = dataclasses.replace(plan.method, variance=bool(plan.marginal), needs_weights=True)
    plan = dataclasses.replace(plan, method=method, fields=("", "least", "greatest") if plan.marginal else ("",))

    target, levels = job.target, job.levels
    no_levels = np.empty(0)
    averaging = Averaging(
        target.layout.space,
        method.signal_terms,
        needs_variance,
        levels.get("quantile", no_levels),
        levels.get("threshold", no_levels),
    )
    region_index = np.arange(quadrature.point_counts.size).repeat(quadrature.point_counts)
    inputs = [
        *(xr.Variable(REGION, array) for array in (region_index, quadrature.cell_sizes, quadrature.areas)),
        xr.Variable((), True) if target.mask is None else target.mask,
        *(target.means or [xr.Variable((), 0.0)]),
        *target.coordinates,
        *target.covariates,
    ]
    dims = (*samples.carried_dims, *target.layout.dims)
    solvers = solvers_by_chunk(lazy_solvers(plan, latent_job), plan, latent_job)
    task = functools.partial(average, averaging)
    stacked = map_chunks(task, inputs, dims, target.chunks, averaging.layers, "xkrig-regions", solvers, chunks)
    fields: Fields = {"": xr.Variable(dims, stacked[0]), "variance": xr.Variable(dims, stacked[1])}
    for suffix, rows in (
        ("quantile", np.s_[2 : 2 + averaging.quantiles.size]),
        ("exceedance", np.s_[2 + averaging.quantiles.size :]),
    ):
        if (dim := FIELDS[suffix].dimension) in levels:
            fields[suffix] = xr.Variable((dim, *dims), stacked[rows])
    (estimate,) = estimates_of(predictor, dataclasses.replace(job, target=centers), [fields])
    spatial = {*samples.layout.without_time.dims, *samples.layout.horizontal}
    return dataclasses.replace(estimate, attributes=as_cell_means(estimate.attributes, ["area"], spatial))


def _result_chunks(job: Job, quadrature: Quadrature) -> Chunks:
    """The chunks of the result. Along dimensions where none were requested, they follow from the number of points."""
    chunks = dict(job.target.chunks)
    requested = job.options.chunks
    requested_dims = (
        {dim for dim, size in requested.items() if not isinstance(size, str | None)}
        if isinstance(requested, Mapping)
        else set()
    )
    slice_chunks = job.samples.slice_chunks(max(_MAX_CHUNK_VALUES // int(quadrature.point_counts.max()), 1))
    chunks |= {dim: sizes for dim, sizes in slice_chunks.items() if dim not in requested_dims}
    if REGION not in requested_dims and not isinstance(requested, int | np.integer):
        slice_count = math.prod(max(chunks[dim]) for dim in job.samples.carried_dims)
        points = min(_MAX_CHUNK_VALUES / slice_count, _MAX_CHUNK_POINTS)
        chunks[REGION] = even_chunks(quadrature.point_counts.size, int(points / quadrature.point_counts.mean()))
    return chunks
