"""Replaying single replicas of an ensemble."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .. import _checks
from .._engines import backends
from .._measures import labels
from .._measures.labels import POSITIONS, QUANTITIES, Quantity
from .._measures.statistics import along
from .._measures.sums_layout import Channel
from .._model.initial import Initial
from .._model.parameters import Model, checked_model, is_train
from .._study import result
from .._study.checking import make_study
from .._study.precision import MAX_REPLICAS, Goal
from .._study.study import Study
from .hardware import checked_threads, replaying_engine
from .replaying import Replay

MAX_CHOSEN = 1_000_000

COUNTS = Quantity("adatoms on each site, in the step's frame", dims=("site",))
LAB_COUNTS = Quantity("adatoms on each site", dims=("lab_site",))


Arrays = dict[str, tuple[Quantity, np.ndarray]]  # over (replica, time), and the quantity's own


def _of_one_step(model: Model, read: Callable[[Channel], np.ndarray]) -> Arrays:
    counts = read(Channel.ON_SITE)[..., 1:].copy()
    return {
        "counts": (COUNTS, counts),
        "adatoms": (QUANTITIES["adatoms"], counts.sum(axis=-1)),
        "step_position": (QUANTITIES["step_position"], model.a * read(Channel.SHIFT)),
    }


def _of_train(model: Model, read: Callable[[Channel], np.ndarray], start: np.ndarray) -> Arrays:
    """The widths place the steps beside each other, and the sum of their moves places them all."""
    ended = read(Channel.RUNNING)[..., None] == 0
    widths, cells = np.where(ended, start, read(Channel.TERRACES)), read(Channel.CELLS)
    offsets, began = widths.cumsum(axis=-1) - widths, (start.cumsum() - start).sum()
    first = ((read(Channel.SHIFT) + began - offsets.sum(axis=-1)) // model.steps)[..., None]

    # Counted from step 0, the cells are the ring's sites less those of the steps. Few are occupied.
    ring, count = model.steps * model.N, cells.shape[-1]
    replica, sample, cell = np.nonzero(cells)
    origin, row = first[replica, sample, 0], replica * widths.shape[1] + sample
    ranks, rows = (cell - origin) % count, np.arange(offsets[..., 0].size)[:, None]
    cuts = (offsets.reshape(len(rows), -1) - np.arange(model.steps) + count * rows).ravel()
    passed = np.searchsorted(cuts, ranks + count * row, side="right") - model.steps * row
    counts = np.zeros((*widths.shape[:-1], ring), np.int64)
    counts[replica, sample, (origin + ranks + passed) % ring] = cells[replica, sample, cell]
    return {
        "counts": (LAB_COUNTS, counts),
        "adatoms": (QUANTITIES["adatoms"], cells.sum(axis=-1) / model.steps),
        "step_position": (POSITIONS, model.a * (first + offsets)),
        "terrace_width": (QUANTITIES["terrace_width"], model.a * widths),
    }


def trajectories(
    model: Model,
    times: Any,
    replicas: ArrayLike = (0,),
    *,
    seed: Any,
    initial: Initial = "empty",
    widths: Any = None,
    F_schedule: ArrayLike | None = None,
    stop_at: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The very replicas that `simulate` runs with these arguments, at any times.

    Args:
        replicas: Their numbers, counted from 0.
        seed: The ensemble's, as in its `attrs["seed"]`.

    Returns:
        `counts` over (replica, time, site), `adatoms` and `step_position`. With `stop_at` they are
        floats, and NaN once a replica has ended. A train has `terrace_width` over `terrace`,
        `step_position` over `step`, counted from where step 0 began, and `counts` over `lab_site`.
    """
    model, backend = checked_model(model), _checks.one_of("backend", backend, backends.BACKENDS)
    if seed is None:
        raise ValueError('seed must be that of the ensemble to replay, as in result.attrs["seed"]')
    listed = _checks.real_array("replicas", replicas, MAX_CHOSEN).tolist()
    numbers = [_checks.whole("replicas", number, 0, MAX_REPLICAS - 1) for number in listed]
    times = times(model) if callable(times) else times
    options: Any = {"observables": "step_position", "F_schedule": F_schedule, "stop_at": stop_at}
    study = make_study(model, times, 1, seed, initial, widths=widths, **options)
    return replay(
        study, numbers, backend, checked_threads(threads), _checks.switch("progress", progress)
    )


def replay(
    study: Study,
    numbers: list[int],
    backend: str,
    threads: int,
    progress: bool | None,
    seconds: float = np.inf,
) -> xr.Dataset:
    """Those replicas of a study of one point, at the times that they pass within `seconds`."""
    model, stop_at = study.grid.model(0), study.recipe.conditions.stop_at
    more = (Channel.TERRACES, Channel.CELLS) if is_train(model) else (Channel.ON_SITE,)
    kept, lattice = tuple(sorted({*study.recipe.sums_layout.channels, *more})), study.longest
    sums_layout = dataclasses.replace(study.recipe.sums_layout, channels=kept, batches=1)
    size = 5 * len(numbers) * sums_layout.size(lattice, study.samples)
    _checks.fits_in_memory("these trajectories", size, "Ask for fewer replicas or times")

    engine = replaying_engine(backend, dataclasses.replace(study, goal=Goal(len(numbers))), threads)
    threads = 1 if engine.capacity.pools_jobs else threads
    sums = Replay(study, sums_layout, engine, threads).sums(np.array(numbers), progress, seconds)

    def read(channel: Channel) -> np.ndarray:
        return sums_layout.view(sums, channel, lattice)

    axes = {"replica": np.array(numbers), "time": study.times[: sums.shape[1]]}
    if is_train(model):
        arrays, steps = _of_train(model, read, study.part([0]).widths_of(0)), np.arange(model.steps)
        axes |= {"step": steps, "terrace": steps, "lab_site": np.arange(model.steps * model.N)}
    else:
        arrays, axes["site"] = _of_one_step(model, read), np.arange(1, model.N)
    variables = {}
    for name, (about, values) in arrays.items():
        if stop_at is not None:
            values = np.where(along(read(Channel.RUNNING) > 0, values), values, np.nan)
        variables[name] = labels.variable(("replica", "time", *about.dims), values, about.attrs)
    attrs = result.attributes(study, engine.name, result.provenance())
    del attrs["replicas"], attrs["sampling"]
    return labels.dataset(variables, labels.axes(axes), attrs)
