"""Plots of results. Each draws on `ax`, or on a new figure, and returns the axes.

Error bars are one standard error. "length" is the unit of a, and "time" is that of 1/D.
"""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm

from . import _checks, analysis, theory
from ._measures.labels import BOUNDS
from ._measures.observables import OBSERVABLES
from ._measures.one_step import SIDES
from ._model.conditions import Conditions
from ._model.parameters import Model
from ._study import reading

__all__ = [
    "density",
    "flux",
    "step_position",
    "step_variance",
    "sweep_line",
    "sweep_map",
    "trajectory",
]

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
    dims = reading.sweep_dims(reading.checked_dataset(result))
    if several := [dim for dim in dims if result.sizes[dim] > 1]:
        example = ", ".join(f"{dim}={result[dim].values[0]}" for dim in several)
        raise ValueError(f"this plot shows one point of a sweep; pass result.sel({example})")
    result = result.squeeze(dims)
    if "sample" in result.dims and "time" in result.coords:
        result = result.swap_dims(sample="time")
    return result, reading.model_of(result)


def _when(result: xr.Dataset) -> str:
    """A title for one sample."""
    if "time" not in result.coords or "time" in result.dims or "sample" in result.dims:
        return ""
    if result["time"].ndim:
        return "each point at its own time"
    if BOUNDS in result.variables:
        return "t = {:.3g} to {:.3g}".format(*np.sort(result[BOUNDS].values))
    return f"t = {float(result['time']):.3g}"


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


def _continuum(point: xr.Dataset, model: Model) -> xr.Dataset:
    """BCF for one sample, or for a result that has no time."""
    conditions = Conditions.from_attributes(point.attrs)
    options: dict[str, Any] = {"F_schedule": conditions.schedule.pairs()}
    times = [float(point["time"])] if "time" in point.coords else []
    if BOUNDS in point.variables:
        times, options["sampling"] = np.unique(point[BOUNDS]).tolist(), "interval"
    elif not times and options["F_schedule"] and "window" in point.attrs:
        times, options["sampling"] = np.unique(point.attrs["window"]).tolist(), "interval"
    if not times:
        return theory.bcf_steady_state(model, **options)
    schedule = conditions.schedule.coarsened(times[0], times[-1])  # each switch costs a restart
    options["F_schedule"] = schedule.pairs()
    found = theory.bcf(model, times, conditions.initial, **options).isel(time=-1)
    return found.assign_attrs(averaged=schedule is not conditions.schedule)


def density(
    result: xr.Dataset, time: float | None = None, *, ax: Axes | None = None, bcf: bool = True
) -> Axes:
    """The density profile, split by the number of adatoms, with BCF laid over.

    `time` picks the nearest sample; the default is the last.
    """
    reading.require(result, ["density"], "plots.density")
    point, model = _one_point(result)
    if "time" in point.dims:
        times = point["time"].values
        wanted = times.max() if time is None else _checks.real("time", time)
        point = point.isel(time=int(np.abs(times - wanted).argmin()))
    if "site" not in point.indexes:
        raise ValueError("plots.density needs the dimension site, with its labels")
    point, ax = point.isel(site=point["site"].values < model.N).sortby("site"), _axes(ax)
    sites = point["site"].values
    _points(ax, sites, point, "density", fmt="-", color="black", label="all states")
    if "density_by_count" in point and {1, 2} <= set(point.indexes.get("count_class", ())):
        one, two = (point["density_by_count"].sel(count_class=count) for count in (1, 2))
        ax.plot(sites, one + two, "-.", color=_BLUE, label="1 or 2 adatoms")
        ax.plot(sites, one, "--", color=_VERMILION, label="1 adatom")
    ax.set_title(_when(point))
    if bcf:
        try:
            continuum = _continuum(point, model)
        except ValueError:
            ax.plot([], [], " ", label="BCF has no solution here")
        else:
            label = "BCF" + ", early pulses averaged" * continuum.attrs.get("averaged", False)
            ax.plot(continuum["site"], continuum["density"], ":", color=_GREEN, lw=2.5, label=label)
    ax.set(xlabel="site, counted from the step", ylabel=_label(point["density"], "density"))
    ax.set_ylim(bottom=0)
    ax.legend(fontsize="small")
    return ax


def flux(
    result: xr.Dataset, side: str = "+", *, order: int | None = 2, ax: Axes | None = None
) -> Axes:
    """Flux against supersaturation through time, with the linear law and a fit of this order."""
    name, sign = SIDES[_checks.one_of("side", side, SIDES)]
    reading.require(result, [f"flux_{name}", f"supersaturation_{name}"], "plots.flux")
    point, model = _one_point(result)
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
    if name in OBSERVABLES:
        reading.require(result, [name], "this plot")
    _checks.one_of("variable", name, list(map(str, reading.checked_dataset(result).data_vars)))
    data = result[[variable for variable in (name, f"{name}_se") if variable in result]]
    if BOUNDS in result.coords and result[name].attrs.get("cell_methods") == "time: mean":
        data = data.assign_coords({BOUNDS: result[BOUNDS]})
    time_dim = reading.time_dim(data)
    for dim in filter(None, (time_dim, *(dim for dim in data[name].dims[::-1] if dim != time_dim))):
        if data[name].ndim > dimensions and dim == time_dim:
            ends = data["time"].max([other for other in data["time"].dims if other != dim])
            data = data.isel({dim: int(np.argmax(ends.values))})
        elif data[name].ndim > dimensions and data.sizes[dim] == 1:
            data = data.isel({dim: 0})
    if data[name].ndim != dimensions:
        raise ValueError(
            f"{name} has the dimensions {data[name].dims}, and this plot needs {dimensions}; "
            "choose values of the others with .sel"
        )
    if "sample" in data.dims and data["time"].ndim == 1:
        data = data.swap_dims(sample="time")
    return data.sortby([dim for dim in data[name].dims if dim in data.indexes])


