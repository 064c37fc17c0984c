"""The mean profile of layered data: a structure that varies with the vertical alone."""

import dataclasses

import numpy as np

from xkrig.models.base import LEVEL_RANGE, Sum
from xkrig.models.families import Matern
from xkrig.variography.fits.likelihood import Fit, Likelihood
from xkrig.variography.fits.model_search import ModelSearch
from xkrig.variography.fits.replicates import Replicates
from xkrig.variography.fits.unknowns import Unknowns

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


def with_profile(search: ModelSearch, fit: Fit, likelihood: Likelihood) -> Fit:
    """A fit to the values less their profile, as one to the values themselves, whose `likelihood` this is."""
    model, thickness = fit.model, np.ptp(likelihood.sites.box[:, -1])
    whole = dataclasses.replace(search, likelihood=likelihood)
    profiles = [
        Matern(
            likelihood.scales.variance * sill,
            LEVEL_RANGE,
            nu=1.5,
            vertical_ratio=share * thickness / LEVEL_RANGE,
            unit=likelihood.scales.unit,
        )
        for share in (0.3, 0.1, 1)
        for sill in (1, 10)
    ]
    models = [Sum(model.nugget, (*model.structures, profile)) for profile in profiles]
    start = min(models, key=lambda own: likelihood.errors(own).objective)
    opened = Unknowns.of(
        Sum(0.0, start.structures[-1:]), {"nugget": 0, "nu": 1.5}, ["vertical_ratio"], likelihood.scales, log_sills=True
    )
    own = tuple(slot._replace(structures=(len(model.structures),)) for slot in opened.slots)
    unknowns = dataclasses.replace(fit.unknowns, base=start, slots=(*fit.unknowns.slots, *own))
    layered = likelihood.maximise(unknowns, unknowns.vector(start), search.tolerance)
    return whole.worthier(likelihood.maximise(fit.unknowns, fit.vector, search.tolerance, 4), layered)
