"""Plots of a train of steps."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes

from .. import analysis, theory
from .._measures.labels import BOUNDS
from .._measures.observables import OBSERVABLES
from .._model.conditions import Conditions
from .._model.parameters import MAX_RING
from .._study import reading
from . import _common as common
from ._common import BCF, BLUE

MOST_TIMES = 4  # whose curves share one plot
SMOOTH_STEPS = 128  # theory's curves are those of a ring of so many


def _replayed(result: xr.Dataset, replica: int | None, user: str) -> xr.Dataset:
    reading.require_train(result, user)
    return common.one_replica(result, replica, user)


def steps(result: xr.Dataset, replica: int | None = None, *, ax: Axes | None = None) -> Axes:
    """One replica of `gpukmc.trajectories`: each step's path, less the mean motion of all.

    Lines that gather are a bunch. `replica` is its number; the default is the first.
    """
    one = _replayed(result, replica, "plots.steps")
    if "time" not in one.dims:
        raise ValueError("plots.steps needs the dimension time; select by slices")
    one, model, ax = one.sortby("time"), reading.model_of(one), common.axes_of(ax)
    places = one["step_position"].transpose("time", "step").values
    ring = model.steps * model.N * model.a
    moved = places.mean(axis=1, keepdims=True) - places[0].mean()
    places = places - moved
    for turn in np.unique(np.floor(places[np.isfinite(places)] / ring)):  # round the ring's seam
        width = float(np.clip(40 / model.steps, 0.15, 1))
        ax.plot(one["time"], places - turn * ring, color=BLUE, lw=width, rasterized=True)
    ax.set(
        xlabel=common.label_of(one["time"], "time"),
        xscale=common.scale_of(one["time"].values),
        ylim=(0, ring),
    )
    ax.set_ylabel(common.label_of(one["step_position"], "step positions, less their mean motion"))
    ax.set_title(f"replica {int(one['replica'])}" if "replica" in one.coords else "")
    ax.margins(x=0)
    return ax


def surface(
    result: xr.Dataset,
    time: float | None = None,
    replica: int | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """One replica of `gpukmc.trajectories`: the staircase at the nearest time, or at the last."""
    one = common.at_time(_replayed(result, replica, "plots.surface"), time).sortby("step")
    model, ax = reading.model_of(one), common.axes_of(ax)
    places, ring = one["step_position"].values, model.steps * model.N * model.a
    numbers = one["step"].values
    if (np.diff(numbers) != 1).any():
        raise ValueError("plots.surface needs neighbouring steps; select a slice of them")
    edges, heights = places - places[0], model.steps - 1 - numbers
    if len(numbers) == model.steps:
        edges = np.append(edges, ring)
    else:  # the last terrace's far end is not known
        heights = heights[:-1]
    if np.isfinite(places).all():
        ax.stairs(heights, edges, baseline=None, color=BLUE, lw=1.5, label=common.when(one))
    top, span = model.steps - 0.5 - numbers[0], len(heights)
    ax.plot(
        [0, span * ring / model.steps], [top, top - span], ":", color="grey", label="even terraces"
    )
    ax.set(
        xlabel=common.label_of(one["step_position"], f"distance from step {numbers[0]}"),
        ylabel="height [monolayers]",
    )
    ax.legend(fontsize="small")
    return ax


def growth_rates(
    result: xr.Dataset,
    start: float | None = None,
    stop: float | None = None,
    *,
    ax: Axes | None = None,
    bcf: bool = True,
) -> Axes:
    """Growth rates against the mode, with full and quasi-static BCF laid over.

    `result` is that of `analysis.growth_rates`, or a run to pass to it with `start` and `stop`.
    """
    reading.require_train(result, "plots.growth_rates")
    rates = result if "growth_rate" in result else analysis.growth_rates(result, start, stop)
    (rates, model), ax = common.one_point(rates), common.axes_of(ax)
    ax.axhline(0, color="grey", lw=0.6)
    if bcf:
        # A finer ring has the same curve at more wavelengths.
        finer = max(1, min(SMOOTH_STEPS // model.steps, MAX_RING // (model.steps * model.N)))
        schedule = Conditions.from_attributes(rates.attrs).schedule
        window = rates.attrs.get("window", [2 * schedule.last_switch] * 2)
        factor = float(schedule.mean_factor(*np.asarray(window)))
        note = ", at the mean F" if len(schedule.switches(*window)) else ""
        smooth = dataclasses.replace(model, steps=finer * model.steps, F=factor * model.F)
        for is_static, style, name in ((False, "-", "BCF"), (True, "--", "quasi-static BCF")):
            try:
                curve = theory.growth_rates(smooth, is_static)["growth_rate"]
            except ValueError:
                ax.plot([], [], " ", label=f"{name} has no solution here")
            else:
                colour = BCF
                ax.plot(curve["mode"] / finer, curve, style, color=colour, label=name + note)
    common.draw_points(
        ax, rates["mode"], rates, "growth_rate", label="KRSOS", markersize=5, zorder=3
    )
    ax.set(
        xlabel=f"mode: periods on a ring of {model.steps} steps", xlim=(0, model.steps / 2 * 1.04)
    )
    ax.set_ylabel(common.label_of(rates["growth_rate"], "growth rate"))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    return ax


def _curves(result: xr.Dataset, name: str, time: float | None, ax: Axes | None) -> Axes:
    """Draw a profile at the nearest time, or at a few from the first to the last."""
    reading.require_train(result, f"plots.{name}")
    reading.require(result, [name], f"plots.{name}")
    (point, _), (dim,), ax = common.one_point(result), OBSERVABLES[name].dims, common.axes_of(ax)
    shown = [common.at_time(point, time)]
    if time is None and "time" in point.dims:
        times = np.sort(point["time"].values)
        times = times[times > 0] if times[-1] else times
        picks = np.linspace(0, len(times) - 1, min(MOST_TIMES, len(times))).round().astype(int)
        shown = [common.at_time(point, times[i]) for i in picks]
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(shown)))
    for one, colour in zip(shown, colours, strict=True):
        one = one.drop_vars(BOUNDS, errors="ignore").sortby(dim)
        one = one.isel({dim: one[name].values > 0})
        common.draw_points(
            ax,
            one[dim],
            one,
            name,
            fmt="o-",
            color=colour,
            lw=1,
            markersize=2.5,
            label=common.when(one),
        )
    ax.set_ylabel(common.label_of(point[name]))
    if any(one[name].max() > 0 for one in shown):
        ax.set_yscale("log")
    if common.when(shown[0]):
        ax.legend(fontsize="small")
    return ax


def width_distribution(
    result: xr.Dataset, time: float | None = None, *, ax: Axes | None = None
) -> Axes:
    """The share of terraces of each width, at the nearest time, or else at a few."""
    ax = _curves(result, "width_distribution", time, ax)
    ax.set_xlabel("width [sites]; 4 N stands for all wider ones too")
    return ax


def structure_factor(
    result: xr.Dataset, time: float | None = None, *, ax: Axes | None = None
) -> Axes:
    """The widths' spectrum, at the nearest time, or else at a few. Its peak counts the bunches."""
    ax = _curves(result, "structure_factor", time, ax)
    ax.set(xlabel="mode: periods round the ring", xscale="log")
    common.finish(ax, xr.Dataset())
    return ax


def coarsening(
    result: xr.Dataset, name: str = "height_variance", *, ax: Axes | None = None, **style: Any
) -> Axes:
    """A scalar against time, on log axes. `style` goes to errorbar.

    Bunches of n steps have a `height_variance` of about n^2 / 12.
    """
    reading.require_train(result, "plots.coarsening")
    reading.require(result, [name], "plots.coarsening")
    point, ax = common.one_point(result)[0], common.axes_of(ax)
    if point[name].dims != ("time",):
        raise ValueError(
            f"plots.coarsening needs a scalar over time, and {name} has {point[name].dims}"
        )
    point = point.isel(time=(point["time"].values > 0) & (point[name].values > 0)).sortby("time")
    common.draw_points(ax, point["time"], point, name, **{"fmt": "o-", "lw": 1, **style})
    ax.set(xlabel=common.label_of(point["time"], "time"), ylabel=common.label_of(point[name]))
    if point.sizes["time"]:
        ax.set(xscale="log", yscale="log")
    common.finish(ax, xr.Dataset())
    return ax
