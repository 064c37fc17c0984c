"""Stage 1 of a collocation: observations of any functionals, and the target, brought into one space."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xkrig import functionals
from xkrig.aliases import Labelled
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.targets import Places, Target
from xkrig.data.outputs.cell_methods import as_cell_means
from xkrig.data.outputs.fields import inherited_attributes
from xkrig.errors import KrigError
from xkrig.functionals import Functional
from xkrig.geometry import units
from xkrig.geometry.trends import make_trend
from xkrig.models.base import Model, check_linear
from xkrig.models.degree_variances import DegreeVariances
from xkrig.prediction.apply.plan import Plan, make_plan
from xkrig.prediction.collocation.choices import columns_of, field_of, space_of
from xkrig.prediction.collocation.doubts import doubt_heights, doubt_shared_drift, doubt_use
from xkrig.prediction.collocation.drift import has_trend
from xkrig.prediction.collocation.fields import PlacedFunctionals
from xkrig.prediction.collocation.method import Collocation, read_count
from xkrig.prediction.collocation.observations import Observations, leading, read_functional, under
from xkrig.prediction.collocation.places import all_sites, axes_of, in_one_space, in_site_order, row_labels, same_axes
from xkrig.prediction.collocation.pooling import PooledSites, pooled
from xkrig.prediction.collocation.sets import SetReader, share_of_mean, without_trend
from xkrig.prediction.collocation.solver import ObservedFunctionals
from xkrig.prediction.options import Options
from xkrig.prediction.predictor import Predictor
from xkrig.prediction.read.inputs import read_target
from xkrig.prediction.read.jobs import Job


@dataclasses.dataclass(frozen=True)
class CollocationInputs:
    """What a collocation has read."""

    job: Job
    method: Collocation
    places: Places  # of the wanted functional; for a combination, not those of the result
    onto_itself: bool  # The targets are the observations over again, and all noise is white.
    factors: tuple[float, ...]  # from each set's own unit to its functional's
    leader: Observations
    predictor: Predictor

    def plan(self, predictor: Predictor, job: Job) -> Plan[Collocation]:
        """The planner of a collocation, whose method was set up as the observations were read."""
        return make_plan(predictor, job, self.method, self.method.prior)[0]

    def described(self, name: str) -> dict[str, Any]:
        """The attributes of the predicted quantity, with the units that follow from the observations."""
        wanted, seen, attributes = self.method.wanted, self.leader._kind, self.leader.da.attrs
        if not self.places.layout.space.has_vertical:
            wanted = wanted._with_default_height
        if wanted._has_field_unit and seen._has_field_unit:
            about = inherited_attributes(attributes, name)
        else:
            about = dict(
                wanted._result_attributes(name, seen, attributes.get("units"), self.job.samples.layout.space.unit)
            )
        if self.job.samples.drift and not has_trend(wanted, self.method.columns.owner):
            about["comment"] = "The drift of the first observations was removed, and its effect is not restored."
        return as_cell_means(about, ["area"]) if wanted._is_mean else about

    @property
    def cells(self) -> int:
        """The number of targets."""
        return math.prod(self.job.target.sizes.values())

    def whole_target(self) -> tuple[PlacedFunctionals, np.ndarray]:
        """All targets at once, and their covariates (covariate, target) where there is one slice."""
        target, placed = self.job.target, self.method.place(self.places.layout.space, axes_of(self.places))
        covariates = [own.set_dims(target.sizes).values for own in target.covariates]
        return placed, np.reshape(covariates, (-1, placed.size))


def read_collocation(
    given: list[Observations],
    target: Labelled | None,
    model: Model | DegreeVariances,
    wanted: Functional,
    options: Options,
    whole: str | None = None,
) -> CollocationInputs:
    """Read and check the arguments. `whole` is what, if anything, needs all observations at once."""
    kinds, gravity = [own._kind for own in given], isinstance(model, DegreeVariances)
    owner = type(kinds[0]._point_functional) if gravity else None
    _check_mean([kind for kind in (*kinds, wanted) if has_trend(kind, owner)], options)
    sources, places = in_one_space(given, wanted._site_source(target), gravity)
    layered = all_sites(sources, space_of(kinds[0], sources[0].layout.space))
    sites = all_sites(sources, dataclasses.replace(layered.space, solid=True)) if gravity else layered
    field, nugget = field_of(model, [*kinds, wanted], sites, sources[0].layout.space.unit)
    kinds = [in_site_order(functional, source) for functional, source in zip(kinds, sources, strict=True)]
    result_places = places
    if wanted._row_count is not None:  # Its own sites, given as the target too, do not label its rows.
        result_places = row_labels(
            wanted._row_count, None if target is wanted._site_source(None) else target, places, sources[0]
        )
    wanted = in_site_order(wanted, places)
    if gravity and all(axis.chunks is None for axis in places.coordinates):  # Names a missing CRS, or too low a height.
        field.place(
            wanted, places.layout.space, *(np.nanmin(axis.values, keepdims=True) for axis in places.coordinates)
        )

    reader = SetReader(field, layered, options, owner, _value_unit(given), nugget, given[0])
    numbers = np.cumsum([own.bias for own in given]).tolist()
    read = [
        reader.read(own, kind, source, number - 1 if own.bias else None)
        for own, kind, source, number in zip(given, kinds, sources, numbers, strict=True)
    ]
    doubt_heights(wanted, places, sources)
    doubt_shared_drift([*kinds, wanted], options)
    doubt_use(model, kinds[0], sources[0], options)
    observed = tuple(own.observed for own in read)
    centres = np.hstack([own.placed.centers for own in observed])
    samples = pooled([own.samples for own in read], PooledSites(sites.space, centres, _repeatable(observed)))
    at = _read_target(result_places, samples, options, wanted, has_trend(wanted, owner))
    at = dataclasses.replace(at, means=tuple(mean * reader.mean_factor for mean in at.means))

    constant = not options.known_mean and _shows_level(given, owner, options)
    columns = columns_of(
        field, sites, make_trend(sites, samples.drift.degree, len(samples.covariates), constant=constant)
    )
    whole = "A Combination" if any(kind._row_count is not None for kind in (*kinds, wanted)) else whole
    method = Collocation(
        field=field,
        columns=dataclasses.replace(columns, biases=numbers[-1], owner=owner),
        observed=observed,
        wanted=wanted,
        variance=options.variance,
        neighbors=read_count(options.neighbors, samples.site_count, whole),
        remedy="Thin or average the observations." if whole else "Work locally, with neighbors=500.",
    )
    alone = len(given) == 1 and given[0].error_covariance is None and kinds[0] == wanted and not given[0].bias
    job, factors = Job(samples, at, options), tuple(own.factor for own in read)
    return CollocationInputs(
        job,
        method,
        places,
        alone and same_axes(sources[0], places),
        factors,
        leading(given),
        Predictor.of(model, options),
    )


def read_at_own_places(
    da: Labelled, model: object, functional: Functional | str | None, options: Options
) -> CollocationInputs:
    """Observations of one functional, to fit or validate a model with. The gravity field's mean is 0 by default."""
    if not isinstance(model, Model | DegreeVariances):
        raise KrigError("functional= needs a model. Give one, such as xkrig.DegreeVariances.tscherning_rapp(361).")
    check_linear(model, "Collocation")
    kind = functionals.GravityAnomaly() if functional is None else under(model, read_functional(functional))
    if kind._row_count is not None:
        raise KrigError("Combinations have no places to fit or validate at. Use observations of another functional.")
    if (
        isinstance(model, DegreeVariances)
        and options.mean is None
        and not (options.biased or Drift.parse(options.drift))
    ):
        options = dataclasses.replace(options, mean=0.0)
    observed = Observations(da, kind, options.error_variance)  # type: ignore[arg-type]
    return read_collocation([observed], da, model, kind, options)


