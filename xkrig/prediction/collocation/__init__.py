"""Least-squares collocation: any functionals in, any functional out."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from xkrig import functionals, limits
from xkrig.aliases import Labelled
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.rasters import grid_steps
from xkrig.data.inputs.targets import Target
from xkrig.data.outputs.coordinates import options_json, with_data
from xkrig.data.outputs.fields import described_fields
from xkrig.data.sources import keeps_sources
from xkrig.errors import KrigError, warn
from xkrig.kernels.blas import one_thread
from xkrig.kernels.toeplitz import Toeplitz
from xkrig.models.base import Model
from xkrig.models.degree_variances import DegreeVariances
from xkrig.prediction.collocation import filters as matching
from xkrig.prediction.collocation.fields import PlacedFunctionals
from xkrig.prediction.collocation.inputs import CollocationInputs
from xkrig.prediction.collocation.observations import Observations, read_functional
from xkrig.prediction.collocation.solver import FunctionalSolver
from xkrig.prediction.kriging import predict
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.stages.checks import require_dense
from xkrig.prediction.stages.graph import ChunkRequest, Chunks, over_chunks, plan_chunks

# Matching is dense up to the first size where another form applies, and up to the second where none does.
_DENSE_TARGETS, MOST_DENSE_TARGETS = 3000, 8000
MOST_STREAMED_OBSERVATIONS, MOST_STREAMED_WORK, MOST_FILTERED_CELLS = 6000, 1e13, 4_200_000


class _Unset(float):
    """The default mean, which biased collocation estimates instead."""


_ZERO = _Unset(0.0)


@keeps_sources
def collocate(
    obj: xr.DataArray | Observations | Sequence[Observations],
    target: Labelled | None,
    model: Model | DegreeVariances,
    *,
    error_variance: Any = None,
    error_covariance: Any = None,
    mean: Any = _ZERO,
    drift: Any = None,
    biased: bool = False,
    functional: Any = None,
    match_covariance: bool = False,
    full_covariance: bool = False,
    neighbors: Neighbors = "all",
    name: str | None = None,
    variance: bool = True,
    chunks: ChunkRequest = "auto",
) -> xr.Dataset:
    """Least-squares collocation. The result has `<name>` and `<name>_variance`, and is lazy unless matched.

    Args:
        obj: Values of the field, or a list of `Observations` of any functionals of it.
        target: The places to predict at. For a `Combination` it only labels the rows, and may be None.
        model: The signal's covariance: a `Model` with a sill, or `DegreeVariances`.
        error_variance: White noise: a number, an array or a name.
        error_covariance: Correlated noise: a full matrix, or a `Model`.
        mean: The known mean, a number or a raster; None to fit a constant.
        drift: A trend to fit instead, as in `predict`.
        biased: Dermanis's biased predictor, with mu from `mean` or, if that is not given, from the data.
        functional: What to predict, from `xkrig.functionals`. By default the field's value or, of the
            gravity field, what the first observations are.
        match_covariance: Add `<name>_matched` and `<name>_matched_variance`: Kotsakis's de-smoothed field.
            Its attribute `variance_reached` is the share of the model's variance that it has.
        full_covariance: Add `<name>_covariance`, the errors' covariance between all targets.
        neighbors: As in `predict`, for values with white noise.
        name: The result's name. By default, that of the first observations.
        variance: False skips the variance.
        chunks: As in `predict`.
    """
    groups = _read_groups(obj, error_variance, error_covariance)
    if not isinstance(model, Model | DegreeVariances):
        raise KrigError(
            f"collocate needs a Model or DegreeVariances, not a {type(model).__name__}. Fit one with da.krig.fit()."
        )
    gravity = isinstance(model, DegreeVariances)
    wanted = groups[0].functional if gravity and functional is None else read_functional(functional)
    if Drift.of(drift) and np.ndim(mean) == 0 and not mean and not biased:
        mean = None
    mean = (None if biased else 0.0) if mean is _ZERO else mean
    name = name or ("estimate" if groups[0].da.name is None else str(groups[0].da.name))
    plain = (
        len(groups) == 1
        and groups[0].functional == wanted == functionals.Value()
        and groups[0].error_covariance is None
    )
    if plain and isinstance(model, Model) and not (match_covariance or full_covariance) and target is not None:
        options = {
            "mean": mean,
            "drift": drift,
            "biased": biased,
            "neighbors": neighbors,
            "variance": variance,
            "chunks": chunks,
        }
        result = predict(groups[0].da.rename(name), target, model, error_variance=groups[0].error_variance, **options)
        return result.assign_attrs(title=f"Collocation of {name}")
    if not isinstance(neighbors, str) or neighbors != "all":
        raise KrigError(
            "Functionals, correlated noise, matching and the full covariance use all observations. "
            'Leave neighbors="all".'
        )

    survey = CollocationInputs.of(groups, target, model, wanted, mean, drift, biased)
    if (match_covariance or full_covariance) and survey.carried:
        raise KrigError(
            f"Matching and the full covariance are for one slice, and the observations have {survey.carried}. "
            "Select one."
        )
    cells = math.prod(survey.sizes.values())
    if full_covariance:
        limits.require(
            32 * cells**2, f"The covariance of {cells:,} targets", "Use a smaller target, or leave out full_covariance."
        )
    if not match_covariance or full_covariance:
        require_dense(survey.count, "Thin or average the observations, or work tile by tile.")
    solved = survey.lazy_systems()
    extra: dict[str, Any] = {}
    if match_covariance:
        match = _match(survey)
        extra, shape = match.attributes, tuple(survey.sizes.values())
        fields = {
            key: xr.Variable(tuple(survey.sizes), np.reshape(own, shape))
            for key, own in zip(("", "variance", "matched", "matched_variance"), match[:4], strict=True)
        }
    else:
        fields = _lazy_fields(survey, solved, variance, chunks)
    for key in fields.keys() & {"", "matched"}:
        fields[key] = fields[key] + survey.level(fields[key].chunksizes or None)
    if full_covariance:
        matrix = dask.delayed(_covariance)(solved, dask.delayed(survey.whole_target, traverse=False)())
        dims = (*survey.sizes, *(f"{dim}_other" for dim in survey.sizes))
        fields["covariance"] = xr.Variable(
            dims, da.from_delayed(matrix, (cells, cells), float).reshape(2 * tuple(survey.sizes.values()))
        )

    options = {
        "mean": mean,
        "drift": Drift.of(drift).words or None,
        "biased": biased,
        "functional": repr(wanted),
        "match_covariance": match_covariance,
    }
    options["observations"] = [
        {
            "functional": repr(g.functional),
            "error_variance": g.error_variance,
            "error_covariance": _named(g.error_covariance),
        }
        for g in groups
    ]
    attributes = survey.attributes(name) | {"xkrig_model": model.to_json(), "xkrig_options": options_json(options)}
    variables = described_fields(
        name, {key: own for key, own in fields.items() if variance or "variance" not in key}, attributes, None
    )
    for key in variables.keys() & {f"{name}_matched", f"{name}_matched_variance"}:
        variables[key].attrs.update(extra)
    frame = survey.result_frame()
    if full_covariance:
        frame = frame.assign_coords(
            {f"{dim}_other": (f"{dim}_other", frame[dim].values) for dim in survey.sizes if dim in frame.indexes}
        )
    result = with_data(frame, variables, f"Collocation of {name}")
    return result.compute() if chunks is None else result


def _named(noise: Any) -> Any:
    return noise.to_json() if isinstance(noise, Model) else None if noise is None else "array"


def _read_groups(obj: Any, error_variance: Any, error_covariance: Any) -> list[Observations]:
    if isinstance(obj, xr.DataArray):
        return [Observations(obj, None, error_variance, error_covariance)]
    groups = list(obj) if isinstance(obj, list | tuple) else [obj]
    if not groups or not all(isinstance(group, Observations) for group in groups):
        raise KrigError(
            "collocate takes a DataArray, or a list of xkrig.Observations. Select one variable of a Dataset."
        )
    if error_variance is not None or error_covariance is not None:
        raise KrigError(
            "With a list of Observations, each carries its own noise. "
            "Move error_variance and error_covariance into them."
        )
    return groups


def _solve_all(
    systems: list[FunctionalSolver], slices: int, wanted: PlacedFunctionals, covariates: np.ndarray, variance: bool
) -> np.ndarray:
    out = np.full((2, slices, wanted.size), np.nan)
    with one_thread():
        for solved in systems:
            out[:, solved.slices] = solved.solve(wanted, covariates, variance)
    return out


def _evaluate(
    place: Any,
    axes: int,
    leading: tuple[int, ...],
    variance: bool,
    systems: list[FunctionalSolver],
    *inputs: np.ndarray,
) -> np.ndarray:
    shape = np.broadcast_shapes(*(array.shape for array in inputs))[len(leading) :]
    covariates = np.reshape(
        [np.broadcast_to(array, (1,) * len(leading) + shape) for array in inputs[axes:]], (-1, math.prod(shape))
    )
    return _solve_all(systems, math.prod(leading), place(*inputs[:axes]), covariates, variance).reshape(
        2, *leading, *shape
    )


def _lazy_fields(
    survey: CollocationInputs, solved: Any, variance: bool, chunks: ChunkRequest
) -> dict[str, xr.Variable]:
    leading, dims = tuple(survey.carried.values()), (*survey.carried, *survey.sizes)
    if isinstance(survey.wanted, functionals.Combination):
        wanted, covariates = survey.whole_target()
        found = dask.delayed(_solve_all)(
            solved, math.prod(leading), dask.delayed(wanted, traverse=False), covariates, variance
        )
        both = da.from_delayed(found, (2, math.prod(leading), wanted.size), float).reshape(
            2, *leading, *survey.sizes.values()
        )
    else:
        target = survey.places
        whole: Chunks = {dim: (size,) for dim, size in survey.carried.items()}
        plan = plan_chunks(chunks, whole, target, 2) | whole
        graph = HighLevelGraph.from_collections(
            name := f"xkrig-systems-{solved.key}", {(name, *[0] * len(leading)): solved.key}, [solved]
        )
        systems = da.Array(graph, name, tuple((size,) for size in leading), meta=np.empty((0,) * len(leading), object))
        place = functools.partial(survey.frame.field.place, survey.wanted, target.layout.space)
        function = functools.partial(_evaluate, place, len(target.coordinates), leading, variance)
        both = over_chunks(
            function,
            systems,
            tuple(survey.carried),
            target.layout.dims,
            [*target.coordinates, *survey.target_covariates(plan)],
            plan,
            2,
        )
    return {"": xr.Variable(dims, both[0]), "variance": xr.Variable(dims, both[1])}


def _covariance(systems: list[FunctionalSolver], target: tuple[PlacedFunctionals, np.ndarray]) -> np.ndarray:
    return systems[0].error_covariance(*target) if systems else np.full((target[0].size,) * 2, np.nan)


def _prior(survey: CollocationInputs, target: Target, steps: tuple[float, ...]) -> Toeplitz:
    """The targets' covariance at every shift of their grid."""
    field, space = survey.frame.field, target.layout.space
    centre = [float(axis[0]) for axis in target.coordinates]
    shifts = [step * np.arange(1 - size, size) for step, size in zip(steps, target.sizes.values(), strict=True)]
    origin, rows = (
        field.place(survey.wanted, space, *map(np.array, centre)),
        shifts[0] if len(shifts) > 1 else np.zeros(1),
    )
    lines = [
        field.between(
            origin,
            field.place(survey.wanted, space, *(centre[0] + shifts[-1], centre[-1] + part[:, None])[: len(shifts)]),
        )
        for part in np.array_split(rows, rows.size // 64 + 1)
    ]
    return Toeplitz(np.concatenate(lines, axis=1).reshape(rows.size, -1))


def _match(survey: CollocationInputs) -> matching.Match:
    cells, target = math.prod(survey.sizes.values()), survey.places
    steps = grid_steps(target.source, target.layout) if survey.stationary else None
    large = steps is not None and len(steps) < 3 and cells > _DENSE_TARGETS
    noise = survey.even_noise() if large and cells <= MOST_FILTERED_CELLS else None
    count = survey.count
    streamed = (
        large
        and noise is None
        and count <= MOST_STREAMED_OBSERVATIONS
        and count**2 * cells <= MOST_STREAMED_WORK
        and count < cells / 2
    )
    if noise is None and not streamed and cells > MOST_DENSE_TARGETS:
        raise KrigError(
            f"Matching {count:,} observations on {cells:,} targets is past the limits. What fits: "
            f"any {MOST_DENSE_TARGETS:,} targets; "
            "on an even planar grid of this size in the observations' CRS, "
            f"{int(min(MOST_STREAMED_OBSERVATIONS, cells / 2, (MOST_STREAMED_WORK / cells) ** 0.5)):,} observations; "
            "or such a grid of "
            f"up to {MOST_FILTERED_CELLS:,} cells onto itself, with no gaps and one error_variance above 0."
        )
    if streamed:
        limits.require(
            4 * cells * (count + 400),
            f"Matching {count:,} observations on {cells:,} cells",
            "Use a coarser grid or fewer observations.",
        )
    elif noise is None:
        require_dense(count, "Thin or average the observations.")
    wanted, covariates = survey.whole_target()
    if (streamed or noise is not None) and np.isnan(covariates).any():
        raise KrigError("Matching on a large grid needs the covariates in every cell. Fill their gaps first.")
    if noise is not None:
        assert steps is not None
        prior, (group,) = _prior(survey, target, steps), survey.load()
        precisions = survey.frame.trend.precisions
        if survey.squared_mean is not None:
            estimated = float(np.mean(group.values**2)) - noise - prior.shifts.max()
            precisions = np.array(
                [1 / max(estimated if np.isnan(survey.squared_mean) else survey.squared_mean, 1e-100 * noise)]
            )
        match = matching.match_filtered(
            group.values.reshape(prior.shape), noise, survey.frame.drift(wanted, covariates), precisions, prior
        )
        if match.attributes["matching_error"] > 0.03:
            warn(
                f"The matched field is approximate: it may be off by {match.attributes['matching_error']:.0%} of the "
                "standard deviation. A smaller grid does better."
            )
        return match
    systems = survey.systems()
    if not systems:
        raise KrigError("There are no usable observations to match. Check their values and coordinates.")
    if streamed:
        assert steps is not None
        match = matching.match_streamed(systems[0], wanted, covariates, _prior(survey, target, steps))
    else:
        match = matching.match_dense(systems[0], wanted, covariates)
    if systems[0].system.size < (solved := int(np.isfinite(match.estimate).sum())):
        warn(
            f"{systems[0].system.size:,} observations are too few for a full covariance match on {solved:,} targets. "
            f"The matched field has {match.attributes['variance_reached']:.1%} of the model's variance."
        )
    return match
