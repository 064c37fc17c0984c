"""The choices of one call, as plain values that tasks can carry; and the system's pieces that follow from them."""

import dataclasses
from collections.abc import Callable

import numpy as np

from xkrig.data.inputs.arrays import Arrays
from xkrig.errors import KrigError, warn
from xkrig.geometry.sites import GREATEST_TILT, Sites
from xkrig.models.base import Model
from xkrig.models.terms import Terms
from xkrig.prediction.solvers.neighborhoods import Neighborhood


@dataclasses.dataclass(frozen=True)
class Plan:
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
