"""Plots of results. Each draws on `ax`, or on a new figure, and returns the axes.

Error bars are one standard error. "length" is the unit of a, and "time" is that of 1/D.
"""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from . import _checks, analysis, theory
from ._measures.observables import SIDES
from ._model import initial as starts
from ._model.parameters import Model
from ._study import result as _result

__all__ = ["density", "flux", "step_position", "step_variance", "sweep_line", "sweep_map"]

# The colour-blind-safe palette of Okabe and Ito (2008).
_BLUE, _VERMILION, _GREEN = "#0072B2", "#D55E00", "#009E73"


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    return ax


def _label(array: xr.DataArray, text: Any = None) -> str:
    units = array.attrs.get("units", "1")
    text = "t" if text == "time" else text or array.attrs.get("long_name", array.name)
    return textwrap.fill(f"{text}" + f" [{units}]" * (units != "1"), 40)


def _one_point(result: xr.Dataset) -> tuple[xr.Dataset, Model]:
    if not isinstance(result, xr.Dataset):
        raise TypeError(f"result must be a whole Dataset, not a {type(result).__name__}")
    dims = _result.sweep_dims(result)
    if several := [dim for dim in dims if result.sizes[dim] > 1]:
        example = ", ".join(f"{dim}={result[dim].values[0]}" for dim in several)
        raise ValueError(f"this plot shows one point of a sweep; pass result.sel({example})")
    result = result.squeeze(dims)
    return result, _result.model_of(result)


def _scale_of(values: np.ndarray) -> Any:
    """Logarithmic for values that were spaced that way."""
    values = np.sort(values)
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return "linear"
    spreads = [np.std(steps) / np.mean(steps) for steps in np.diff([np.log(values), values])]
    return "log" if spreads[0] < spreads[1] else "linear"


def _points(ax: Axes, x: Any, result: xr.Dataset, name: str, **style: Any) -> None:
    style = {"fmt": "o", "color": _BLUE, "markersize": 3.5, "elinewidth": 1, **style}
    ax.errorbar(x, result[name], yerr=result.get(f"{name}_se"), **style)


def density(
    result: xr.Dataset, time: float | None = None, *, ax: Axes | None = None, bcf: bool = True
) -> Axes:
    """The density profile, split by the number of adatoms, with BCF laid over.

    `time` picks the nearest sample; the default is the last.
    """
    point, model = _one_point(result)
    if "time" in point.dims:
        times = point["time"].values
        wanted = times.max() if time is None else _checks.real("time", time)
        point = point.isel(time=int(np.abs(times - wanted).argmin()))
    point, ax = point.sel(site=slice(1, model.N - 1)), _axes(ax)
    sites = point["site"].values
    _points(ax, sites, point, "density", fmt="-", color="black", label="all states")
    if "density_by_count" in point:
        parts = point["density_by_count"].cumsum("count_class")
        ax.plot(sites, parts.sel(count_class=2), "-.", color=_BLUE, label="1 or 2 adatoms")
        ax.plot(sites, parts.sel(count_class=1), "--", color=_VERMILION, label="1 adatom")
    if "time" in point.coords:
        ax.set_title(f"t = {float(point['time']):.3g}")
    if bcf:
        try:
            if "time" in point.coords:
                initial = starts.from_attribute(point.attrs["initial"])
                continuum = theory.bcf(model, float(point["time"]), initial).isel(time=0)
            else:
                continuum = theory.bcf_steady_state(model)
        except ValueError:
            ax.plot([], [], " ", label="BCF has no solution here")
        else:
            ax.plot(continuum["site"], continuum["density"], ":", color=_GREEN, lw=2.5, label="BCF")
    ax.set(xlabel="site, counted from the step", ylabel=_label(point["density"], "density"))
    ax.set_ylim(bottom=0)
    ax.legend(fontsize="small")
    return ax


