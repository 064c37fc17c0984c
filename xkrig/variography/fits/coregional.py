"""Fit a linear model of coregionalization, with positive semidefinite sill matrices."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize

from xkrig.errors import KrigError, check_choice, check_number, warn
from xkrig.models.base import Nugget, Sum
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.report import Report
from xkrig.variography.fits.binned import resolvable_anisotropy, scales_of
from xkrig.variography.fits.fit_warnings import NO_STRUCTURE, warn_of_invalid_model
from xkrig.variography.fits.fixed import fixed_in_data_units
from xkrig.variography.fits.free_parameters import Scales, free_parameters, read_families
from xkrig.variography.fits.least_squares import slopes
from xkrig.variography.fits.parameter_space import ParameterSpace
from xkrig.variography.fits.starting_values import starting_vectors
from xkrig.variography.stored import VariogramBins

_CANDIDATES = (["exponential"], ["spherical"], ["spherical", "spherical"], ["spherical", "exponential"])
_LEAST_GAIN = 12.0  # Of some direct variogram's objective over a flat line: more than white noise gives.
_WORTH_NESTING = 0.75  # A second structure must bring the objective down to this share.
# Added to each sill matrix's diagonal, as a share of it, so that even variables that are multiples of
# each other give a system that can be solved.
_RIDGE = 1e-6


@dataclasses.dataclass(frozen=True)
class _Problem:
    """Standardised variograms (first, second, bin), their weights, and the open shapes."""

    table: VariogramBins
    gamma: np.ndarray
    weights: np.ndarray
    space: ParameterSpace[Sum]
    scales: Scales
    nugget: bool
    levelling: np.ndarray  # as in `_levelled`

    def parts(self, vector: np.ndarray) -> list[Any]:
        return [Nugget(1.0)] * self.nugget + list(self.space.model(vector).structures)

    def shapes(self, vector: np.ndarray) -> np.ndarray:
        return _levelled(np.array([self.table.modelled(part) for part in self.parts(vector)]), self.levelling)

    def misfit(self, shapes: np.ndarray, sills: np.ndarray) -> np.ndarray:
        return np.einsum("sij,sijb->ijb", sills, shapes) - self.gamma

    def goulard_voltz(self, vector: np.ndarray, sweeps: int) -> tuple[float, np.ndarray]:
        """Fit one matrix at a time to what the others leave, and drop its negative eigenvalues."""
        shapes = self.shapes(vector)
        sills, misfit = np.zeros(shapes.shape[:3]), -self.gamma
        for _ in range(sweeps):
            for shape, sill in zip(shapes, sills, strict=True):
                # The greatest curvature serves for all entries, so the step is safe where their weights differ.
                step = (self.weights * shape * misfit).sum(axis=2) / (self.weights * shape**2).sum(axis=2).max()
                strengths, axes = np.linalg.eigh(sill - step)
                change = (axes * strengths.clip(0)) @ axes.T - sill
                misfit, sill[:] = misfit + change[..., None] * shape, sill + change
        return float((self.weights * misfit**2).sum()), sills

    def polish(self, vector: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Move the shapes and the matrices' square roots together, which keeps the matrices valid."""
        strengths, axes = np.linalg.eigh(self.goulard_voltz(vector, 50)[1])
        roots, size = axes * np.sqrt(strengths.clip(1e-4))[:, None], vector.size

        def objective(both: np.ndarray) -> tuple[float, np.ndarray]:
            factors = both[size:].reshape(roots.shape)
            sills, shapes = factors @ factors.swapaxes(1, 2), self.shapes(both[:size])
            misfit = self.misfit(shapes, sills)
            pull = 2 * self.weights * misfit
            of_shapes = slopes(
                lambda v: np.einsum("ijb,sij,sijb->", pull, sills, self.shapes(v))[None], both[:size], self.space.bounds
            )
            return float((self.weights * misfit**2).sum()), np.append(
                of_shapes, 2 * np.einsum("ijb,sijb->sij", pull, shapes) @ factors
            )

        bounds = [*zip(*self.space.bounds, strict=True), *[(None, None)] * roots.size]
        found = optimize.minimize(
            objective,
            np.append(vector, roots),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"ftol": 1e-13, "gtol": 1e-10, "maxiter": 400, "maxcor": 30},
        )
        factors = found.x[size:].reshape(roots.shape)
        return float(found.fun), found.x[:size], factors @ factors.swapaxes(1, 2)

    def solve(self) -> tuple[float, np.ndarray, np.ndarray]:
        if self.space.user_start:
            return self.polish(self.space.vector(self.space.base))
        trials = starting_vectors(self.space, self.scales, 10 if len(self.space.base.structures) < 2 else 6)
        return self.polish(min(trials, key=lambda trial: round(self.goulard_voltz(trial, 15)[0], 10)))


