"""Unconditional simulation: realizations of a model, with no samples."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import xarray as xr

from xkrig.aliases import ByVariable, ChunksLike, Labelled, MeanLike, PerPlace, Realizations
from xkrig.data.cf.coordinates import check_is_xarray
from xkrig.data.cf.times import marked_time
from xkrig.data.inputs.alignment import get_variable
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.space_matching import thinned_xy
from xkrig.data.inputs.targets import Places, samples_as_target
from xkrig.data.inputs.time_axes import find_and_mark_time
from xkrig.data.outputs.coordinates import coordinates_on
from xkrig.errors import KrigError, check_number
from xkrig.geometry.longitudes import to_lon_lat, to_unit_vectors
from xkrig.geometry.sites import make_sites
from xkrig.geometry.space import check_degrees
from xkrig.models.base import Model, has_time, marginal_of
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.random_functions import RandomFunction
from xkrig.models.terms import Terms
from xkrig.prediction.apply.checks import checked_terms
from xkrig.prediction.apply.label import estimates_of, label
from xkrig.prediction.apply.realizations import Anamorphosis
from xkrig.prediction.apply.transforms import KnownMean
from xkrig.prediction.options import Options, read_seed
from xkrig.prediction.predictor import Predictor
from xkrig.prediction.read.chunking import align_chunks
from xkrig.prediction.read.inputs import read_target
from xkrig.prediction.read.jobs import Job
from xkrig.prediction.simulation.fields import lazy_realizations, slice_keys
from xkrig.prediction.solvers.site_warnings import warn_of_turning_north
from xkrig.status import with_status


@with_status
@records_sources
def random_field(
    target: Labelled,
    model: Model | Coregionalization,
    *,
    realizations: Realizations = 1,
    seed: int | None = None,
    mean: ByVariable[MeanLike] = 0,
    name: str = "field",
    mask: PerPlace | None = None,
    north_at: tuple[float, float] | None = None,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Draw Gaussian fields with a model's covariance and no samples. The result is lazy, with `realization` first.

    Each structure is a sum of random waves from its spectrum, and the nugget is keyed by the place. So a value follows
    from the seed, the realization's number and the place alone.

    Args:
        target: Any places, as in `predict`. Times from `grid(times=...)` or `locate(time=...)` are independent
            slices, unless the model has a time part.
        model: A bounded model. Any transform and limits that it has are applied. A `Coregionalization` gives each of
            its variables.
        realizations: How many, or their numbers.
        seed: A whole number. None draws one, which the attribute `xkrig_seed` records.
        mean: A number or a raster, or a dict of them by variable. Under a transform, it is that of the latent values.
        name: Of the result, for a model of one variable.
        mask: True where values are wanted.
        north_at: On the globe, the place (x, y) from whose north an anisotropic model's azimuth counts. By default it
            is the target's centre, so give the one in `xkrig_options` to extend such a field.
        chunks: As in `predict`.

    Examples:
        >>> import xkrig
        >>> grid = xkrig.grid(bounds=(0, 0, 100, 100), spacing=1)
        >>> field = xkrig.random_field(grid, xkrig.Spherical(4, 3), seed=1, mean=10).field
        >>> field.shape, round(float(field.mean())), round(float(field.var()))
        ((1, 100, 100), 10, 4)
    """
    if not isinstance(model, Model | Coregionalization):
        raise KrigError(
            f"model must be a Model or a Coregionalization, such as xkrig.Exponential(1, 50), not {model!r}."
        )
    if not (isinstance(name, str) and name):
        raise KrigError(f"name must be text, but is {name!r}.")
    places = _read_places(target, model)
    names = [name] if isinstance(model, Model) else list(model.variables)
    mean_by_name = mean if isinstance(mean, Mapping) else dict.fromkeys(names, mean)
    if set(mean_by_name) != set(names):
        raise KrigError(f"mean must have an entry for each of {names}, but has {list(mean_by_name)}.")
    means = {
        key: get_variable(value, "mean", places.source) if isinstance(value, str) else value
        for key, value in mean_by_name.items()
    }
    options = Options(mean=means, mask=mask, realizations=realizations, seed=read_seed(seed), chunks=chunks)
    samples = _blank_samples(places, names)
    space = places.layout.space
    job = Job(samples, read_target(places, samples, options), dataclasses.replace(options, mean=mean))

    terms = checked_terms(model, space)
    frame, north_at = _anisotropy_frame(terms, places, north_at)
    function = RandomFunction.from_terms(terms, space, frame)
    keys = slice_keys(samples, options.seed)
    draws = lazy_realizations(function, space, places, options.realization_numbers, keys, job.target.chunks)
    marginal = marginal_of(model)
    fields = Anamorphosis((marginal,) * len(names)).back(KnownMean().back([{"": draw} for draw in draws], job), job)
    if job.target.mask is not None:
        mask = align_chunks(job.target.mask, job.target.chunks)
        fields = [{"": realizations[""].where(mask)} for realizations in fields]
    estimates = estimates_of(Predictor.of(model, options, marginal=marginal), job, fields)
    return label(estimates, "Random field", random_field, name=name, north_at=north_at)


