"""Covariance matching as stages 4 and 5: the choice of its form, and its limits. It needs the whole target."""

import numpy as np

from xkrig import limits
from xkrig.data.inputs.arrays import SampleArrays
from xkrig.data.inputs.cells import grid_steps
from xkrig.data.inputs.samples import Samples
from xkrig.errors import KrigError, warn
from xkrig.kernels.toeplitz import Toeplitz
from xkrig.prediction.apply.checks import check_system_size
from xkrig.prediction.apply.plan import Plan
from xkrig.prediction.apply.prepare import SolverSet, prepare_solvers
from xkrig.prediction.collocation.fields import ModelField
from xkrig.prediction.collocation.filters import Match, match_dense, match_filtered, match_streamed
from xkrig.prediction.collocation.inputs import CollocationInputs
from xkrig.prediction.collocation.method import Collocation
from xkrig.prediction.collocation.solver import FunctionalSolver
from xkrig.prediction.solvers import ILL_CONDITIONED
from xkrig.threads import parallel_map

MOST_DENSE_TARGETS = 8000
MOST_STREAMED_OBSERVATIONS, MOST_STREAMED_WORK, MOST_FILTERED_CELLS = 6000, 1e13, 4_200_000


def match(inputs: CollocationInputs, plan: Plan[Collocation], samples: Samples, dense: bool) -> Match:
    """The plain and the matched solution of one slice, now. The form is `dense` if that is asked for, or fits."""
    arrays, cells, steps = samples.load(), inputs.cells, _even_steps(inputs)
    usable = arrays.usable(samples.sites) if plan.checked else samples.check(arrays)
    count = int(usable.sum())
    dense = dense or _fits_dense(cells, count)
    large = steps is not None and len(steps) < 3 and not dense
    noise = _even_noise(inputs, arrays) if large and cells <= MOST_FILTERED_CELLS else None
    few = count <= MOST_STREAMED_OBSERVATIONS and count**2 * cells <= MOST_STREAMED_WORK and count < cells / 2
    streamed = large and noise is None and few
    if noise is None and not (streamed or dense) and cells > MOST_DENSE_TARGETS:
        raise KrigError(
            f"Matching {count:,} observations on {cells:,} targets is past the limits. What fits: "
            f"any {MOST_DENSE_TARGETS:,} targets; "
            "on an even planar grid of this size in the observations' CRS, "
            f"{int(min(MOST_STREAMED_OBSERVATIONS, cells / 2, (MOST_STREAMED_WORK / cells) ** 0.5)):,} observations; "
            "or such a grid of "
            f"up to {MOST_FILTERED_CELLS:,} cells onto itself, with no gaps and one error_variance above 0."
        )
    if streamed:
        request = f"Matching {count:,} observations on {cells:,} cells"
        limits.require_memory(4 * cells * (count + 400), request, "Use a coarser grid or fewer observations.")
    elif noise is None:
        check_system_size(count, "Thin or average the observations.")
    wanted, covariates = inputs.whole_target()
    if (streamed or noise is not None) and np.isnan(covariates).any():
        raise KrigError("Matching on a large grid needs the covariates in every cell. Fill their gaps first.")
    if steps is not None and noise is not None:
        method = inputs.method
        if plan.biased is not None:
            means = plan.biased.squared_means(arrays, usable, warns=not plan.checked)
            method = method.with_squared_mean(means[0])
        prior = Toeplitz(_by_shift(inputs, steps), parallel_map)
        return _filtered(method, arrays.values[0, 0], noise, method.columns.at(wanted, covariates), prior)

    solver = functional_solver(prepare_solvers(plan, samples.sites, arrays, ()))
    if solver is None:
        raise KrigError("The covariance matrix of the observations is not positive definite. Give them some noise.")
    if solver.system.jitter:
        warn(ILL_CONDITIONED)
    if steps is not None and streamed:
        found = match_streamed(solver, wanted, covariates, Toeplitz(_by_shift(inputs, steps)))
    else:
        found = match_dense(solver, wanted, covariates)
    if solver.system.size < (solved := int(np.isfinite(found.estimate).sum())):
        warn(
            f"{solver.system.size:,} observations are too few for a full covariance match on {solved:,} targets. "
            f"The matched field has {found.attributes['variance_reached']:.1%} of the model's variance."
        )
    return found


def _fits_dense(cells: int, count: int) -> bool:
    return cells <= MOST_DENSE_TARGETS and 24 * (cells + count) ** 2 <= limits.total_memory() / 2


def functional_solver(solvers: SolverSet) -> FunctionalSolver | None:
    """The solver of a collocation's one slice, unless that failed."""
    solver = solvers.groups[0].solver
    return solver if isinstance(solver, FunctionalSolver) else None


def _filtered(method: Collocation, values: np.ndarray, noise: float, drift: np.ndarray, prior: Toeplitz) -> Match:
    found = match_filtered(values.reshape(prior.shape), noise, drift, method.columns.precisions, prior)
    if found.attributes["matching_error"] > 0.03:
        warn(
            f"The matched field is approximate: it may be off by {found.attributes['matching_error']:.0%} of the "
            "standard deviation. A smaller grid does better."
        )
    return found


def _even_steps(inputs: CollocationInputs) -> tuple[float, ...] | None:
    """The steps of the targets' grid, if the covariance of two cells depends only on the shift between them."""
    field, places = inputs.method.field, inputs.places
    flat = isinstance(field, ModelField) and not field.space.geographic and field.space.crs == places.layout.space.crs
    return grid_steps(places.source, places.layout) if flat and inputs.method.wanted._row_count is None else None


def _even_noise(inputs: CollocationInputs, arrays: SampleArrays) -> float | None:
    """The one error variance of observations that are the target's every cell; otherwise None."""
    noise = arrays.noise[0, 0]
    even = inputs.onto_itself and np.isfinite(arrays.values).all() and np.ptp(noise) == 0 and noise[0] > 0
    return float(noise[0]) if even else None


def _by_shift(inputs: CollocationInputs, steps: tuple[float, ...]) -> np.ndarray:
    """The targets' covariance at every shift of their grid."""
    target, wanted, field = inputs.places, inputs.method.wanted, inputs.method.field
    space = target.layout.space
    centre = [float(axis[0]) for axis in target.coordinates]
    shifts = [step * np.arange(1 - size, size) for step, size in zip(steps, target.sizes.values(), strict=True)]
    origin, rows = (field.place(wanted, space, *map(np.array, centre)), shifts[0] if len(shifts) > 1 else np.zeros(1))
    lines = [
        field.between(
            origin, field.place(wanted, space, *(centre[0] + shifts[-1], centre[-1] + part[:, None])[: len(shifts)])
        )
        for part in np.array_split(rows, rows.size // 64 + 1)
    ]
    return np.concatenate(lines, axis=1).reshape(rows.size, -1)
