"""A worker's unit of work, and doing it."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from .._engines.contract import Engine, Job, Leg, point_of
from .._store.sink import Summary, summarise, unpack_sums
from .._study.states import Field, Pending, States
from .._study.study import Part


class Piece(NamedTuple):
    """Replicas start .. stop-1 of a point, or those of them that are `pending`."""

    row: int
    start: int
    stop: int
    cost: float  # of one replica
    whole: bool = False  # no other piece is needed to save the point, so the worker summarises it
    earlier: bytes | None = None  # for a whole piece, the packed sums of replicas 0 .. start-1
    pending: Pending | None = None
    keeps: int = 0  # as in `Job`


class Task(NamedTuple):
    part: Part  # has a point for each piece
    pieces: list[Piece]
    seconds: float = math.inf  # after which it pauses


class Report(NamedTuple):
    """Of a piece that was paused or resumed: what it added to which rows of (batch, sample)."""

    rows: np.ndarray
    differences: Any
    left: Pending


class Outcome(NamedTuple):
    """The dictionaries go by a piece's place in its task."""

    summary: Summary | None  # of the whole pieces that were finished
    sums: dict[int, Any]  # of the other pieces that ran in one leg
    reports: dict[int, Report]  # of the rest
    ended: dict[int, States]
    seconds: float  # in the engine
    engine: str


def _report(job: Job, leg: Leg) -> Report:
    """Only the samples that its replicas passed can have changed, so only those are looked at."""
    batches, samples, channels = leg.differences.shape
    before, after = job.replicas, leg.left
    (begun, unstarted), (still_begun, still_unstarted) = (
        p.by_batch(batches) for p in (before, after)
    )
    first = np.where(still_unstarted < unstarted, 0, samples)
    last = np.where(still_begun + still_unstarted < begun + unstarted, samples, -1)
    for ends, extreme, states in (
        (first, np.minimum, before.states),
        (last, np.maximum, after.states),
    ):
        extreme.at(ends, states.column(Field.REPLICA) % batches, states.column(Field.SAMPLE))
    changed = np.zeros((batches, samples), bool)
    for batch, (low, high) in enumerate(zip(first.tolist(), (last + 1).tolist(), strict=True)):
        changed[batch, low:high] = leg.differences[batch, low:high].any(axis=1)
    rows = np.flatnonzero(changed)
    return Report(rows, leg.differences.reshape(-1, channels)[rows], after)


def execute(engine: Engine, task: Task, cancel: Any) -> Outcome:
    """It pauses once the task's time is up, or `cancel` is set."""
    part, pieces, limit = task
    jobs = [
        Job(point_of(part, i), p.start, p.stop, p.cost, p.pending, p.keeps)
        for i, p in enumerate(pieces)
    ]
    began = time.perf_counter()
    legs = engine.run_legs(jobs, lambda: cancel.is_set() or time.perf_counter() > began + limit)
    sums, reports = {}, {}
    for i, (job, leg) in enumerate(zip(jobs, legs, strict=True)):
        if job.pending is None and not len(leg.left):
            sums[i] = leg.sums(job.point)
        else:
            reports[i] = _report(job, leg)
    seconds = time.perf_counter() - began

    whole = {i: sums.pop(i) for i in list(sums) if pieces[i].whole}
    for i, found in whole.items():
        if earlier := pieces[i].earlier:
            found += unpack_sums(part, i, earlier)
    summary = summarise(part.pick(np.array(list(whole))), list(whole.values())) if whole else None
    ended = {i: leg.ended for i, leg in enumerate(legs) if len(leg.ended)}
    return Outcome(summary, sums, reports, ended, seconds, engine.name)
