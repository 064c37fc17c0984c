"""Pictures of variograms, covariograms, variogram clouds and variogram maps."""

from typing import Any

import numpy as np
import xarray as xr

from xkrig.errors import KrigError
from xkrig.models.base import Model
from xkrig.plotting.labels import label
from xkrig.plotting.model_curves import model_curve
from xkrig.plotting.panels import one_slice, panels

# Units for time lags, longest first: how many of each make a day, and its name.
_TIME_UNITS = ((1 / 365.2422, "year"), (1, "day"), (24, "h"), (1440, "min"), (86_400, "s"))


def draw_curves(vario: xr.Dataset, *, model: Any, kind: str | None, ax: Any) -> Any:
    """Draw a variogram or covariogram by lag and direction, with any model. Several variables make a panel matrix."""
    several = "first" in vario.dims and "second" in vario.dims
    name = kind or ("gamma" if "gamma" in vario else "correlation" if several else "covariance")
    if "time_lag" in vario.dims:
        return _draw_space_time(one_slice(vario, vario[name].dims, ("time_lag", "direction", "lag")), model, ax)
    vario = one_slice(
        vario, vario[name].dims, ("first", "second", "direction", "lag") if several else ("direction", "lag")
    )
    if not several or vario.sizes["first"] * vario.sizes["second"] == 1:
        vario = vario.squeeze([dim for dim in ("first", "second") if dim in vario.dims])
        if ax is None:
            figure, axes = panels(None, 2, 1, (6.4, 2.5), sharex=True, height_ratios=[4, 1])
            _draw_pair_counts(axes[1, 0], vario)
        else:
            figure, axes = panels(ax)
        _draw_panel(axes[0, 0], vario, name, model)
        axes[0, 0].set(ylabel=label(vario[name]), title=_title(vario))
        axes[-1, 0].set_xlabel(label(vario["distance"], "distance"))
    else:
        figure, axes = panels(
            ax, vario.sizes["first"], vario.sizes["second"], (3.1, 2.3), sharex=True, sharey=name == "correlation"
        )
        for (row, column), panel in np.ndenumerate(axes):
            part = vario.isel(first=row, second=column)
            _draw_panel(panel, part, name, model)
            panel.set_title(_title(part), fontsize="medium")
            panel.set(
                xlabel=label(vario["distance"], "distance") if row == len(axes) - 1 else "",
                ylabel=label(vario[name]) if column == 0 else "",
            )
    if "direction" in vario.coords:
        axes[0, 0].legend(title="azimuth, dip" if "dip" in vario.coords else "azimuth", fontsize="small", frameon=False)
    return figure


def _draw_space_time(vario: xr.Dataset, model: Any, ax: Any) -> Any:
    """Draw two panels for each direction: gamma against distance by time lag, and against time lag by distance."""
    from matplotlib import colormaps

    parts = _split_directions(vario)
    max_days = float(vario["time_lag"].max())
    style = "o-" if model is None else "o"
    per_day, unit = _time_unit(max_days)
    figure, axes = panels(ax, len(parts), 2, (4.8, 3.6), sharey=True)
    for (by_distance, by_time), part in zip(axes, parts, strict=True):
        heading = _heading(part)
        max_lag = float(part["lag_upper"].max())
        for position, color in enumerate(colormaps["viridis"](np.linspace(0, 0.9, part.sizes["time_lag"]))):
            series = part.isel(time_lag=position)
            lags = np.linspace(1e-6, 1, 200) * max_lag
            text, lag = _format_duration(float(series["time_lag"])), float(series["time_distance"].mean())
            by_distance.plot(series["distance"], series["gamma"], style, c=color, ms=4, lw=0.8, label=text)
            if model is not None and np.isfinite(lag):
                by_distance.plot(lags, model_curve(model, series, "gamma", lags, heading | {"time_lag": lag}), c=color)
        filled = np.flatnonzero(part["pairs"].sum("time_lag").values)
        shown = filled[np.unique(np.geomspace(1, filled.size, 5).round().astype(int)) - 1] if filled.size else []
        for position, color in zip(shown, colormaps["plasma"](np.linspace(0, 0.85, len(shown))), strict=True):
            series = part.isel(lag=position)
            lags = np.linspace(1e-6, 1, 200) * max_days
            lag = float(series["distance"].mean())
            text = f"{float(f'{lag:.3g}'):g}" if lag else "same place"
            by_time.plot(series["time_distance"] * per_day, series["gamma"], style, c=color, ms=4, lw=0.8, label=text)
            if model is not None:
                by_time.plot(
                    lags * per_day,
                    model_curve(model, series, "gamma", lag + 0 * lags, heading | {"time_lag": lags}),
                    c=color,
                )
        distance, time = label(vario["distance"], "distance"), f"time lag [{unit}]"
        title = ", ".join([_title(vario), *(f"{angle:g}°" for angle in heading.values())])
        by_distance.set(xlabel=distance, ylabel=label(vario["gamma"]), title=title)
        by_time.set(xlabel=time)
        by_distance.legend(title="time lag", fontsize="small", framealpha=0.9, ncols=3, loc="lower right")
        by_time.legend(title=distance, fontsize="small", framealpha=0.9, ncols=2, loc="lower right")
    axes[0, 0].set_ylim(bottom=0)
    return figure


def _time_unit(days: float) -> tuple[float, str]:
    """Return the longest unit of which `days` is at least one: how many of it make a day, and its name."""
    return next((unit for unit in _TIME_UNITS if days * unit[0] >= 1), _TIME_UNITS[-1])


def _format_duration(days: float) -> str:
    """Format a number of days in a unit that suits it."""
    per_day, unit = _time_unit(days)
    return f"{days * per_day:.3g} {unit}" if days else "0"


