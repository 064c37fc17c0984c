"""Results and samples along one axis."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xkrig.data.cf.coordinates import find_layout
from xkrig.models.marginal import Marginal, parse_limits
from xkrig.plotting.labels import date_of, label
from xkrig.plotting.layers import Layer, layers_of
from xkrig.plotting.panels import panels


def draw_profiles(ds: xr.Dataset, names: list[Hashable], axis: Hashable, samples: Any, ax: Any) -> Any:
    """Draw a panel for each variable, with its uncertainty and any quantiles, and one more for any probabilities."""
    ds = ds.sortby(axis)
    x = ds[axis]
    figure, axes = panels(ax, sum(1 + (f"{name}_exceedance" in ds) for name in names), 1, (7.5, 3.2))
    free_panels = iter(axes[:, 0])
    for name in names:
        panel = next(free_panels)
        first, *others = layers_of(ds, name)
        panel.plot(x, first.field, label=first.title or ("estimate" if others else None))
        if f"{name}_variance" in ds:
            _draw_band(panel, x, ds[name], others.pop(0).field)
        observed = samples.get(name) if isinstance(samples, xr.Dataset) else samples
        if observed is not None:
            panel.plot(observed[find_layout(observed).names[0]], observed, ".", color="0.3", markersize=3)
        probabilities = [layer for layer in others if layer.field.name == f"{name}_exceedance"]
        _draw_lines(panel, x, others[: len(others) - len(probabilities)], label(first.field))
        if probabilities:
            _draw_lines(next(free_panels), x, probabilities, "probability")
    if date := date_of(ds[names]):
        axes[0, 0].set_title(date)
    return figure


def _draw_band(ax: Axes, x: xr.DataArray, estimate: xr.DataArray, deviation: xr.DataArray) -> None:
    """Shade the 95% interval around the estimate.

    Under a transform or limits the mean and the variance give no interval, so one standard deviation is shaded.
    """
    options = json.loads(estimate.attrs.get("xkrig_options", "{}"))
    normal = not (options.get("transform") or options.get("limits"))
    margin, text = (1.96 * deviation, "95% interval") if normal else (deviation, "± standard deviation")
    low, high = Marginal(limits=parse_limits(options.get("limits"))).ends
    edges = (np.clip(edge.values, low, high) for edge in (estimate - margin, estimate + margin))
    ax.fill_between(x, *edges, alpha=0.25, linewidth=0, label=text)


def _draw_lines(ax: Axes, x: xr.DataArray, layers: list[Layer], y_label: str) -> None:
    """Draw a line for each layer, and label the panel."""
    for layer in layers:
        ax.plot(x, layer.field, linewidth=0.9, label=layer.title.replace("$", r"\$"))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    ax.set(xlabel=label(x, str(x.name)), ylabel=y_label)
