"""Fit a linear model of coregionalization, with positive semidefinite sill matrices."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import optimize

from xkrig.errors import KrigError, check_choice, check_number, warn
from xkrig.models.base import Model, Nugget, Sum
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.report import Report
from xkrig.variography.fits.binned import resolvable_anisotropy, scales_from_bins
from xkrig.variography.fits.fit_warnings import NO_STRUCTURE, warn_invalid_model
from xkrig.variography.fits.fixed import fixed_in_data_units
from xkrig.variography.fits.free_parameters import Scales, free_parameters, parse_families
from xkrig.variography.fits.least_squares import finite_difference_jacobian
from xkrig.variography.fits.parameter_space import ParameterSpace
from xkrig.variography.fits.starting_values import starting_vectors
from xkrig.variography.stored_variograms import VariogramBins

# The nested families among which an automatic fit chooses.
_CANDIDATES = (["exponential"], ["spherical"], ["spherical", "spherical"], ["spherical", "exponential"])
# Some direct variogram's objective must gain this much over a flat line, which is more than white noise gives.
_MIN_GAIN = 12.0
_NESTING_FACTOR = 0.75  # A second structure must bring the objective down to this share.
# Added to each sill matrix's diagonal, as a share of it, so that even variables that are multiples of
# each other give a system that can be solved.
_RIDGE = 1e-6


class _Solution(NamedTuple):
    """The minimum of a `_CoregionalizationProblem`."""

    problem: "_CoregionalizationProblem"
    objective: float
    vector: np.ndarray  # the structures' free parameters
    sills: np.ndarray  # (term, first, second): the sill matrices of the standardised variables


@dataclasses.dataclass(frozen=True)
class _CoregionalizationProblem:
    """Standardised direct and cross variograms, and the structures whose ranges and sill matrices are to fit them."""

    bins: VariogramBins
    gamma: np.ndarray  # (first, second, bin): the standardised variograms
    weights: np.ndarray  # (first, second, bin): the weight of each squared misfit
    space: ParameterSpace[Sum]  # the structures, with sills of 1
    scales: Scales
    has_nugget: bool
    offset_weights: np.ndarray  # (first, second, bin): the weights for `_remove_offsets`

    def unit_terms(self, vector: np.ndarray) -> tuple[Model, ...]:
        """Any nugget and the structures of a parameter vector, each with a sill of 1."""
        structures = self.space.model(vector).structures
        return (Nugget(1.0), *structures) if self.has_nugget else structures

    def curves(self, vector: np.ndarray) -> np.ndarray:
        """The values (term, first, second, bin) of the `unit_terms` in the bins."""
        values = np.array([self.bins.model_values(term) for term in self.unit_terms(vector)])
        return _remove_offsets(values, self.offset_weights)

    def misfit(self, curves: np.ndarray, sills: np.ndarray) -> np.ndarray:
        """The model less the variograms (first, second, bin), for sill matrices (term, first, second)."""
        return np.einsum("sij,sijb->ijb", sills, curves) - self.gamma

    def goulard_voltz(self, vector: np.ndarray, sweeps: int) -> tuple[float, np.ndarray]:
        """The objective and the sill matrices for fixed structures, by so many sweeps of Goulard and Voltz's method.

        It fits one matrix at a time to what the others leave, and drops its negative eigenvalues.
        """
        curves = self.curves(vector)
        sills = np.zeros(curves.shape[:3])
        misfit = -self.gamma
        for _ in range(sweeps):
            for curve, sill in zip(curves, sills, strict=True):
                # The greatest curvature serves for all entries, so the step is safe where their weights differ.
                step = (self.weights * curve * misfit).sum(axis=2) / (self.weights * curve**2).sum(axis=2).max()
                eigenvalues, eigenvectors = np.linalg.eigh(sill - step)
                change = (eigenvectors * eigenvalues.clip(0)) @ eigenvectors.T - sill
                misfit = misfit + change[..., None] * curve
                sill += change
        return float((self.weights * misfit**2).sum()), sills

    def refine(self, start: np.ndarray) -> _Solution:
        """Minimise over the structures' parameters and the sill matrices together, from the vector `start`.

        The unknowns are that vector and then the matrices' square roots, which keeps the matrices valid.
        """
        eigenvalues, eigenvectors = np.linalg.eigh(self.goulard_voltz(start, 50)[1])
        start_roots = eigenvectors * np.sqrt(eigenvalues.clip(1e-4))[:, None]

        def unpack(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            roots = unknowns[start.size :].reshape(start_roots.shape)
            return unknowns[: start.size], roots, roots @ roots.swapaxes(1, 2)

        def objective_and_gradient(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
            vector, roots, sills = unpack(unknowns)
            curves = self.curves(vector)
            misfit = self.misfit(curves, sills)
            by_misfit = 2 * self.weights * misfit
            by_vector = finite_difference_jacobian(
                lambda trial: np.einsum("ijb,sij,sijb->", by_misfit, sills, self.curves(trial))[None],
                vector,
                self.space.bounds,
            )
            by_roots = 2 * np.einsum("ijb,sijb->sij", by_misfit, curves) @ roots
            return float((self.weights * misfit**2).sum()), np.append(by_vector, by_roots)

        optimum = optimize.minimize(
            objective_and_gradient,
            np.append(start, start_roots),
            jac=True,
            method="L-BFGS-B",
            bounds=[*zip(*self.space.bounds, strict=True), *[(None, None)] * start_roots.size],
            options={"ftol": 1e-13, "gtol": 1e-10, "maxiter": 400, "maxcor": 30},
        )
        vector, _, sills = unpack(optimum.x)
        return _Solution(self, float(optimum.fun), vector, sills)

    def solve(self) -> _Solution:
        """Refine the user's start, or else the best of a grid of starts."""
        if self.space.user_start:
            return self.refine(self.space.vector(self.space.base))
        trials = starting_vectors(self.space, self.scales, 10 if len(self.space.base.structures) < 2 else 6)
        return self.refine(min(trials, key=lambda trial: round(self.goulard_voltz(trial, 15)[0], 10)))


