"""The mean profile of layered data: a structure that varies with the vertical alone."""

import dataclasses

import numpy as np

from xkrig.models.base import Sum
from xkrig.models.families import Matern
from xkrig.models.structure import along_vertical
from xkrig.variography.fits.fisher_scoring import Fit
from xkrig.variography.fits.free_parameters import free_parameters
from xkrig.variography.fits.likelihood import Likelihood
from xkrig.variography.fits.model_search import ModelSearch
from xkrig.variography.fits.replicates import Replicates

_SAMPLES_PER_KNOT = 8  # The spline of a profile has one knot for so many samples.
_MAX_KNOTS = 24
_MIN_EXPLAINED_SHARE = 0.05  # The share of the variance that a profile must explain, beyond what chance would.


def subtract_mean_profile(groups: list[Replicates]) -> list[Replicates] | None:
    """The groups less a spline of their heights, so that a search sees the rest. None if the spline explains little."""
    detrended = []
    total_squares = residual_squares = 0.0
    for group in groups:
        basis = _spline_basis(group.points[:, -1])
        values, drift = np.hsplit(group.columns, [group.slice_count])
        residuals = values - basis @ np.linalg.lstsq(basis, values)[0]
        total_squares += (values**2).sum()
        # The divisor allows for what the spline would explain by chance.
        residual_squares += (residuals**2).sum() / max(1 - basis.shape[1] / len(residuals), 0.1)
        detrended.append(dataclasses.replace(group, columns=np.hstack([residuals, drift])))
    return detrended if 1e-12 * total_squares < residual_squares < (1 - _MIN_EXPLAINED_SHARE) * total_squares else None


def _spline_basis(heights: np.ndarray) -> np.ndarray:
    """A basis (sample, function) of B-splines in the heights, with knots at their quantiles."""
    from scipy.interpolate import BSpline

    count = int(np.clip(heights.size // _SAMPLES_PER_KNOT, 2, _MAX_KNOTS))
    knots = np.unique(np.quantile(heights, np.linspace(0, 1, count), method="nearest"))
    if knots.size < 2:
        return np.ones((heights.size, 1))
    degree = 3 if np.unique(heights).size > knots.size + 2 else 1
    return BSpline.design_matrix(heights, np.pad(knots, degree, "edge"), degree).toarray()


def add_mean_profile(search: ModelSearch, fit: Fit[Sum], likelihood: Likelihood) -> Fit[Sum]:
    """Turn a fit to the values less their profile into one to the values themselves, whose `likelihood` this is.

    It gets a mean profile as one more structure, if that earns its cost.
    """
    model = fit.model
    scales = likelihood.scales
    thickness = np.ptp(likelihood.sites.box[:, -1])
    profiles = [
        along_vertical(Matern(scales.variance * sill, share * thickness, nu=1.5, unit=scales.unit))
        for share in (0.3, 0.1, 1)
        for sill in (1, 10)
    ]
    starts = [Sum(model.nugget, (*model.structures, profile)) for profile in profiles]
    start = min(starts, key=lambda start: likelihood.errors(start).objective)
    freed = free_parameters(start, None, ["vertical_ratio"], scales, log_sills=True, free_shapes=False).free
    profile_parameters = [parameter for parameter in freed if parameter.addresses[0].part == len(start.structures)]
    space = dataclasses.replace(fit.space, base=start, free=(*fit.space.free, *profile_parameters))
    with_profile = likelihood.maximize(space, space.vector(start), search.tolerance)
    without_profile = likelihood.maximize(fit.space, fit.vector, search.tolerance, 4)
    search = dataclasses.replace(search, likelihood=likelihood)
    return with_profile if search.earns_its_cost(with_profile, without_profile) else without_profile
