"""The choices of one call, as plain values that tasks can carry; and the system's pieces that follow from them."""

import dataclasses
from collections.abc import Callable

import numpy as np

from xkrig.data.drift import trend
from xkrig.data.samples import Arrays
from xkrig.data.sites import GREATEST_TILT, Sites
from xkrig.errors import KrigError, warn
from xkrig.kernels.covariance import Covariance
from xkrig.kernels.system import Trend
from xkrig.models.arrays import Terms
from xkrig.models.base import Model
from xkrig.prediction.neighborhoods import Ellipse, Neighborhood

# A model of a constant field has no variance. This much stands in, so that its system can be solved.
_VANISHING = 1e-100
NEGATIVE_SQUARED_MEAN = (
    "Biased kriging: the mean square of the values is below the model's sill, so the squared mean would be "
    "negative. It is taken as 0, which is simple kriging. Give mean= if you know it."
)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to predict."""

    names: tuple[str, ...]
    terms: Terms
    neighbors: str | Neighborhood
    outputs: np.ndarray  # (output, variable): the mixes of the variables that are wanted
    degree: int = 0
    known_mean: bool = False  # It has been taken from the values.
    biased: bool = False
    biased_mean: float | None = None
    filter_nugget: bool = False
    duplicates: str = "mean"
    variance: bool = True
    diagnostics: bool = False
    power: float | None = None  # of inverse distance weighting
    refit: Callable[[Sites, Arrays], Model] | None = None
    checked: bool = False  # The call has seen the values, and said what there was to say.
    warned: bool = False  # It has also said that the system is ill-conditioned.

    @property
    def all_noisy(self) -> bool:
        """Whether a filtered nugget makes every sample an observation of its own, repeats too."""
        return self.filter_nugget and len(self.names) == 1 and bool(self.terms.sills[-1].any())

    @property
    def fields(self) -> list[str]:
        """What is computed for each output, as suffixes of its name."""
        return ["", *["variance"] * self.variance, *["samples", "nearest", "flag"] * self.diagnostics]


@dataclasses.dataclass(frozen=True)
class Setting:
    """A model among particular sites."""

    terms: Terms  # of the variables, then of the outputs
    extra_noise: float  # a filtered nugget
    constant: bool
    trend: Trend
    ellipse: Ellipse
    frame: np.ndarray
    grain: float

    @classmethod
    def of(cls, recipe: Recipe, terms: Terms, sites: Sites, covariates: int) -> "Setting":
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
        return cls(terms, extra_noise, constant, columns, ellipse, sites.frame, sites.grain)

    def covariance(self) -> Covariance:
        """The model for the kernels of this process."""
        return self.terms.covariance(self.frame, self.grain)

    def with_squared_mean(self, squared_mean: float) -> "Setting":
        """Biased kriging: the constant's coefficient has mean 0 and this variance."""
        if squared_mean > 0:
            return dataclasses.replace(self, trend=self.trend._replace(precisions=np.array([1 / squared_mean])))
        return dataclasses.replace(self, trend=Trend(self.trend.axes, *(part[:0] for part in self.trend[1:])))


def squared_means(
    recipe: Recipe, terms: Terms, values: np.ndarray, noise: np.ndarray, usable: np.ndarray, *, tell: bool
) -> np.ndarray:
    """Dermanis's mu^2 for each slice: given, or by his equation (21)."""
    if recipe.biased_mean is not None:
        return np.full(len(values), recipe.biased_mean**2)
    counts = usable.sum(axis=1)
    estimates = np.where(usable, values**2 - noise, 0).sum(axis=1) / np.maximum(counts, 1) - terms.sills.sum()
    if tell and ((estimates < 0) & (counts > 0)).any():
        warn(NEGATIVE_SQUARED_MEAN)
    return np.maximum(estimates, 0)


def check_against_sites(terms: Terms, neighbors: str | Neighborhood, sites: Sites) -> None:
    """Warn of a model or search that does not suit these sites."""
    space, structures = sites.space, terms.structures
    turned = [part for part in structures if part.ratio < 1 or part.dip or part.rake]
    if space.geographic and (turned or (getattr(neighbors, "ratio", None) or 1) < 1) and not sites.has_one_north:
        warn(
            f"Local north departs from north at the centre of the sites by {sites.tilts[1]:.0f} degrees (over "
            f"{GREATEST_TILT:.0f}), so the azimuth holds only near the centre. Use an isotropic model, or a projection."
        )
    if space.geographic and space.axes == 3:
        sag = float(np.linalg.norm(sites.box[0])) * (1 - np.cos(np.radians(sites.tilts[2])))
        if any(part.vertical_ratio != 1 and sag > 0.1 * part.range * part.vertical_ratio for part in structures):
            warn(
                f"The globe curves {sag:,.0f} m below the level at the centre of the sites, which distorts so short a "
                "vertical range. Project the coordinates, or leave out vertical= to treat each level on its own."
            )
    longest = terms.longest
    lengths = {
        "model's range": longest and longest.practical_range,
        "search radius": getattr(neighbors, "radius", None),
    }
    even_spacing = sites.extent / max(sites.points.shape[1], 1) ** (1 / space.axes)  # Spares a search, mostly.
    for name, length in lengths.items():
        if length and length < 0.2 * even_spacing and length < 0.1 * sites.spacing:
            unit = f" {space.unit}" if space.unit else ""
            warn(
                f"The {name}, {length:g}{unit}, is far below the spacing of the samples, {sites.spacing:g}{unit}. "
                + (
                    "With longitude and latitude, distances are in metres, not degrees."
                    if space.geographic
                    else "Check its unit."
                )
            )


def check_against_space(terms: Terms, sites_axes: int) -> None:
    """Refuse anisotropy that the data have no axes for."""
    for part in terms.structures:
        if (sites_axes < 3 and (part.dip or part.rake)) or (sites_axes == 1 and part.ratio < 1):
            raise KrigError(
                f"{part!r} is anisotropic in more dimensions than the {sites_axes}-D data have. "
                "Drop that from the model, or mark the other axes with .krig.locate(...)."
            )
