"""What the plots share: colours, labels, and choosing a point, a time or a replica."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes

from .. import _checks
from .._measures.labels import BOUNDS
from .._model.parameters import Model
from .._study import reading
from .._study.verdicts import DRIFTING

# The colour-blind-safe palette of Okabe and Ito (2008).
BLUE, VERMILION = "#0072B2", "#D55E00"
BCF = "#009E73"  # theory has this colour in every plot, and nothing else has
NOT_STEADY = "drifting: no steady state"


def axes_of(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    return ax


def label_of(array: xr.DataArray, text: Any = None) -> str:
    units = array.attrs.get("units", "1")
    text = "t" if text == "time" else text or array.attrs.get("long_name", array.name)
    return textwrap.fill(f"{text}" if units == "1" else f"{text} [{units}]", 40)


def one_point(result: xr.Dataset) -> tuple[xr.Dataset, Model]:
    dims = reading.sweep_dims(reading.checked_dataset(result))
    if several := [dim for dim in dims if result.sizes[dim] > 1]:
        example = ", ".join(f"{dim}={result[dim].values[0]}" for dim in several)
        raise ValueError(f"this plot shows one point of a sweep; pass result.sel({example})")
    result = result.squeeze(dims)
    if "sample" in result.dims and "time" in result.coords:
        result = result.swap_dims(sample="time")
    return result, reading.model_of(result)


def when(result: xr.Dataset) -> str:
    """A title for one sample."""
    if DRIFTING in result and result[DRIFTING].all():
        return NOT_STEADY
    if "time" not in result.coords or "time" in result.dims or "sample" in result.dims:
        return ""
    if result["time"].ndim:
        return "each point at its own time"
    if BOUNDS in result.variables:
        return "t = {:.3g} to {:.3g}".format(*np.sort(result[BOUNDS].values))
    return f"t = {float(result['time']):.3g}"


def scale_of(values: np.ndarray) -> Any:
    """Logarithmic for values that were spaced that way."""
    values = np.sort(values)
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return "linear"
    spreads = [np.std(steps) / np.mean(steps) for steps in np.diff([np.log(values), values])]
    return "log" if spreads[0] < spreads[1] else "linear"


def draw_points(ax: Axes, x: Any, result: xr.Dataset, name: str, **style: Any) -> None:
    style = {"fmt": "o", "color": BLUE, "markersize": 3.5, "elinewidth": 1, **style}
    ax.errorbar(x, result[name], yerr=result.get(f"{name}_se"), **style)


def mark_drifting(ax: Axes, x: Any, y: Any, data: xr.Dataset) -> None:
    """Cross out the points that are no steady state. `x` and `y` have the shape of `drifting`."""
    if DRIFTING in data and (marked := np.broadcast_to(data[DRIFTING].values, np.shape(x))).any():
        style: Any = {"color": VERMILION, "markersize": 9, "markeredgewidth": 2, "zorder": 4}
        ax.plot(np.asarray(x)[marked], np.asarray(y)[marked], "x", label=NOT_STEADY, **style)
        ax.legend(fontsize="small")


def finish(ax: Axes, data: xr.Dataset) -> None:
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
    if title := when(data):
        ax.set_title(title)


def at_time(point: xr.Dataset, time: float | None) -> xr.Dataset:
    """The nearest sample; the last for None."""
    if "time" not in point.dims:
        return point
    times = point["time"].values
    wanted = times.max() if time is None else _checks.real("time", time)
    return point.isel(time=int(np.abs(times - wanted).argmin()))


def one_replica(result: xr.Dataset, replica: int | None, user: str) -> xr.Dataset:
    """Select a replica of `gpukmc.trajectories`; the first for None."""
    if not {"counts", "step_position"} <= set(reading.checked_dataset(result)):
        raise ValueError(f"{user} needs a result of gpukmc.trajectories")
    if "replica" not in result.dims:
        return result
    numbers = result["replica"].values.tolist()
    if replica is not None and replica not in numbers:
        raise ValueError(f"replica {replica} was not replayed; the choices are {numbers}")
    return result.isel(replica=0 if replica is None else numbers.index(replica))
