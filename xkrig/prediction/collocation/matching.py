"""Choose the form of covariance matching, and check its limits.

Matching needs the whole target at once, so it takes the place of the tasks that prepare and evaluate.
"""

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
from xkrig.prediction.collocation.inputs import CollocationInputs
from xkrig.prediction.collocation.matching_forms import Match, match_dense, match_polynomial, match_streamed
from xkrig.prediction.collocation.method import Collocation
from xkrig.prediction.collocation.solver import FunctionalSolver
from xkrig.prediction.solvers import ILL_CONDITIONED
from xkrig.threads import parallel_map

MAX_DENSE_TARGETS = 8000
MAX_STREAMED_OBSERVATIONS = 6000
MAX_STREAMED_WORK = 1e13  # the number of cells times the square of the number of observations
MAX_POLYNOMIAL_CELLS = 4_200_000


def match(inputs: CollocationInputs, plan: Plan[Collocation], samples: Samples, dense: bool) -> Match:
    """Compute the plain and the matched solution of one slice, eagerly.

    The dense form is used if `dense` asks for it or if it fits. A large even grid takes the polynomial form if it is
    matched onto itself with one error variance, and otherwise the streamed form.
    """
    arrays = samples.load()
    cells = inputs.target_count
    steps = _even_steps(inputs)
    usable = arrays.usable(samples.sites) if plan.checked else samples.check(arrays)
    count = int(usable.sum())
    dense = dense or _fits_dense(cells, count)
    is_large_grid = steps is not None and len(steps) < 3 and not dense
    noise = _even_noise(inputs, arrays) if is_large_grid and cells <= MAX_POLYNOMIAL_CELLS else None
    has_few_observations = (
        count <= MAX_STREAMED_OBSERVATIONS and count**2 * cells <= MAX_STREAMED_WORK and count < cells / 2
    )
    streamed = is_large_grid and noise is None and has_few_observations
    if noise is None and not (streamed or dense) and cells > MAX_DENSE_TARGETS:
        raise KrigError(
            f"Matching {count:,} observations on {cells:,} targets is past the limits. What fits: "
            f"any {MAX_DENSE_TARGETS:,} targets; "
            "on an even planar grid of this size in the observations' CRS, "
            f"{int(min(MAX_STREAMED_OBSERVATIONS, cells / 2, (MAX_STREAMED_WORK / cells) ** 0.5)):,} observations; "
            "or such a grid of "
            f"up to {MAX_POLYNOMIAL_CELLS:,} cells onto itself, with no gaps and one error_variance above 0."
        )
    if streamed:
        request = f"Matching {count:,} observations on {cells:,} cells"
        limits.require_memory(4 * cells * (count + 400), request, "Use a coarser grid or fewer observations.")
    elif noise is None:
        check_system_size(count, "Thin or average the observations.")
    targets, covariates = inputs.whole_target()
    if (streamed or noise is not None) and np.isnan(covariates).any():
        raise KrigError("Matching on a large grid needs the covariates in every cell. Fill their gaps first.")
    if steps is not None and noise is not None:
        method = inputs.method
        if plan.biased is not None:
            squared_means = plan.biased.squared_means(arrays, usable, warns=not plan.checked)
            method = method.with_squared_mean(squared_means[0])
        prior = Toeplitz(_covariance_by_shift(inputs, steps), parallel_map)
        return _match_onto_itself(method, arrays.values[0, 0], noise, method.columns.at(targets, covariates), prior)

    solver = functional_solver(prepare_solvers(plan, samples.sites, arrays, ()))
    if solver is None:
        raise KrigError("The covariance matrix of the observations is not positive definite. Give them some noise.")
    if solver.system.jitter:
        warn(ILL_CONDITIONED)
    if steps is not None and streamed:
        result = match_streamed(solver, targets, covariates, Toeplitz(_covariance_by_shift(inputs, steps)))
    else:
        result = match_dense(solver, targets, covariates)
    if solver.system.size < (solved_count := int(np.isfinite(result.estimate).sum())):
        warn(
            f"{solver.system.size:,} observations are too few for a full covariance match on {solved_count:,} targets. "
            f"The matched field has {result.attributes['variance_reached']:.1%} of the model's variance."
        )
    return result


def _fits_dense(cells: int, count: int) -> bool:
    """Whether the dense form is within its limit on targets, and within half of the memory."""
    return cells <= MAX_DENSE_TARGETS and 24 * (cells + count) ** 2 <= limits.total_memory() / 2


def functional_solver(solvers: SolverSet) -> FunctionalSolver | None:
    """The solver of a collocation's only slice, or None if its system could not be factorised."""
    solver = solvers.groups[0].solver
    return solver if isinstance(solver, FunctionalSolver) else None


def _match_onto_itself(
    method: Collocation, values: np.ndarray, noise: float, drift: np.ndarray, prior: Toeplitz
) -> Match:
    """Match a grid onto itself by the polynomial form, and warn if the polynomial is a poor approximation."""
    result = match_polynomial(values.reshape(prior.shape), noise, drift, method.columns.precisions, prior)
    if result.attributes["matching_error"] > 0.03:
        warn(
            f"The matched field is approximate: it may be off by {result.attributes['matching_error']:.0%} of the "
            "standard deviation. A smaller grid does better."
        )
    return result


def _even_steps(inputs: CollocationInputs) -> tuple[float, ...] | None:
    """The steps of the target grid if the covariance of two cells depends only on their shift; otherwise None."""
    field, places = inputs.method.field, inputs.places
    is_planar = (
        isinstance(field, ModelField) and not field.space.geographic and field.space.crs == places.layout.space.crs
    )
    return (
        grid_steps(places.source, places.layout)
        if is_planar and inputs.method.target_functional._row_count is None
        else None
    )


def _even_noise(inputs: CollocationInputs, arrays: SampleArrays) -> float | None:
    """The error variance, if the observations fill the target grid and all share one above 0; otherwise None."""
    noise = arrays.noise[0, 0]
    is_even = inputs.onto_itself and np.isfinite(arrays.values).all() and np.ptp(noise) == 0 and noise[0] > 0
    return float(noise[0]) if is_even else None


def _covariance_by_shift(inputs: CollocationInputs, steps: tuple[float, ...]) -> np.ndarray:
    """The covariance of two targets (y shift, x shift) at every shift of their grid. A profile has one row."""
    target, functional, field = inputs.places, inputs.method.target_functional, inputs.method.field
    space = target.layout.space
    corner = [float(axis[0]) for axis in target.coordinates]
    shifts = [step * np.arange(1 - size, size) for step, size in zip(steps, target.sizes.values(), strict=True)]
    origin = field.place(functional, space, *map(np.array, corner))
    y_shifts = shifts[0] if len(shifts) > 1 else np.zeros(1)
    covariances = []
    for batch in np.array_split(y_shifts, y_shifts.size // 64 + 1):
        coordinates = (corner[0] + shifts[-1], corner[-1] + batch[:, None])[: len(shifts)]
        covariances.append(field.covariance(origin, field.place(functional, space, *coordinates)))
    return np.concatenate(covariances, axis=1).reshape(y_shifts.size, -1)