def _heading(vario: xr.Dataset) -> dict[str, Any]:
    """Return the azimuth and dip of a variogram in one direction, as a model's keyword arguments."""
    return {
        key: float(vario[coordinate])
        for key, coordinate in (("azimuth", "direction"), ("dip", "dip"))
        if coordinate in vario.coords
    }


def _title(vario: xr.Dataset) -> str:
    """Return the name of a variogram's variable, or the two names of a cross variogram."""
    names = [vario[dim].item() for dim in ("first", "second") if dim in vario.coords and vario[dim].size == 1]
    pseudo = " (pseudo)" if _is_pseudo(vario) else ""
    return " × ".join(dict.fromkeys(names)) + pseudo or vario.attrs.get("variable", "")


def _is_pseudo(vario: xr.Dataset) -> bool:
    return "pseudo" in vario.coords and bool(vario["pseudo"].all())


def _split_directions(vario: xr.Dataset) -> list[xr.Dataset]:
    """Split a variogram into one for each direction."""
    return (
        [vario.isel(direction=position) for position in range(vario.sizes["direction"])]
        if "direction" in vario.dims
        else [vario]
    )


def _draw_panel(ax: Any, vario: xr.Dataset, name: str, model: Any) -> None:
    """Draw the variable `name` against distance in one panel, for each direction, with any model's curve."""
    lags = np.linspace(1e-6, 1, 300) * float(vario["lag_upper"].max())
    for position, part in enumerate(_split_directions(vario)):
        heading = _heading(part)
        lag = {"time_lag": float(part["time_lag"])} if "time_lag" in part.coords and isinstance(model, Model) else {}
        style = "o" if model is not None else "o-"
        ax.plot(
            part["distance"],
            part[name],
            style,
            color=f"C{position}",
            markersize=4,
            linewidth=0.8,
            label=", ".join(f"{angle:g}°" for angle in heading.values()),
        )
        if model is not None:
            curve = model_curve(model, part, name, lags, heading | lag)
            if _is_pseudo(part):  # A pseudo cross variogram is the model's plus a constant.
                misfit = part[name] - np.interp(part["distance"], lags, curve)
                curve = curve + float(misfit.weighted(part["pairs"]).mean())
            ax.plot(lags, curve, color=f"C{position}", linewidth=1.3)
    ax.axhline(0, color="0.5", linewidth=0.6)
    ax.set_xlim(left=0)


def _draw_pair_counts(ax: Any, vario: xr.Dataset) -> None:
    """Draw bars of the number of pairs in each bin, with the directions side by side."""
    parts, span = _split_directions(vario), 0.8 * (vario["lag_upper"] - vario["lag_lower"])
    for position, part in enumerate(parts):
        ax.bar(
            part["lag"] + span * ((position + 0.5) / len(parts) - 0.5),
            part["pairs"],
            span / len(parts),
            color=f"C{position}",
        )
    ax.set_ylabel("pairs")


def draw_surface(vario: xr.Dataset, *, ax: Any, **_: Any) -> Any:
    """Draw the variogram as colours over direction and lag."""
    if vario.sizes.get("direction", 0) < 2:
        raise KrigError("A surface needs several directions. Compute the variogram with directions=range(0, 180, 15).")
    gamma = (
        one_slice(vario["gamma"], vario["gamma"].dims, ("direction", "lag"))
        .sortby("direction")
        .transpose("direction", "lag")
    )
    figure, axes = panels(ax)
    mesh = axes[0, 0].pcolormesh(gamma["lag"], gamma["direction"], gamma, shading="nearest")
    figure.colorbar(mesh, ax=axes[0, 0], label=label(gamma))
    axes[0, 0].set(
        xlabel=label(gamma["lag"], "distance"),
        ylabel="azimuth [° clockwise from north]",
        title=vario.attrs.get("variable", ""),
    )
    return figure


def draw_cloud(pairs: xr.Dataset, *, model: Any, kind: str | None, ax: Any) -> Any:
    """Draw each pair's difference against its distance; or against its bin, with each bin's mean."""
    values = pairs["root_difference" if kind else "gamma"]
    figure, axes = panels(ax)
    axes[0, 0].scatter(
        pairs["lag" if "lag" in pairs.coords else "distance"],
        values,
        s=5,
        alpha=float(np.clip(3000 / max(values.size, 1), 0.1, 0.8)),
        linewidths=0,
        rasterized=True,
    )
    if "lag" in pairs.coords and values.size:
        means = values.groupby("lag").mean()
        axes[0, 0].plot(means["lag"], means, "o-", color="C3", markersize=4, linewidth=0.8)
    if model is not None and not kind:
        lags = np.linspace(1e-6, 1, 300) * float(pairs["distance"].max())
        axes[0, 0].plot(lags, model_curve(model, pairs, "gamma", lags, {}), color="C1")
    axes[0, 0].set(
        xlabel=label(pairs["distance"]),
        ylabel=label(values),
        title=pairs.attrs.get("variable", ""),
        xlim=(0, None),
        ylim=(0, None),
    )
    return figure


def draw_lag_map(vario: xr.Dataset, *, ax: Any, **_: Any) -> Any:
    """Draw the variogram as colours over the lag vector."""
    figure, axes = panels(ax, size=(5.8, 4.8))
    mesh = axes[0, 0].pcolormesh(
        vario["lag_x"], vario["lag_y"], vario["gamma"].transpose("lag_y", "lag_x"), shading="nearest", rasterized=True
    )
    figure.colorbar(mesh, ax=axes[0, 0], label=label(vario["gamma"]))
    axes[0, 0].set(
        xlabel=label(vario["lag_x"]),
        ylabel=label(vario["lag_y"]),
        aspect="equal",
        title=vario.attrs.get("variable", ""),
    )
    return figure
