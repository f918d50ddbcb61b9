"""Averages over a window of time."""

import warnings

import numpy as np
import xarray as xr
from scipy import special

from .. import _checks
from .._errors import SteadyStateWarning
from .._measures import tally
from .._measures.observables import Quantity, as_dataset, lattice_axes
from .._measures.statistics import Batches, place
from .._model import criteria
from .._model.parameters import Model
from .._study import result as _result
from ._points import batches_of, checked_series, points, sweep_coords, sweep_shape

FALSE_ALARM = 1e-4  # for each point
RUN_AWAY_PILE = 10  # the mean pile on site 1, over what it is in equilibrium
DRIFTING = Quantity("whether the window still drifts or runs away")


def _drifts(batches: Batches, times: np.ndarray) -> bool:
    """Whether the number of adatoms, or the density at either edge, has a trend."""
    if len(times) < 2 or len(batches.sizes) < 2:
        return False

    def trends(values: dict[str, np.ndarray]) -> np.ndarray:
        watched = values["adatoms"], values["density"][..., 0], values["density"][..., -1]
        series = np.stack(watched, axis=-2)
        return (series - series[..., :1]) @ (times - times.mean())

    trend = trends(batches.overall)
    threshold = -special.stdtrit(len(batches.sizes) - 1, FALSE_ALARM / (2 * len(trend)))
    error = batches.standard_error(trends(batches.each), trend)
    return bool((np.abs(trend) > threshold * error).any())


def _runs_away(batches: Batches, model: Model) -> bool:
    """A few trapped replicas make a trend too noisy to see, but their piles are plain."""
    if criteria.outruns_attachment(model.F, model.D, model.phi_plus, model.phi_minus):
        return True
    excess, piled = (
        batches.overall["excess_density"][-1, 0] * model.a,
        batches.overall["pile_up"][-1],
    )
    return model.F > 0 and bool(excess > RUN_AWAY_PILE / (1 - model.k) * piled)


def time_average(
    result: xr.Dataset, start: float | None = None, stop: float | None = None
) -> xr.Dataset:
    """The plain mean over the sample times from `start` to `stop`, at every point.

    Returns the same variables with their errors, and `drifting`, which marks the points whose
    window has a significant trend, or where adatoms pile up at the step.

    Warns:
        SteadyStateWarning: If any point is drifting.
    """
    times = checked_series(result, needs_sums=True)["time"].values
    low = -np.inf if start is None else _checks.real("start", start)
    high = np.inf if stop is None else _checks.real("stop", stop)
    # Forgive the rounding in times made by linspace.
    inside = np.flatnonzero((times * (1 + 1e-12) >= low) & (times * (1 - 1e-12) <= high))
    if not len(inside):
        raise ValueError(
            f"no sample time lies from start = {low:g} to stop = {high:g}; "
            f"the times run from {times.min():g} to {times.max():g}"
        )
    window, shape = result.isel(time=inside), sweep_shape(result)
    N = (result.sizes["channel"] - tally.SITES) // tally.PER_SITE
    axes = lattice_axes(N)
    values = {
        name: np.full(shape + tuple(len(axes[dim]) for dim in about.dims), np.nan)
        for name, about in _result.DERIVED.items()
    }
    done, drifting = np.zeros(shape, np.int64), np.zeros(shape, bool)
    for index, point, model in points(window):
        if batches := batches_of(point, model):
            for name, mean in batches.summary(np.mean).items():
                place(mean, values[name], index)
            done[index] = batches.sizes.sum()
            drifting[index] = _runs_away(batches, model) or _drifts(batches, times[inside])

    if drifting.any():
        where = f" at {drifting.sum()} of {drifting.size} points (see `drifting`)" if shape else ""
        warnings.warn(
            f"the window still drifts or runs away{where}, so its average is no steady state; "
            "start it later, or lower F",
            SteadyStateWarning,
            stacklevel=2,
        )
    dims = _result.sweep_dims(result)
    attrs = {**result.attrs, "window": [float(times[inside].min()), float(times[inside].max())]}
    average = as_dataset(values, {dim: result[dim].values for dim in dims}, N, attrs)
    average[_result.DONE] = (dims, done, _result.DONE_QUANTITY.attrs)
    average["drifting"] = (dims, drifting, DRIFTING.attrs)
    selected = {dim: result[dim].values for dim in axes if dim in result.coords}
    return average.sel(selected).assign_coords(sweep_coords(result))