def _check_mean(kinds: list[Functional], options: Options) -> None:
    """Refuse a mean or covariate whose functionals are unknown."""
    parts = [*Drift.parse(options.drift).covariates, options.mean]
    named, rasters = any(isinstance(part, str) for part in parts), any(getattr(part, "ndim", 0) for part in parts)
    for kind in kinds if named or rasters else ():
        if isinstance(kind, functionals.Derivative | functionals.Combination):
            raise KrigError(
                f"A raster or a name as the mean or the drift does not give its {kind!r}. "
                'Subtract its effect from each kind of observation first, or use drift="linear".'
            )
        if kind._is_mean and rasters:
            raise KrigError(
                f"A raster as the mean or the drift does not give its {kind!r}. "
                "Give the cells a coordinate with its means over them, and name that instead."
            )


def _shows_level(given: list[Observations], owner: type[Functional] | None, options: Options) -> bool:
    """Whether an unknown constant can be told from the biases. The gravity field needs none."""
    holders = [own for own in given if has_trend(own._kind, owner) and np.any(own._kind._response_to_constant)]
    if options.biased or not holders or not all(own.bias for own in holders):
        return True
    if owner is None:
        raise KrigError(
            "Every set of values has a bias, so nothing tells the field's own mean. "
            "Leave bias=False on the set that is the datum, or give mean=."
        )
    return False


def _value_unit(given: list[Observations]) -> str | None:
    """That of the field's values: as the observed ones have it, or else as the first slopes imply."""
    first = leading(given)
    unit = units.canonical(first.da.attrs.get("units"))
    if unit is None or not isinstance(first._kind, functionals.Derivative):
        return unit
    above, below = units.split_gradient(unit)
    return None if below is None else above


def _read_target(places: Places, samples: Samples, options: Options, wanted: Functional, trended: bool) -> Target:
    if not trended:
        at = read_target(places, dataclasses.replace(samples, drift=Drift(), covariates=()), without_trend(options))
        return dataclasses.replace(at, covariates=(xr.Variable((), 0.0),) * len(samples.covariates))
    at = read_target(places, samples, options)
    if options.known_mean:
        return dataclasses.replace(at, means=(at.means[0] * share_of_mean(wanted, at.sizes),))
    return at


def _repeatable(observed: Sequence[ObservedFunctionals]) -> np.ndarray:
    """A kind for each observation. Without white noise, two of one kind at one place are the same."""
    keys: list[object] = []
    kinds = []
    for position, own in enumerate(observed):
        keys.append((own.placed.functional, None if own.model is None and own.bias is None else position))
        kind = np.full(own.placed.size, -1 if own.placed.matrix is not None else keys.index(keys[-1]))
        kinds.append(kind if own.matrix is None else np.where(np.diag(own.matrix) == 0, kind, -1))
    return np.concatenate(kinds)
