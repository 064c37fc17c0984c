"""The pieces of a kriging system that follow from the model and the sites."""

import dataclasses

import numpy as np

from xkrig.errors import warn
from xkrig.geometry.sites import Sites
from xkrig.geometry.trends import trend
from xkrig.kernels.covariance import Covariance
from xkrig.kernels.system import SamplePoints, TargetPoints, Trend
from xkrig.models.terms import Terms
from xkrig.prediction.solvers.neighborhoods import Ellipse
from xkrig.prediction.stages.plan import Plan

# A model of a constant field has no variance. This much stands in, so that its system can be solved.
_VANISHING = 1e-100


NEGATIVE_SQUARED_MEAN = (
    "Biased kriging: the mean square of the values is below the model's sill, so the squared mean would be "
    "negative. It is taken as 0, which is simple kriging. Give mean= if you know it."
)


@dataclasses.dataclass(frozen=True)
class SystemSpec:
    """A model among particular sites."""

    terms: Terms  # of the variables, then of the outputs
    extra_noise: float  # a filtered nugget
    constant: bool
    trend: Trend
    ellipse: Ellipse
    frame: np.ndarray
    grain: float

    @classmethod
    def of(cls, recipe: Plan, terms: Terms, sites: Sites, covariates: int) -> "SystemSpec":
        """Put `terms` among `sites`."""
        variables = recipe.outputs.shape[1]
        mixes = np.vstack([np.eye(variables), recipe.outputs])
        constant, extra_noise = not terms.sills.any(), 0.0
        if constant:
            terms = Terms((), _VANISHING * np.eye(variables)[None])
        elif recipe.filter_nugget and variables == 1:
            terms, extra_noise = terms.without_nugget(), float(terms.sills[-1, 0, 0])
        terms = terms.mixed(mixes)
        if recipe.filter_nugget:  # The samples' nuggets stay correlated with each other, but not with the targets.
            terms.sills[-1, variables:] = terms.sills[-1, :, variables:] = 0
        columns = trend(sites, recipe.degree, covariates, variables, constant=not recipe.known_mean)
        columns = columns._replace(amounts=columns.amounts @ mixes.T)
        ellipse = Ellipse.of(recipe.neighbors, terms.longest, sites)
        return cls(terms, extra_noise, constant, columns, ellipse, sites.local_axes, sites.grain)

    def covariance(self) -> Covariance:
        """The model for the kernels of this process."""
        return self.terms.covariance(self.frame, self.grain)

    def with_squared_mean(self, squared_mean: float) -> "SystemSpec":
        """Biased kriging: the constant's coefficient has mean 0 and this variance."""
        if squared_mean > 0:
            return dataclasses.replace(self, trend=self.trend._replace(precisions=np.array([1 / squared_mean])))
        return dataclasses.replace(self, trend=Trend(self.trend.axes, *(part[:0] for part in self.trend[1:])))


def squared_means(
    recipe: Plan, terms: Terms, values: np.ndarray, noise: np.ndarray, usable: np.ndarray, *, tell: bool
) -> np.ndarray:
    """Dermanis's mu^2 for each slice: given, or by his equation (21)."""
    if recipe.biased_mean is not None:
        return np.full(len(values), recipe.biased_mean**2)
    counts = usable.sum(axis=1)
    estimates = np.where(usable, values**2 - noise, 0).sum(axis=1) / np.maximum(counts, 1) - terms.sills.sum()
    if tell and ((estimates < 0) & (counts > 0)).any():
        warn(NEGATIVE_SQUARED_MEAN)
    return np.maximum(estimates, 0)


def own_places(known: SamplePoints, labels: np.ndarray, variables: int) -> TargetPoints:
    return TargetPoints(known.points, known.kinds + variables, known.covariates, np.empty((0, 3, labels.size)), labels)


def variable_count(setting: SystemSpec) -> int:
    return setting.terms.sills.shape[1] // 2  # Validation asks for each variable once.
