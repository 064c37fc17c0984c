"""Stage 1 of a collocation: observations of any functionals, and the target, brought into one space."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xkrig import functionals
from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import Layout, find_layout
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.targets import Located, Places, match_spaces
from xkrig.errors import KrigError
from xkrig.functionals import Functional
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import Space, check_degrees
from xkrig.geometry.trends import trend
from xkrig.models.base import Model
from xkrig.models.degree_variances import DegreeVariances
from xkrig.models.terms import Terms
from xkrig.prediction.collocation.fields import Field, ModelField, PlacedFunctionals
from xkrig.prediction.collocation.gravity import GravityField
from xkrig.prediction.collocation.observations import Observations, in_label_order, read_matrix
from xkrig.prediction.collocation.pooling import PooledSites, pooled
from xkrig.prediction.collocation.solver import Collocation, FieldWithDrift, ObservedFunctionals
from xkrig.prediction.stages.checks import check_against_sites, checked_terms
from xkrig.prediction.stages.options import Options
from xkrig.prediction.stages.read import Job, read_target, read_values


@dataclasses.dataclass(frozen=True)
class CollocationInputs:
    """What a collocation has read."""

    job: Job
    method: Collocation
    places: Places  # of the wanted functional; for a combination, not those of the result
    onto_itself: bool  # The targets are the observations over again, and all noise is white.

    @property
    def cells(self) -> int:
        """The number of targets."""
        return math.prod(self.job.target.sizes.values())

    def whole_target(self) -> tuple[PlacedFunctionals, np.ndarray]:
        """All targets at once, and their covariates (covariate, target) where there is one slice."""
        target, placed = self.job.target, self.method.place(self.places.layout.space, _axes(self.places))
        covariates = [own.set_dims(target.sizes).values for own in target.covariates]
        return placed, np.reshape(covariates, (-1, placed.size))


def read_collocation(
    given: list[Observations],
    target: Labelled | None,
    model: Model | DegreeVariances,
    wanted: Functional,
    options: Options,
) -> CollocationInputs:
    """Read and check the arguments."""
    kinds, gravity = [own._kind for own in given], isinstance(model, DegreeVariances)
    _check_mean([*kinds, wanted], options, gravity)
    sources, places = _in_one_space(given, wanted._places(target), gravity)
    layered = _all_sites(sources, solid=False)
    sites = _all_sites(sources, solid=True) if gravity else layered
    field = _field(model, sites)
    for functional in (*kinds, wanted):
        field.check(functional)
    kinds = [_at(functional, source) for functional, source in zip(kinds, sources, strict=True)]
    result_places = places
    if wanted._rows is not None:  # Its own sites, given as the target too, do not label its rows.
        result_places = _row_labels(
            wanted._rows, None if target is wanted._places(None) else target, places, sources[0]
        )
    wanted = _at(wanted, places)
    if isinstance(field, ModelField):
        check_against_sites(field.terms, "all", sites)
    elif all(axis.chunks is None for axis in places.coordinates):  # Names a missing CRS, or too low a height.
        field.place(
            wanted, places.layout.space, *(np.nanmin(axis.values, keepdims=True) for axis in places.coordinates)
        )

    read = [_read_group(*parts, field, layered, options) for parts in zip(given, kinds, sources, strict=True)]
    observed = tuple(own for _, own in read)
    centres = np.hstack([own.placed.centres for own in observed])
    samples = pooled([own for own, _ in read], PooledSites(sites.space, centres, _repeatable(observed)))
    at = read_target(result_places, samples, options)
    if options.known_mean:
        at = dataclasses.replace(at, means=(at.means[0] * _share_of_mean(wanted, at.sizes),))

    columns = trend(sites, samples.drift.degree, len(samples.covariates), constant=not options.known_mean)
    random = FieldWithDrift(field, columns, sites.box.mean(axis=0)[:, None], sites.extent or 1.0, gravity)
    remedy = "Thin or average the observations, or work tile by tile."
    method = Collocation(random=random, observed=observed, wanted=wanted, variance=options.variance, size_remedy=remedy)
    alone = len(given) == 1 and given[0].error_covariance is None and kinds[0] == wanted
    return CollocationInputs(Job(samples, at, options), method, places, alone and _same_axes(sources[0], places))


def _check_mean(kinds: list[Functional], options: Options, gravity: bool) -> None:
    varies = isinstance(options.mean, str) or getattr(options.mean, "ndim", 0) > 0
    if (varies or Drift.of(options.drift).covariates) and any(kind != functionals.Value() for kind in kinds):
        raise KrigError(
            "A raster as the mean or the drift has no known functionals. "
            "Subtract its effect from each kind of observation first."
        )
    if gravity and len({type(kind) for kind in kinds}) > 1 and not (options.known_mean and options.mean == 0):
        raise KrigError(
            "A mean or trend of one gravity functional says nothing of another. "
            "Remove a reference field first, and leave mean=0."
        )


def _field(model: Model | DegreeVariances, sites: Sites) -> Field:
    return (
        GravityField(model) if isinstance(model, DegreeVariances) else ModelField.among(_bounded(model, sites), sites)
    )


def _bounded(model: Model, sites: Sites) -> Terms:
    terms = checked_terms(model, sites.space)
    if not terms.bounded:
        raise KrigError(
            "Collocation needs a covariance, which an unbounded model lacks. "
            "Use a model with a sill, or .krig.predict()."
        )
    return terms


def _in_one_space(given: list[Observations], target: Labelled | None, any_axes: bool) -> tuple[list[Places], Places]:
    """The places of each group, and the target's. Those without a CRS share the first's, or else the target's."""
    match: Callable[..., Located] = functools.partial(match_spaces, any_axes=any_axes)
    objects = [own._kind._places(own.da) for own in given]
    base, layout, places = match(objects[0], target)
    anchor = base if find_layout(base).space.crs is not None else places.source
    return [Places(base, layout), *(match(anchor, own).places for own in objects[1:])], places


