"""Pictures of variograms, results and validations. No numerics."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xkrig.aliases import RegionsLike
from xkrig.errors import KrigError, check_choice, optional_import, warn
from xkrig.models.base import Model, is_model_json, marginal_of
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.degree_variances import DegreeVariances
from xkrig.status import with_status
from xkrig.variography.stored_variograms import is_variogram, recorded_transform

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@with_status
def plot(
    obj: xr.DataArray | xr.Dataset,
    model: Model | Coregionalization | DegreeVariances | str | None = None,
    *,
    kind: str | None = None,
    variable: str | None = None,
    samples: xr.DataArray | xr.Dataset | None = None,
    regions: "RegionsLike | None" = None,
    ax: "Axes | Sequence[Axes] | np.ndarray | None" = None,
) -> "Figure":
    """Draw a variogram, covariogram, cloud, map, model comparison, validation, swath, result or samples.

    Each object says what it is in its attributes, which picks the picture. The views are those of Al-Abdalla's
    workflow.

    Args:
        obj: What to draw. Select one slice of a stack first. Of several realizations, the first six are drawn.
        model: A model to draw over a variogram or covariogram.
        kind: Another view: "surface" of a directional variogram, "correlation" or "covariance" of a
            covariogram, "root" of a cloud.
        variable: Of a result that has several. By default all, each with any quantiles and probabilities.
        samples: Samples whose sites to mark on a result.
        regions: Those that a result of `region_mean` was made from, to draw their shapes and not only their centres.
        ax: Matplotlib axes to draw in: one, or one for each panel.

    Returns:
        The matplotlib figure.

    Examples:
        >>> import xarray as xr, xkrig
        >>> z = xr.DataArray([0.0, 1.0, 3.0, 6.0], {"x": [0.0, 1.0, 2.0, 3.0]}, name="z")
        >>> figure = z.krig.variogram([0, 1.5, 2.5]).krig.plot(xkrig.Power(2, 1, exponent=1.9))
        >>> figure.axes[0].get_ylabel()
        'semivariance'
    """
    with optional_import("Plots need matplotlib", "plot"):
        import matplotlib  # noqa: F401
    if isinstance(model, str) and is_model_json(model):
        model = Model.from_json(model)
    if not isinstance(model, Model | Coregionalization | DegreeVariances | None):
        raise KrigError(
            f"model must be one fitted or hand-made model, or its JSON, not a {type(model).__name__}. "
            "For several, draw each with ax=."
        )
    if is_variogram(obj) and model is not None and marginal_of(model).transform != recorded_transform(obj):
        warn(
            f"The model is of values under the transform {marginal_of(model).transform!r}, and the variogram of those "
            f"under {recorded_transform(obj)!r}. Compute the variogram with transform=model.transform."
        )
    from xkrig.plotting import checks, labels, maps, variograms

    # The function that draws each type of object, for each value of `kind`.
    views: dict[object, dict[str | None, Callable[..., Figure]]] = {
        "variogram": {None: variograms.draw_curves, "surface": variograms.draw_surface},
        "covariogram": {
            None: variograms.draw_curves,
            "covariance": variograms.draw_curves,
            "correlation": variograms.draw_curves,
        },
        "cloud": {None: variograms.draw_cloud, "root": variograms.draw_cloud},
        "map": {None: variograms.draw_lag_map},
        "comparison": {None: checks.draw_comparison},
        "validation": {None: checks.draw_validation},
        "swath": {None: checks.draw_swaths},
    }
    object_views = views.get(obj.attrs.get("xkrig_kind"))
    if kind is not None:
        check_choice("kind, for this object,", kind, [name for name in object_views or () if name])
    user_axes = np.array([] if ax is None else ax, dtype=object).ravel()
    user_texts = labels.texts_of(user_axes[0].figure.axes if len(user_axes) else [])  # These stay as they are.
    if object_views is None:
        figure = maps.draw_maps(obj, variable, samples, regions, ax)
    else:
        figure = object_views[kind](obj, model=model, kind=kind, ax=ax)
    labels.fit_texts(figure.axes, user_texts)
    labels.fit_ticks(user_axes if len(user_axes) else figure.axes)
    return figure
