"""Pictures of variograms, results and validations. No numerics."""

from typing import TYPE_CHECKING, Any

import xarray as xr

import xkrig
from xkrig.errors import KrigError, choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    obj: xr.DataArray | xr.Dataset,
    model: Any = None,
    *,
    kind: str | None = None,
    variable: str | None = None,
    samples: xr.DataArray | xr.Dataset | None = None,
    ax: Any = None,
) -> "Figure":
    """Draw a variogram, covariogram, cloud, map, model comparison, validation, swath, result or samples.

    Args:
        obj: What to draw. Select one slice of a stack first.
        model: A model to draw over a variogram or covariogram.
        kind: Another view: "surface" of a directional variogram, "correlation" or "covariance" of a
            covariogram, "root" of a cloud.
        variable: Of a result that has several. By default, all.
        samples: Samples whose sites to mark on a result.
        ax: Matplotlib axes to draw in: one, or one for each panel.

    Returns:
        The matplotlib figure.
    """
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise KrigError("Plots need matplotlib. Install it, or the extra xkrig[plot].") from None
    if isinstance(model, str) and model.lstrip().startswith("{"):
        model = xkrig.Model.from_json(model)
    if not isinstance(model, xkrig.Model | xkrig.Coregionalization | None):
        raise KrigError(
            f"model must be one fitted or hand-made model, or its JSON, not a {type(model).__name__}. "
            "For several, draw each with ax=."
        )
    from xkrig.plotting import checks, maps, variograms

    views: dict[Any, dict[str | None, Any]] = {
        "variogram": {None: variograms.curves, "surface": variograms.surface},
        "covariogram": {None: variograms.curves, "covariance": variograms.curves, "correlation": variograms.curves},
        "cloud": {None: variograms.cloud, "root": variograms.cloud},
        "map": {None: variograms.lag_map},
        "comparison": {None: checks.comparison},
        "validation": {None: checks.validation},
        "swath": {None: checks.swaths},
    }
    own = views.get(obj.attrs.get("xkrig_kind"))
    if kind is not None:
        choice("kind, for this object,", kind, [name for name in own or () if name])
    if own is None:
        return maps.fields(obj, variable, samples, ax)
    return own[kind](obj, model=model, kind=kind, ax=ax)
