"""Warnings of a model or a search that does not suit the sites."""

from xkrig.errors import warn
from xkrig.geometry.sites import MAX_TILT, Sites
from xkrig.models.terms import Terms
from xkrig.prediction.solvers.neighborhoods import Neighborhood


def warn_of_unsuited_sites(terms: Terms | None, neighbors: str | Neighborhood, sites: Sites) -> None:
    """Warn of anisotropy over too much of the globe, and of a range or radius far below the spacing of the sites."""
    space, structures = sites.space, terms.spatial_structures if terms else ()
    anisotropic = [structure for structure in structures if structure.ratio < 1 or structure.dip or structure.rake]
    if space.geographic and (anisotropic or (getattr(neighbors, "ratio", None) or 1) < 1):
        warn_of_turning_north(sites)
    longest = terms and terms.longest_structure
    lengths = {
        "model's range": longest and longest.practical_range,
        "search radius": getattr(neighbors, "radius", None),
    }
    sites = sites.horizontal  # Ranges are horizontal.
    for name, length in lengths.items():
        if length and length < 0.2 * even_spacing(sites) and length < 0.1 * sites.spacing:
            unit = f" {space.unit}" if space.unit else ""
            warn(
                f"The {name}, {length:g}{unit}, is far below the spacing of the samples, {sites.spacing:g}{unit}. "
                + (
                    "With longitude and latitude, distances are in metres, not degrees."
                    if space.geographic
                    else "Check its unit."
                )
            )


def warn_of_turning_north(sites: Sites) -> None:
    """Warn of sites on the globe that are too far apart for one azimuth."""
    if not sites.has_one_north:
        warn(
            f"Local north departs from north at the centre of the sites by {sites.tilts[1]:.0f} degrees (over "
            f"{MAX_TILT:.0f}), so the azimuth holds only near the centre. Use an isotropic model, or a projection."
        )


def even_spacing(sites: Sites) -> float:
    """The spacing that these sites would have if they were spread evenly. Unlike the true one, it needs no search."""
    return sites.extent / max(sites.points.shape[1], 1) ** (1 / sites.space.axes)