def _read_places(target: Labelled, model: Model | Coregionalization) -> Places:
    """Read and check the target's places. Time is one of their axes if the model has a time part."""
    check_is_xarray(target, "The target")
    target = find_and_mark_time(target, subject="the target") if has_time(model) else target
    places = samples_as_target(target, "The target").target
    if not all(places.source.sizes.values()):
        raise KrigError(f"The target has no places: its sizes are {dict(target.sizes)}. Check the selection.")
    if places.layout.space.geographic and (xy := thinned_xy(places.source, places.layout)) is not None:
        check_degrees(*xy, places.layout.names, "The target")
    if has_time(model):
        return Places(places.source, places.layout.with_time(places.source, marked_time(places.source)))
    return places


def _blank_samples(places: Places, names: list[str]) -> Samples:
    """All-NaN samples at the target, with its times as slices. They give the result its dimensions and labels."""
    source, layout = places.source, places.layout
    time = marked_time(source)
    carried = () if time is None else tuple(dim for dim in source[time].dims if dim not in layout.dims)
    dims = (*carried, *layout.dims)
    values = xr.Variable(dims, np.broadcast_to(np.nan, [source.sizes[dim] for dim in dims]))
    blank = xr.DataArray(values, coordinates_on(source, dims, scalars=False))
    zero = xr.Variable((), 0.0)
    if layout.grid_mapping is not None:
        blank = blank.assign_coords({layout.grid_mapping: source[layout.grid_mapping].variable})
    fields = tuple(blank.rename(name) for name in names)
    return Samples(blank, fields, layout, carried, (values,) * len(names), (zero,) * len(names), (), Drift())


def _anisotropy_frame(
    terms: Terms, places: Places, north_at: tuple[float, float] | None
) -> tuple[np.ndarray, tuple[float, float] | None]:
    """The axes east, north and up for the model's anisotropy, and the place that they hold at, or None if at any."""
    space = places.layout.space.without_time
    if not terms.needs_north(space):
        return space.default_frame, None
    xy = thinned_xy(places.source.coords.to_dataset().compute(), places.layout) or (np.zeros(1), np.zeros(1))
    warn_of_turning_north(make_sites(space, *xy))
    if north_at is None:
        east, north = to_lon_lat(to_unit_vectors(np.array(xy)).mean(axis=1), 0.0).round(6).tolist()
        north_at = east, north
    if np.shape(north_at) != (2,):
        raise KrigError(f"north_at must be (longitude, latitude), but is {north_at!r}.")
    x, y = (np.array([check_number("Each of north_at", degrees)]) for degrees in north_at)
    check_degrees(x, y, places.layout.names, "north_at")
    return make_sites(space, x, y).local_axes, north_at