def _finish(ax: Axes, data: xr.Dataset) -> None:
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high < 5 * low:
            axis.set_major_locator(ticker.MaxNLocator(5))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_locator(ticker.NullLocator())
        elif axis.get_scale() == "log" and high < 100 * low:  # matplotlib's labels would overlap
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(ticker.NullFormatter())
    if title := _when(data):
        ax.set_title(title)


def sweep_line(
    result: xr.Dataset,
    name: str,
    *,
    ax: Axes | None = None,
    x: str | None = None,
    arrhenius: bool = False,
) -> Axes:
    """A scalar against its one dimension: a swept parameter, at the last time, or else time.

    Args:
        x: Another coordinate along that dimension to plot against, such as "k".
        arrhenius: Plot the logarithm of its size against 1000 / temperature.
    """
    data = _scalar(result, name, 1)
    along = [str(key) for key, values in data.coords.items() if values.dims == data[name].dims]
    x = x or ("temperature" if arrhenius else None)
    if x is not None:
        data = data.sortby(_checks.one_of("coordinate to plot against:", x, along))
    abscissa, ax = data[x or data[name].dims[0]], _axes(ax)
    if arrhenius:
        _arrhenius(ax, abscissa.values, data, name)
    else:
        is_mean = abscissa.name == "time" and BOUNDS in data.coords
        places = data[BOUNDS].mean("bounds") if is_mean else abscissa
        reach = {"xerr": abs(abscissa - places)} if is_mean else {}
        _points(ax, places, data, name, fmt="o-", linewidth=1, **reach)
        ax.set(xscale=_scale_of(abscissa.values), xlabel=_label(abscissa, abscissa.name))
        ax.set_ylabel(_label(data[name]))
    _finish(ax, data)
    return ax


def _arrhenius(ax: Axes, temperatures: np.ndarray, data: xr.Dataset, name: str) -> None:
    values, errors = data[name].values, data.get(f"{name}_se", 0 * data[name]).values
    if (temperatures <= 0).any():
        raise ValueError("an Arrhenius plot needs temperatures above 0, in kelvin")
    for sign, label, face in ((1, "positive", _BLUE), (-1, "negative", "white")):
        if (shown := sign * values > 0).any():
            style: Any = {
                "fmt": "o-",
                "color": _BLUE,
                "markerfacecolor": face,
                "label": label,
                "lw": 1,
            }
            ax.errorbar(1000 / temperatures[shown], sign * values[shown], errors[shown], **style)
    if (values < 0).any():
        ax.legend(fontsize="small")
    if ax.containers:
        ax.set_yscale("log")
    text = f"size of the {data[name].attrs.get('long_name', name)}" if (values < 0).any() else None
    ax.set(xlabel="1000 / temperature [1/K]", ylabel=_label(data[name], text))
    top = ax.secondary_xaxis("top")
    marked = temperatures[:: -(-len(temperatures) // 6)]
    top.set_xticks(1000 / marked, [f"{value:.4g} K" for value in marked])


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


def trajectory(result: xr.Dataset, replica: int | None = None, *, ax: Axes | None = None) -> Axes:
    """One replica of `gpukmc.trajectories`: its adatoms in the lab frame, and the step's path.

    `replica` is its number; the default is the first.
    """
    if not {"counts", "step_position"} <= set(reading.checked_dataset(result)):
        raise ValueError("plots.trajectory needs a result of gpukmc.trajectories")
    if "replica" in result.dims:
        numbers = result["replica"].values.tolist()
        if replica is not None and replica not in numbers:
            raise ValueError(f"replica {replica} was not replayed; the choices are {numbers}")
        result = result.isel(replica=0 if replica is None else numbers.index(replica))
    if "time" not in result.dims:
        raise ValueError("plots.trajectory needs the dimension time; select by slices")
    result, model, ax = result.sortby("time"), reading.model_of(result), _axes(ax)
    times, counts = result["time"].values, result["counts"].transpose("time", "site").values
    step = np.rint(result["step_position"].values / model.a) % model.N
    lab_sites = (np.nan_to_num(step)[:, None].astype(int) + result["site"].values) % model.N
    picture = np.full((len(times), model.N), np.nan)
    np.put_along_axis(picture, lab_sites, np.where(counts > 0, counts, np.nan), axis=1)

    norm = LogNorm(1, max(2, np.nanmax(picture, initial=1)))
    style: Any = {"cmap": "viridis_r", "norm": norm, "shading": "nearest", "rasterized": True}
    mesh = ax.pcolormesh(times, np.arange(model.N), picture.T, **style)
    bar = ax.figure.colorbar(mesh, ax=ax, label="adatoms on a site", format="{x:g}")
    bar.set_ticks(ticker.LogLocator(subs=(1, 2, 5)))
    bar.minorticks_off()
    wraps = 1 + np.flatnonzero(np.abs(np.diff(step)) > model.N / 2)  # no line across the picture
    path = np.insert(times, wraps, np.nan), np.insert(step, wraps, np.nan)
    ax.plot(*path, color=_VERMILION, lw=1.2, label="step")
    ax.set(xlabel=_label(result["time"], "time"), ylabel="site in the lab frame")
    ax.set_title(f"replica {int(result['replica'])}" if "replica" in result.coords else "")
    ax.legend(fontsize="small", loc="upper left")
    return ax
