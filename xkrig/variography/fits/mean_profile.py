"""The mean profile of layered data: a structure that varies with the vertical alone."""

import dataclasses

import numpy as np

from xkrig.models.base import Sum
from xkrig.models.families import Matern
from xkrig.models.structure import along_vertical
from xkrig.variography.fits.free_parameters import free_parameters
from xkrig.variography.fits.likelihood import Likelihood
from xkrig.variography.fits.model_search import ModelSearch
from xkrig.variography.fits.replicates import Replicates
from xkrig.variography.fits.scoring import Fit

_MOST_KNOTS, _SAMPLES_FOR_A_KNOT = 24, 8
_WORTHWHILE = 0.05  # The share of the variance that a profile must explain, beyond what chance would.


def without_profile(groups: list[Replicates]) -> list[Replicates] | None:
    """The values less a smooth curve of their heights, so that a search sees the rest. None if that changes little."""
    changed, before, after = [], 0.0, 0.0
    for group in groups:
        basis, values = _splines(group.points[:, -1]), group.columns[:, : group.slices]
        left = values - basis @ np.linalg.lstsq(basis, values)[0]
        before, after = before + (values**2).sum(), after + (left**2).sum() / max(1 - basis.shape[1] / len(left), 0.1)
        changed.append(dataclasses.replace(group, columns=np.hstack([left, group.columns[:, group.slices :]])))
    return changed if 1e-12 * before < after < (1 - _WORTHWHILE) * before else None


def _splines(heights: np.ndarray) -> np.ndarray:
    from scipy.interpolate import BSpline

    count = int(np.clip(heights.size // _SAMPLES_FOR_A_KNOT, 2, _MOST_KNOTS))
    knots = np.unique(np.quantile(heights, np.linspace(0, 1, count), method="nearest"))
    if knots.size < 2:
        return np.ones((heights.size, 1))
    degree = 3 if np.unique(heights).size > knots.size + 2 else 1
    return BSpline.design_matrix(heights, np.pad(knots, degree, "edge"), degree).toarray()


def with_profile(search: ModelSearch, fit: Fit[Sum], likelihood: Likelihood) -> Fit[Sum]:
    """Turn a fit to the values less their profile into one to the values themselves, whose `likelihood` this is.

    It gets a mean profile as one more structure, if that earns its cost.
    """
    model, scales, thickness = fit.model, likelihood.scales, np.ptp(likelihood.sites.box[:, -1])
    profiles = [
        along_vertical(Matern(scales.variance * sill, share * thickness, nu=1.5, unit=scales.unit))
        for share in (0.3, 0.1, 1)
        for sill in (1, 10)
    ]
    starts = [Sum(model.nugget, (*model.structures, profile)) for profile in profiles]
    start = min(starts, key=lambda start: likelihood.errors(start).objective)
    freed = free_parameters(start, None, ["vertical_ratio"], scales, log_sills=True, free_shapes=False).free
    of_profile = [parameter for parameter in freed if parameter.addresses[0].part == len(start.structures)]
    space = dataclasses.replace(fit.space, base=start, free=(*fit.space.free, *of_profile))
    layered = likelihood.maximise(space, space.vector(start), search.tolerance)
    plain = likelihood.maximise(fit.space, fit.vector, search.tolerance, 4)
    return layered if dataclasses.replace(search, likelihood=likelihood).earns_its_cost(layered, plain) else plain
