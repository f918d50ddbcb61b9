"""Replaying single replicas of an ensemble."""

import dataclasses
import threading
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .. import _checks
from .._engines import backends
from .._engines.contract import Job, point_of
from .._measures import labels
from .._measures.labels import QUANTITIES, Quantity
from .._measures.tally import Channel
from .._model.initial import Initial
from .._model.parameters import Model, checked_model
from .._study import result
from .._study.study import MAX_REPLICAS, make_study

MAX_CHOSEN = 1_000_000
JOBS_AT_ONCE = 256

COUNTS = Quantity("adatoms on each site, in the step's frame")


def trajectories(
    model: Model,
    times: Any,
    replicas: ArrayLike = (0,),
    *,
    seed: Any,
    initial: Initial = "empty",
    F_schedule: ArrayLike | None = None,
    stop_at: int | None = None,
    backend: str = "auto",
) -> xr.Dataset:
    """The very replicas that `simulate` runs with these arguments, at any times.

    Args:
        replicas: Their numbers, counted from 0.
        seed: The ensemble's, as in its `attrs["seed"]`.

    Returns:
        `counts` over (replica, time, site), `adatoms` and `step_position`. With `stop_at` they are
        floats, and NaN once a replica has ended.
    """
    model, backend = checked_model(model), _checks.one_of("backend", backend, backends.BACKENDS)
    if seed is None:
        raise ValueError('seed must be that of the ensemble to replay, as in result.attrs["seed"]')
    listed = _checks.real_array("replicas", replicas, MAX_CHOSEN).tolist()
    numbers = [_checks.whole("replicas", number, 0, MAX_REPLICAS - 1) for number in listed]
    # The study is only checked and described; the tally below has one batch, not 32.
    times = times(model) if callable(times) else times
    options: Any = {"observables": "step_position", "F_schedule": F_schedule, "stop_at": stop_at}
    study = make_study(model, times, 1, seed, initial, **options)
    kept = tuple(sorted({*study.recipe.tally.channels, Channel.ON_SITE}))
    tally = dataclasses.replace(study.recipe.tally, channels=kept, batches=1)
    size = 3 * len(numbers) * tally.size(model.N, study.samples)
    _checks.fits_in_memory("these trajectories", size, "Ask for fewer replicas or times")

    engine = (backends.gpu_engines(backend, None) or [backends.cpu_engine()])[0]
    point = point_of(study.part([0]), 0, tally)
    jobs = [Job(point, number, number + 1) for number in numbers]
    groups = (jobs[at : at + JOBS_AT_ONCE] for at in range(0, len(jobs), JOBS_AT_ONCE))
    sums = np.concatenate([one for group in groups for one in engine.run(group, threading.Event())])

    counts = tally.view(sums, Channel.ON_SITE, model.N)[..., 1:].copy()
    position = model.a * tally.view(sums, Channel.SHIFT, model.N)
    if stop_at is not None:
        running = tally.view(sums, Channel.RUNNING, model.N) > 0
        counts, position = (
            np.where(running[..., None], counts, np.nan),
            np.where(running, position, np.nan),
        )
    dims = ("replica", "time")
    variables = {
        "counts": labels.variable((*dims, "site"), counts, COUNTS.attrs),
        "adatoms": labels.variable(dims, counts.sum(axis=-1), QUANTITIES["adatoms"].attrs),
        "step_position": labels.variable(dims, position, QUANTITIES["step_position"].attrs),
    }
    axes = {"replica": np.array(numbers), "time": study.times, "site": np.arange(1, model.N)}
    attrs = result.attributes(study, engine.name, result.provenance())
    del attrs["replicas"], attrs["sampling"]
    return labels.dataset(variables, labels.axes(axes), attrs)