def _levelled(curves: np.ndarray, levelling: np.ndarray) -> np.ndarray:
    """Curves less a weighted mean. A pseudo cross variogram is the true one plus a constant, which is left free."""
    return curves - (curves * levelling).sum(axis=-1, keepdims=True)


def fit_coregionalization(
    vario: xr.Dataset, request: Any, method: str, anisotropy: bool | None, fixed: Any, error_variance: Any
) -> Coregionalization:
    """Fit all direct and cross variograms at once. Each variable is scaled first, so units do not matter."""
    check_choice("For several variables, method", method, ("wls", "wls-empirical", "ols"))
    names = vario["first"].values.tolist()
    if set(names) != set(vario["second"].values.tolist()):
        raise KrigError("first and second must list the same variables. Select the same ones along both.")
    vario = vario.sel(second=names)
    table, fixed = VariogramBins.of(vario), dict(fixed or {})
    if "psill" in fixed or fixed.get("nugget") not in (None, 0):
        raise KrigError(
            'For several variables the sills are matrices, so fixed can hold only {"nugget": 0}, ranges and shapes.'
        )
    direct, counts = np.einsum("iib->ib", table.gamma), np.einsum("iib->ib", table.pairs)
    levels = (direct * counts).sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
    if not levels.all():
        raise KrigError(
            f"{[n for n, level in zip(names, levels, strict=True) if not level]} are constant, or have no pairs in "
            "any bin. Leave them out."
        )
    if apart := [(names[a], names[b]) for a, b in zip(*np.nonzero(~table.pairs.any(axis=2)), strict=True) if a < b]:
        raise KrigError(
            f"{apart} have no pair in any bin of their cross variogram. Leave out pseudo=False, raise max_lag, "
            "or write the Coregionalization by hand."
        )
    scale = np.sqrt(np.outer(levels, levels))
    errors = [error_variance.get(name, 0) if hasattr(error_variance, "get") else error_variance or 0 for name in names]
    noise = np.diag([check_number("error_variance", np.nanmean(error), at_least=0) for error in errors])
    gamma = (table.gamma - noise[..., None]) / scale[..., None]
    # A cross variogram's variance follows the product of the two direct ones.
    relative = np.maximum(np.where(counts > 0, direct / levels[:, None], 1), 0.05)
    weights = (table.pairs > 0) * 1.0 if method == "ols" else table.pairs / (relative[:, None] * relative)
    pseudo = vario["pseudo"].transpose("first", "second").values[..., None] if "pseudo" in vario.coords else 0
    total, levelling = weights.sum(), pseudo * weights / weights.sum(axis=2, keepdims=True)
    gamma = _levelled(gamma, levelling)

    if isinstance(request, Coregionalization):
        request = sum((dataclasses.replace(part, psill=1.0) for part, _ in request.structures), Nugget(0))
    fits, geometry, scales = [], resolvable_anisotropy(table, anisotropy, fixed), scales_of(table)
    for option in _CANDIDATES if isinstance(request, str) and request == "auto" else [request]:
        held = fixed | {"nugget": 0} | ({"psill": 1.0} if read_families(option, table.unit) else {})
        space = free_parameters(option, fixed_in_data_units(option, held, table.unit), geometry, scales)
        problem = _Problem(table, gamma, weights / total, space, scales, fixed.get("nugget") is None, levelling)
        fits.append((problem, *problem.solve()))
    problem, objective, vector, sills = min(
        fits, key=lambda fit: fit[1] / _WORTH_NESTING ** len(fit[0].space.base.structures)
    )
    shapes, own = problem.shapes(vector), np.einsum("iib->ib", weights)
    direct = np.einsum("iib->ib", gamma)
    flat, curves = np.average(direct, 1, own, keepdims=True), np.einsum("sii,siib->ib", sills, shapes)
    if method != "ols" and (own * ((direct - flat) ** 2 - (direct - curves) ** 2)).sum(axis=1).max() < _LEAST_GAIN:
        warn(NO_STRUCTURE)
    warn_of_invalid_model(problem.space.model(vector), table.attributes["dimension"], table.has_one_north)
    rms = np.sqrt(np.mean(problem.misfit(shapes, sills)[table.pairs > 0] ** 2))
    sills = (sills + sills.swapaxes(1, 2)) / 2 + _RIDGE * np.eye(len(names)) * np.einsum("sii->si", sills)[
        :, None
    ].clip(1e-6)
    report = Report({"method": method, "objective": objective * total, "rms": float(rms), "bins": table.cells.shape[1]})
    return Coregionalization(names, list(zip(problem.parts(vector), sills * scale, strict=True)), report=report)
