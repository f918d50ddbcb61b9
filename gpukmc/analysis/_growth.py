"""How fast waves in a train's widths grow, from the mean widths in time."""

import collections
import warnings

import numpy as np
import xarray as xr

from .._errors import AccuracyWarning
from .._measures import labels
from .._measures.labels import WAVES, Quantity
from .._measures.statistics import Estimate
from .._study import reading
from ._points import ADVICE, Series, Slab
from ._window import Limit, limit_at, within

VISIBLE = 5.0  # errors of its own that an amplitude must exceed
RESIDUE = 0.15  # of the largest wave; one below both this and a site comes from rounding widths
LINEAR = 1 / 3  # of N: the most by which a mean width may depart
QUARTER_TURN = np.pi / 2

COMPLAINTS = {
    "even": "the terraces began even{}, so there is no wave to follow; pass widths=Waves(...)",
    "hidden": "noise hides every wave that the terraces began with{}; add replicas, or sample "
    "earlier times",
    "large": "the mean widths depart from N by over a third{}, which is too large an amplitude to "
    "be linear; start from a smaller wave, or choose an earlier stop",
    "sparse": "the samples are too far apart to follow a wave's phase{}, so `frequency` may be "
    "wrong; use more times",
}


def _excited(start: np.ndarray) -> np.ndarray:
    """For each mode. Others could only grow out of these, which is not linear."""
    sizes = np.abs(np.fft.rfft(start - start.mean())[1:]) * 2 / len(start)
    return np.asarray(sizes > max(min(RESIDUE * sizes.max(), 1), 1e-9))


def _fit(times: np.ndarray, wave: Estimate) -> tuple[Estimate, np.ndarray] | None:
    """The slope of the logarithm, as (real, imaginary), until noise first hides the wave.

    Also the turns of the phase from sample to sample.
    """
    noise = np.sqrt((np.abs(wave.nudges) ** 2).sum(axis=0))
    count = int(np.argmin(np.append(np.abs(wave.mean) > VISIBLE * noise, False)))
    if count < 2:
        return None
    times, mean, nudges = times[:count], wave.mean[:count], wave.nudges[:, :count]
    turns = np.angle(mean[1:] / mean[:-1])
    logs = np.log(np.abs(mean)) + 1j * np.append(0, turns.cumsum())
    weights = np.abs(mean) ** 2  # as in a fit of the amplitude itself
    lever = weights * (times - np.average(times, weights=weights))
    lever /= lever @ times
    slopes = logs @ lever, (nudges / mean) @ lever
    return Estimate(*(np.stack([x.real, x.imag], axis=-1) for x in slopes)), turns


def _kinematic_frequency(slab: Slab, point: int, end: float) -> float:
    """A wave's speed if each terrace's gain went to its own steps, in terraces a unit of time."""
    m = slab.models.model(point)
    gain = (
        m.F * slab.series.conditions.schedule.mean_factor(0, end) / (m.N - 1) - m.desorption * m.k
    )
    return float(abs(gain) / np.cosh(min(m.N * np.sqrt(m.desorption / m.D) / 2, 50)) ** 2)


def _starts(slab: Slab) -> np.ndarray:
    (N, steps), given = slab.models.lattice(), reading.start_widths(slab.series.result)
    if given is None:
        return np.full((len(slab.rows), steps), N)
    if given.dims == ("terrace",) and len(given) >= steps:
        return np.broadcast_to(given.values[:steps], (len(slab.rows), steps))
    if not np.array_equal(slab.series.result["terrace"][:steps], np.arange(steps)):
        raise ValueError(f"growth_rates needs every terrace, in order. {ADVICE}")
    return slab.over_points(given, "start_width", ["terrace"])[:, :steps]


def growth_rates(result: xr.Dataset, start: Limit = None, stop: Limit = None) -> xr.Dataset:
    """How fast the waves that a train began with grow, at every point.

    A wave is a Fourier mode of the mean `terrace_width`. Its amplitude is fitted to
    exp((growth_rate + i frequency) t), over the samples from `start` to `stop`. Choose `start`
    after the terraces have filled. `theory.growth_rates` gives the same names.

    Returns:
        `growth_rate`, `frequency` and their errors, over `mode`. A mode is NaN if the starting
        widths did not hold it, or if noise hides it.

    Warns:
        AccuracyWarning: If no wave can be seen, if the amplitude is too large to be linear, or if
            the samples are too far apart to follow the phase.
    """
    reading.require_train(result, "growth_rates")
    reading.require(result, ["terrace_width"], "growth_rates")
    series = Series(result, "growth_rates", needs_sums=True)
    modes = np.arange(1, int(np.nanmax(reading.parameter(result, "steps").values)) // 2 + 1)
    found = np.full((2, 2, series.points, len(modes)), np.nan)  # value or error; real or imaginary
    troubles: dict[str, set[int]] = collections.defaultdict(set)
    for slab in series.slabs():
        (N, steps), shown = slab.models.lattice(), slab.estimate("terrace_width").mean
        limits = limit_at(slab, "start", start, -np.inf), limit_at(slab, "stop", stop, np.inf)
        inside = within(np.stack([slab.times] * 2, axis=-1), *limits)
        if (inside.sum(axis=1) < 2).any():
            raise ValueError(
                f"fewer than two sample times lie from start = {start} to stop = {stop}"
            )
        inside &= np.isfinite(shown).reshape(*inside.shape, -1).any(axis=-1)
        widths = slab.batches.estimate("terrace_width")
        errors = widths.error()
        for i, (row, began) in enumerate(zip(slab.rows, _starts(slab), strict=True)):
            times, picks = np.unique(slab.times[i, inside[i]], return_index=True)
            picks, a = np.flatnonzero(inside[i])[picks], slab.models.a[i]
            excess = widths.mean[i, picks] / a - N
            waves = [np.fft.rfft(x)[..., 1:] for x in (excess, widths.nudges[:, i, picks] / a)]
            departure = np.abs(excess) - 3 * errors[i, picks] / a  # beyond the noise
            excited = np.flatnonzero(_excited(began))
            for q in excited:
                if fit := _fit(times, Estimate(*(part[..., q] for part in waves))):
                    (slope, turns), seen = fit, len(fit[1]) + 1
                    found[:, :, row, q] = slope.mean, slope.error()
                    speed = _kinematic_frequency(slab, i, times[-1])
                    expected = (
                        speed * abs(np.sin(2 * np.pi * (q + 1) / steps)) * np.diff(times[:seen])
                    )
                    if max(np.abs(turns).max(), expected.max()) > QUARTER_TURN:
                        troubles["sparse"].add(row)
                    if departure[:seen].max() > LINEAR * N:
                        troubles["large"].add(row)
            if len(times) and np.isnan(found[0, 0, row]).all():
                troubles["hidden" if len(excited) else "even"].add(row)
    for trouble, rows in troubles.items():
        where = f" at {len(rows)} of {series.points} points" if series.shape else ""
        warnings.warn(COMPLAINTS[trouble].format(where), AccuracyWarning, stacklevel=2)

    variables = {}
    for part, (name, about) in enumerate(WAVES.items()):
        error = Quantity(f"standard error of {name}", about.units)
        variables[name] = series.variable(found[0, part], about, about.dims)
        variables[f"{name}_se"] = series.variable(found[1, part], error, about.dims)
    series.result = result.drop_dims("mode", errors="ignore")  # which may have been cut
    return series.labelled(variables, {}).assign_coords(labels.axes({"mode": modes}))
