"""Pictures that judge a model: comparisons, validations and swaths."""

from typing import Any

import numpy as np
import xarray as xr

from xkrig.plotting.labels import label
from xkrig.plotting.panels import panels

_MOST_POINTS = 20_000


def _quantities(ds: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    if "quantity" in ds.dims:
        return [(str(name), ds.sel(quantity=name)) for name in ds["quantity"].values]
    return [(str(ds["quantity"].item()) if "quantity" in ds.coords else ds.attrs.get("variable", ""), ds)]


def comparison(table: xr.Dataset, *, ax: Any, **_: Any) -> Any:
    """What each family was ranked by, with the invalid ones in grey."""
    figure, axes = panels(ax)
    names = [
        name if valid else f"{name} (invalid here)"
        for name, valid in zip(table["family"].values, table["valid"].values, strict=True)
    ]
    by = table.attrs.get("rank_by", "objective")
    axes[0, 0].barh(names, table[by], color=np.where(table["valid"], "C0", "0.7"))
    axes[0, 0].set(
        xlabel=f"{table.attrs['method']} {by.replace('rms', 'fit: RMS misfit')}", ylim=(len(names) - 0.4, -0.6)
    )
    return figure


def validation(ds: xr.Dataset, *, ax: Any, **_: Any) -> Any:
    """Estimates against observations, the standardised errors against a normal curve, and the PIT histogram.

    Given two axes for each variable, it leaves out the last. So does a validation that was stored without `pit`.
    """
    parts = _quantities(ds.compute())
    columns = 3 if "pit" in ds and (ax is None or np.size(ax) != 2 * len(parts)) else 2
    figure, axes = panels(ax, len(parts), columns, (4.4, 3.8))
    for (name, part), (left, right, *last) in zip(parts, axes, strict=True):
        known = np.flatnonzero(part["residual"].notnull())
        observed, estimate, scores = (part[own].values.ravel()[known] for own in ("observed", "estimate", "zscore"))
        every = known.size // _MOST_POINTS + 1
        left.scatter(observed[::every], estimate[::every], s=9, alpha=0.6, linewidths=0)
        left.axline((observed.mean(),) * 2 if known.size else (0, 0), slope=1, color="0.3", linewidth=0.8)
        title = f"{name}  RMSE {part['rmse']:.3g}, r {part['correlation']:.2f}".strip()
        left.set(xlabel=label(part["observed"], "observed"), ylabel=label(part["estimate"], "estimate"), title=title)
        grid = np.linspace(-5, 5, 201)
        right.hist(scores.clip(-5, 5), np.linspace(-5, 5, 31), density=True)
        right.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="0.3")
        right.set(xlabel="standardised error", ylabel="density", title=f"95% intervals cover {part['coverage']:.1%}")
        for own in last:
            own.hist(part["pit"].values.ravel()[known], np.linspace(0, 1, 21), density=True)
            own.axhline(1, color="0.3")
            own.set(xlabel="probability integral transform (PIT)", ylabel="density", title=f"CRPS {part['crps']:.3g}")
    return figure


def swaths(ds: xr.Dataset, *, ax: Any, **_: Any) -> Any:
    """The means of the samples and of the estimates, strip by strip."""
    parts = _quantities(ds)
    figure, axes = panels(ax, 1, len(parts), (4.4, 3.4))
    for (name, part), own in zip(parts, axes[0], strict=True):
        own.plot(part["swath"], part["observed"], "o--", color="0.3", label="samples")
        own.plot(part["swath"], part["estimate"], "s-", label="estimate")
        own.set(xlabel=label(part["swath"]), ylabel=label(part["estimate"], f"mean {name}"))
    axes[0, 0].legend(frameon=False)
    return figure