def _remove_offsets(curves: np.ndarray, offset_weights: np.ndarray) -> np.ndarray:
    """Subtract from each pseudo cross variogram its weighted mean. For all other variograms the weights are 0.

    A pseudo cross variogram is the true one plus a constant, which this leaves free.
    """
    return curves - (curves * offset_weights).sum(axis=-1, keepdims=True)


def _direct(matrix: np.ndarray) -> np.ndarray:
    """The direct variograms' part (variable, bin) of an array (first, second, bin)."""
    return np.einsum("iib->ib", matrix)


def fit_coregionalization(
    vario: xr.Dataset, request: Any, method: str, anisotropy: bool | None, fixed: Any, error_variance: Any
) -> Coregionalization:
    """Fit all direct and cross variograms at once. Each variable is scaled first, so units do not matter."""
    check_choice("For several variables, method", method, ("wls", "wls-empirical", "ols"))
    names = vario["first"].values.tolist()
    if set(names) != set(vario["second"].values.tolist()):
        raise KrigError("first and second must list the same variables. Select the same ones along both.")
    vario = vario.sel(second=names)
    bins = VariogramBins.from_dataset(vario)
    fixed = dict(fixed or {})
    if "psill" in fixed or fixed.get("nugget") not in (None, 0):
        raise KrigError(
            'For several variables the sills are matrices, so fixed can hold only {"nugget": 0}, ranges and shapes.'
        )
    direct, counts = _direct(bins.gamma), _direct(bins.pairs)
    levels = (direct * counts).sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
    if not levels.all():
        constant = [name for name, level in zip(names, levels, strict=True) if not level]
        raise KrigError(f"{constant} are constant, or have no pairs in any bin. Leave them out.")
    empty_couples = np.argwhere(~bins.pairs.any(axis=2))
    if unpaired := [(names[first], names[second]) for first, second in empty_couples if first < second]:
        raise KrigError(
            f"{unpaired} have no pair in any bin of their cross variogram. Leave out pseudo=False, raise max_lag, "
            "or write the Coregionalization by hand."
        )
    sill_scales = np.sqrt(np.outer(levels, levels))
    errors = [error_variance.get(name, 0) if hasattr(error_variance, "get") else error_variance or 0 for name in names]
    noise = np.diag([check_number("error_variance", np.nanmean(error), at_least=0) for error in errors])
    gamma = (bins.gamma - noise[..., None]) / sill_scales[..., None]
    # A cross variogram's variance follows the product of the two direct ones.
    relative_direct = np.maximum(np.where(counts > 0, direct / levels[:, None], 1), 0.05)
    weights = (bins.pairs > 0) * 1.0 if method == "ols" else bins.pairs / (relative_direct[:, None] * relative_direct)
    is_pseudo = vario["pseudo"].transpose("first", "second").values[..., None] if "pseudo" in vario.coords else 0
    total_weight = weights.sum()
    offset_weights = is_pseudo * weights / weights.sum(axis=2, keepdims=True)
    gamma = _remove_offsets(gamma, offset_weights)

    if isinstance(request, Coregionalization):
        request = sum((dataclasses.replace(part, psill=1.0) for part, _ in request.structures), Nugget(0))
    free_anisotropy = resolvable_anisotropy(bins, anisotropy, fixed)
    scales = scales_from_bins(bins)
    has_nugget = fixed.get("nugget") is None
    solutions = []
    for candidate in _CANDIDATES if isinstance(request, str) and request == "auto" else [request]:
        # The sills are in the matrices, so the structures have no nugget and sills of 1.
        held = fixed | {"nugget": 0} | ({"psill": 1.0} if parse_families(candidate, bins.unit) else {})
        space = free_parameters(candidate, fixed_in_data_units(candidate, held, bins.unit), free_anisotropy, scales)
        problem = _CoregionalizationProblem(
            bins, gamma, weights / total_weight, space, scales, has_nugget, offset_weights
        )
        solutions.append(problem.solve())
    problem, objective, vector, sills = min(
        solutions, key=lambda fit: fit.objective / _NESTING_FACTOR ** len(fit.problem.space.base.structures)
    )

    curves = problem.curves(vector)
    direct, direct_weights = _direct(gamma), _direct(weights)
    flat = np.average(direct, axis=1, weights=direct_weights, keepdims=True)
    fitted = np.einsum("sii,siib->ib", sills, curves)
    gains = (direct_weights * ((direct - flat) ** 2 - (direct - fitted) ** 2)).sum(axis=1)
    if method != "ols" and gains.max() < _MIN_GAIN:
        warn(NO_STRUCTURE)
    warn_invalid_model(problem.space.model(vector), bins.attributes["dimension"], bins.has_one_north)
    rms = np.sqrt(np.mean(problem.misfit(curves, sills)[bins.pairs > 0] ** 2))
    ridge = _RIDGE * np.eye(len(names)) * np.einsum("sii->si", sills)[:, None].clip(1e-6)
    sills = (sills + sills.swapaxes(1, 2)) / 2 + ridge
    report = Report(
        {"method": method, "objective": objective * total_weight, "rms": float(rms), "bins": bins.cells.shape[1]}
    )
    return Coregionalization(
        names, list(zip(problem.unit_terms(vector), sills * sill_scales, strict=True)), report=report
    )