def _at(functional: Functional, places: Places) -> Functional:
    if functional._rows is None:
        return functional
    return functional._at_sites(_own_order(places), placed=not any(axis.isnull().any() for axis in places.coordinates))


def _row_labels(rows: int, target: Labelled | None, sites: Places, observed: Places) -> Places:
    """What predicted combinations lie on: the target if it has a place for each, or else a bare dimension."""
    if target is not None:
        labels = match_spaces(observed.source, target).places
        if math.prod(labels.sizes.values()) == rows:
            return labels
    return Places(xr.DataArray(np.zeros(rows), dims="combination"), _bare("combination", sites.layout.space))


def _bare(dim: Hashable, space: Space) -> Layout:
    """The layout of rows that have no places."""
    return Layout((), (dim,), dataclasses.replace(space, crs=None), None, False)


def _share_of_mean(functional: Functional, sizes: Mapping[Hashable, int]) -> xr.Variable:
    share = np.asarray(functional._share_of_mean)
    return xr.Variable(tuple(sizes), share.reshape(tuple(sizes.values()))) if share.ndim else xr.Variable((), share)


def _read_group(
    given: Observations, functional: Functional, places: Places, field: Field, sites: Sites, options: Options
) -> tuple[Samples, ObservedFunctionals]:
    """One set of observations, in its functional's unit."""
    values, layout, rows = places.source, places.layout, functional._rows
    if rows is not None:
        if given.da.shape[-1:] != (rows,):
            raise KrigError(
                f"{functional!r} needs {rows} values along the last dimension, but their shape is {given.da.shape}."
            )
        values, layout = given.da, _bare(given.da.dims[-1], layout.space)
    samples = read_values(values, layout, dataclasses.replace(options, error_variance=given.error_variance))
    factor, sizes = functional._unit_factor(given.da.attrs.get("units"), None, None), Places(values, layout).sizes
    observed = ObservedFunctionals(field.place(functional, places.layout.space, *_axes(places)))
    white, correlated = samples.noise[0] * factor**2, given.error_covariance
    if isinstance(correlated, Model):
        if rows is not None:
            raise KrigError(
                "Combinations have no places for a model of their noise. Give error_covariance as a matrix."
            )
        terms = _bounded(correlated, sites)
        terms = Terms(terms.structures, terms.sills * factor**2)
        noise = ModelField.among(terms.without_nugget(), sites)
        at = noise.place(functionals.Value(), places.layout.space, *_axes(places))
        observed = dataclasses.replace(observed, model=(noise, at))
        white = white + terms.sills[-1, 0, 0]  # Its nugget is white, even between repeats.
    elif correlated is not None:
        order = _own_order(places) if rows is None else np.arange(rows)
        matrix = read_matrix(in_label_order(correlated, given.da), samples.size)[np.ix_(order, order)] * factor**2
        observed = dataclasses.replace(observed, matrix=matrix)
        white = white + xr.Variable(tuple(sizes), 0 * np.diag(matrix).reshape(tuple(sizes.values())))  # NaN stays NaN.
    means = tuple(mean * _share_of_mean(functional, sizes) for mean in samples.means)
    return dataclasses.replace(samples, values=(samples.values[0] * factor,), noise=(white,), means=means), observed


def _repeatable(observed: Sequence[ObservedFunctionals]) -> np.ndarray:
    """A kind for each observation. Without white noise, two of one kind at one place are the same."""
    keys: list[object] = []
    kinds = []
    for position, own in enumerate(observed):
        keys.append((own.placed.functional, None if own.model is None else position))
        kind = np.full(own.placed.size, -1 if own.placed.matrix is not None else keys.index(keys[-1]))
        kinds.append(kind if own.matrix is None else np.where(np.diag(own.matrix) == 0, kind, -1))
    return np.concatenate(kinds)


def _same_axes(ours: Places, theirs: Places) -> bool:
    if not theirs.layout.rectilinear or len(ours.coordinates) != len(theirs.coordinates):
        return False
    return all(np.array_equal(a, b) for a, b in zip(_axes(ours), _axes(theirs), strict=True))


def _own_order(places: Places) -> np.ndarray:
    """For each place in xkrig's order, y before x, its number in the order of a DataArray's own dimensions."""
    dims = places.layout.dims
    own = [dim for dim in places.source.dims if dim in dims] if isinstance(places.source, xr.DataArray) else dims
    numbers = np.arange(math.prod(places.sizes.values())).reshape([places.sizes[dim] for dim in own])
    return xr.Variable(own, numbers).transpose(*dims).values.ravel()


def _axes(places: Places) -> tuple[np.ndarray, ...]:
    return tuple(axis.set_dims(places.layout.dims).values for axis in places.coordinates)


def _all_sites(sources: list[Places], solid: bool) -> Sites:
    space, points = dataclasses.replace(sources[0].layout.space, solid=solid), []
    for source in sources:
        axes = _axes(source)
        if source.layout.space.geographic:
            check_degrees(axes[0], axes[1], source.layout.names, "The observations")
        points.append(space.points(*axes, source=source.layout.space).reshape(space.rows, -1))
    return Sites(space, np.hstack(points))
