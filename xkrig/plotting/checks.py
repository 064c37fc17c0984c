"""Pictures that judge a model: comparisons, validations and swaths."""

from typing import Any

import numpy as np
import xarray as xr

from xkrig.plotting.labels import label
from xkrig.plotting.panels import panels

_MAX_POINTS = 20_000  # A scatter plot with more points is thinned.


def _split_by_variable(ds: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """Split a validation or a swath into the name and the Dataset of each variable."""
    if "quantity" in ds.dims:
        return [(str(name), ds.sel(quantity=name)) for name in ds["quantity"].values]
    return [(str(ds["quantity"].item()) if "quantity" in ds.coords else ds.attrs.get("variable", ""), ds)]


def draw_comparison(table: xr.Dataset, *, ax: Any, **_: Any) -> Any:
    """Draw a bar for each family of a comparison, of the score that ranked it. Invalid families are grey."""
    figure, axes = panels(ax)
    names = [
        name if valid else f"{name} (invalid here)"
        for name, valid in zip(table["family"].values, table["valid"].values, strict=True)
    ]
    criterion = table.attrs.get("rank_by", "objective")
    axes[0, 0].barh(names, table[criterion], color=np.where(table["valid"], "C0", "0.7"))
    axes[0, 0].set(
        xlabel=f"{table.attrs['method']} {criterion.replace('rms', 'fit: RMS misfit')}", ylim=(len(names) - 0.4, -0.6)
    )
    return figure


def draw_validation(ds: xr.Dataset, *, ax: Any, **_: Any) -> Any:
    """Draw estimates against observations, the standardised errors against a normal curve, and the PIT histogram.

    The PIT is left out if `ax` has only two axes for each variable, or if the validation was stored without `pit`.
    """
    parts = _split_by_variable(ds.compute())
    columns = 3 if "pit" in ds and (ax is None or np.size(ax) != 2 * len(parts)) else 2
    figure, axes = panels(ax, len(parts), columns, (4.4, 3.8))
    for (name, part), (scatter_ax, zscore_ax, *pit_axes) in zip(parts, axes, strict=True):
        valid = np.flatnonzero(part["residual"].notnull())
        observed, estimate, scores = (part[key].values.ravel()[valid] for key in ("observed", "estimate", "zscore"))
        stride = valid.size // _MAX_POINTS + 1
        scatter_ax.scatter(observed[::stride], estimate[::stride], s=9, alpha=0.6, linewidths=0)
        scatter_ax.axline((observed.mean(),) * 2 if valid.size else (0, 0), slope=1, color="0.3", linewidth=0.8)
        title = f"{name}  RMSE {part['rmse']:.3g}, r {part['correlation']:.2f}".strip()
        scatter_ax.set(
            xlabel=label(part["observed"], "observed"), ylabel=label(part["estimate"], "estimate"), title=title
        )
        grid = np.linspace(-5, 5, 201)
        zscore_ax.hist(scores.clip(-5, 5), np.linspace(-5, 5, 31), density=True)
        zscore_ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="0.3")
        zscore_ax.set(
            xlabel="standardised error", ylabel="density", title=f"95% intervals cover {part['coverage']:.1%}"
        )
        for pit_ax in pit_axes:
            pit_ax.hist(part["pit"].values.ravel()[valid], np.linspace(0, 1, 21), density=True)
            pit_ax.axhline(1, color="0.3")
            pit_ax.set(
                xlabel="probability integral transform (PIT)", ylabel="density", title=f"CRPS {part['crps']:.3g}"
            )
    return figure


def draw_swaths(ds: xr.Dataset, *, ax: Any, **_: Any) -> Any:
    """Draw the means of the samples and of the estimates, strip by strip."""
    parts = _split_by_variable(ds)
    figure, axes = panels(ax, 1, len(parts), (4.4, 3.4))
    for (name, part), panel in zip(parts, axes[0], strict=True):
        panel.plot(part["swath"], part["observed"], "o--", color="0.3", label="samples")
        panel.plot(part["swath"], part["estimate"], "s-", label="estimate")
        panel.set(xlabel=label(part["swath"]), ylabel=label(part["estimate"], f"mean {name}"))
    axes[0, 0].legend(frameon=False)
    return figure