def flux(
    result: xr.Dataset, side: str = "+", *, order: int | None = 2, ax: Axes | None = None
) -> Axes:
    """Flux against supersaturation through time, with the linear law and a fit of this order."""
    point, model = _one_point(result)
    name, sign = SIDES[_checks.one_of("side", side, SIDES)]
    if model.k == 0:
        raise ValueError("the supersaturation is undefined at k = 0; plot a result with k above 0")
    fit = None if order is None else analysis.fit_kinetic_law(point, side, order)
    sigma, ax = point[f"supersaturation_{name}"], _axes(ax)
    errors = point.get(f"supersaturation_{name}_se")
    _points(ax, sigma, point, f"flux_{name}", xerr=errors, label="KRSOS")
    span = np.linspace(float(sigma.min()), float(sigma.max()), 200)
    slope = model.D * getattr(model, f"phi_{name}") * model.a
    ax.plot(span, sign * model.c_eq * slope * span, color=_VERMILION, label="linear law (BCF)")
    if fit is not None:
        law = np.polynomial.Polynomial([0, *fit["kappa"].values])
        ax.plot(span, sign * model.c_eq * law(span), "--k", lw=1.2, label=f"fit of order {order}")
    ax.set_xlabel(rf"supersaturation $\sigma_{side}$")
    ax.set_ylabel(_label(point[f"flux_{name}"], f"flux $J_{side}$"))
    ax.legend(fontsize="small")
    return ax


def step_position(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The mean position of the step against time."""
    return sweep_line(_one_point(result)[0], "step_position", ax=ax)


def step_variance(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The variance of the step's position against time."""
    return sweep_line(_one_point(result)[0], "step_variance", ax=ax)


def _scalar(result: xr.Dataset, name: str, dimensions: int) -> xr.Dataset:
    """The variable and its error, at the last time if they have a dimension too many."""
    _checks.one_of("variable", name, [str(variable) for variable in result.data_vars])
    data = result[[variable for variable in (name, f"{name}_se") if variable in result]]
    for dim in list(data[name].dims)[::-1]:
        if data[name].ndim > dimensions and (dim == "time" or data.sizes[dim] == 1):
            data = data.isel({dim: -1})
    if data[name].ndim != dimensions:
        raise ValueError(
            f"{name} has the dimensions {data[name].dims}, and this plot needs {dimensions}; "
            "choose values of the others with .sel"
        )
    return data.sortby(list(data[name].dims))


def _finish(ax: Axes, data: xr.Dataset) -> None:
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high < 100 * low:  # matplotlib's labels would overlap
            axis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(ticker.NullFormatter())
    if "time" in data.coords and "time" not in data.dims:
        ax.set_title(f"t = {float(data['time']):.3g}")


def sweep_line(result: xr.Dataset, name: str, *, ax: Axes | None = None) -> Axes:
    """A scalar against its one dimension: a swept parameter, at the last time, or else time."""
    data, ax = _scalar(result, name, 1), _axes(ax)
    x = data[data[name].dims[0]]
    _points(ax, x, data, name, fmt="o-", linewidth=1)
    ax.set(xscale=_scale_of(x.values), xlabel=_label(x, x.name), ylabel=_label(data[name]))
    _finish(ax, data)
    return ax


def sweep_map(result: xr.Dataset, name: str, *, ax: Axes | None = None, **style: Any) -> Axes:
    """A scalar over two swept parameters, at the last time. `style` goes to pcolormesh."""
    data, ax = _scalar(result, name, 2), _axes(ax)
    x, y = (data[dim] for dim in data[name].dims)

    def borders(values: np.ndarray) -> np.ndarray:
        logarithmic = _scale_of(values) == "log"
        centres = np.log(values) if logarithmic else values.astype(float)
        if len(centres) == 1:
            return centres + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
        padded = np.pad(centres, 1, "reflect", reflect_type="odd")
        middles = (padded[1:] + padded[:-1]) / 2
        return np.exp(middles) if logarithmic else middles

    signed = float(data[name].min()) < 0 < float(data[name].max())
    if signed and not style.keys() & {"norm", "vmin", "vmax"}:
        style = {"cmap": "PuOr_r", "norm": CenteredNorm(), **style}
    mesh = ax.pcolormesh(
        borders(x.values), borders(y.values), data[name].values.T, **{"cmap": "cividis", **style}
    )
    ax.figure.colorbar(mesh, ax=ax, label=_label(data[name]))
    ax.set(xscale=_scale_of(x.values), xlabel=_label(x, x.name))
    ax.set(yscale=_scale_of(y.values), ylabel=_label(y, y.name))
    _finish(ax, data)
    return ax
