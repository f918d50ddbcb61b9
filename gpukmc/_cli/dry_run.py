"""`gpukmc run --dry-run`: the size and the time of a study, from a short pilot."""

import dataclasses
import time
from typing import Any

import numpy as np

from .._checks import byte_size
from .._engines.contract import Job, make_point
from .._measures import tally
from .._measures.statistics import replicas_in, summarise
from .._running.hardware import open_workers
from .._running.planning import replica_costs
from .._running.workers import Workers
from .._store import chunks, claim
from .._store.layout import checked_path, pack_sums
from .._study import result as _result
from .._study.study import Index, Study
from . import tables

PILOT_POINTS = 5
PILOT_SECONDS = 0.25  # at each point
PILOT_COST = 2e5  # longer replicas are cut short and scaled up


def _pilot(study: Study, index: Index, workers: Workers) -> tuple[float, float, float]:
    """One worker's seconds per unit of cost; the seconds to save the point; and its bytes."""
    shortened = study.times * min(1, PILOT_COST / replica_costs(study)[index])
    cost = replica_costs(dataclasses.replace(study, times=shortened))[index]
    model, capacity = study.model_at(index), workers.capacity
    point = make_point(model, shortened, study.initial, seed=0)
    replicas = max(4 * capacity.lanes, int(PILOT_SECONDS / (capacity.pace * cost)))
    for count in (1, min(replicas, study.replicas)):  # the first compiles
        (sums,), seconds = workers.collect(workers.submit([Job(point, 0, count)]))

    began = time.perf_counter()
    derived = sum(len(chunks.pack(values)) for values in summarise(sums, model).values())
    pack_sums(study, sums)
    saving = time.perf_counter() - began

    # Counts of the full run's size and noise compress as the real ones will.
    expected = np.abs(sums.sum(axis=0)) * (study.replicas / replicas_in(sums) / tally.BATCHES)
    batch = np.random.default_rng(0).poisson(np.minimum(expected, 1e17))
    return seconds / (count * cost), saving, derived + tally.BATCHES * len(chunks.pack(batch))


def _duration(seconds: float) -> str:
    for unit, size in (("years", 3.156e7), ("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.1f} s"


def report(study: Study, output: str | None, **machine: Any) -> None:
    left = np.full(study.shape, study.replicas)
    if output is not None and claim.find(checked_path(output), study):
        from .._store.reader import load

        left = np.maximum(left - load(output)[_result.DONE].values, 0)
    work = np.ravel(replica_costs(study) * left)

    # Points at even steps of the cumulative work stand for all of it.
    marks = (np.arange(PILOT_POINTS) + 0.5) / PILOT_POINTS * work.sum()
    chosen, weights = np.unique(np.searchsorted(work.cumsum(), marks), return_counts=True)
    workers = open_workers(**machine, job_bytes=study.point_bytes)
    try:
        pilots = [
            _pilot(study, tuple(map(int, np.unravel_index(i, study.shape))), workers)
            for i in chosen
        ]
        count = workers.count()
    finally:
        workers.stop()
    pace, saving, size = np.average(pilots, axis=0, weights=weights)
    saving *= np.count_nonzero(left)
    seconds = max((pace * work.sum() + saving) / count, saving)
    largest = study.points * (study.point_bytes + _result.derived_bytes(study))
    estimates = {
        "left to run": f"{int(left.sum()):,} replicas",
        "store size": f"about {byte_size(size * study.points)} (estimate; "
        f"{byte_size(largest)} before compression)",
        "time": f"about {_duration(seconds)} on {count} x {workers.name} (estimate from a pilot)",
    }
    print(tables.facts(tables.study_facts(study) | estimates))
