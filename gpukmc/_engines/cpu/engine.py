"""The Python side of the CPU engine."""

import functools
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import BackendError
from .. import probes
from ..contract import CPU_CAPACITY, Cancelled, Job, Point, Variant
from . import kernel, lists, planes, short_lists
from .caching import CACHE
from .lanes import ALL_LANES, DEPTH, LANES, OCCUPIED, new_lanes, new_totals
from .simd import WIDTH
from .work import LIVE, MODULES, Terrace, Work

# Tens of milliseconds. Between slices Python can act on Ctrl-C.
ROUNDS_PER_SLICE = 200_000
LARGEST_DRAW = 22  # of an exponential


def _starts_short(point: Point) -> bool:
    if not len(point.start_counts):
        return True
    largest = point.start_counts.max() + 1 + LARGEST_DRAW * point.start_scales.max(initial=0)
    occupied = np.count_nonzero(point.start_counts) + (point.start_thresholds / 2.0**64).sum()
    return bool(largest < short_lists.LARGEST and occupied < short_lists.LONGEST / 2)


def _is_short_again(terrace: Terrace) -> bool:
    return (
        isinstance(terrace, lists.Lists)
        and terrace.lanes[OCCUPIED : OCCUPIED + LANES].max() < short_lists.LONGEST * 2 // 3
        and all(
            lists.contents(terrace, lane)[1].max(initial=0) < short_lists.LARGEST // 2
            for lane in range(LANES)
        )
    )


def _hand_over(old: Terrace, kind: Any) -> Terrace:
    """The same replicas in the other kind of list. Both keep one order, so no bit changes."""
    new: Terrace = kind.new_terrace(old.lanes, old.cells)
    for lane in range(LANES):
        kind.adopt(new, lane, *MODULES[type(old)].contents(old, lane))
    return new


def _pack_lanes(terrace: Terrace, work: Work) -> None:
    """Move the live lanes to the front, so that a job's last replicas take few vectors."""
    is_live = work.queue[LIVE] >> np.arange(LANES) & 1
    order, depth = np.argsort(-is_live, kind="stable"), terrace.lanes[DEPTH : DEPTH + LANES : WIDTH]
    tables, deepest = (
        [terrace.lanes.reshape(-1, LANES), work.totals.reshape(-1, LANES)],
        depth.max(),
    )
    if isinstance(terrace, short_lists.ShortLists):
        tables.append(terrace.rows.reshape(-1, LANES)[:deepest])
        tables[-1][np.arange(deepest)[:, None] >= depth.repeat(WIDTH)] = short_lists.EMPTY
    for table in tables:
        table[:] = table[:, order]
    depth[:], work.queue[LIVE] = deepest, (1 << int(is_live.sum())) - 1


def begin(job: Job, kind: Any = None) -> tuple[Terrace, Work]:
    point, lanes = job.point, new_lanes()
    batches, samples, channels = point.sums_shape
    work = Work(
        start=job.start,
        stop=job.stop,
        queue=np.array([ALL_LANES, 0, 0, job.start], np.int64),
        clocks=lanes.view(np.float32),
        totals=new_totals(),
        differences=np.zeros((batches * samples + 1, channels), np.int64),
        cells=np.empty(point.cells, np.int64),
        counts=np.empty(point.cells, np.int64),
    )
    if kind is None:
        kind = planes if point.variant.planes else short_lists if _starts_short(point) else lists
    return kind.new_terrace(lanes, point.cells), work


def advance(terrace: Terrace, point: Point, work: Work, rounds: int) -> int:
    bare = point._replace(intervals=None, extras=None)  # one type, so numba shares the helpers
    return int(kernel.advance(terrace, bare, work, point.intervals, point.extras, rounds))


@functools.cache
def _check_kernel(kind: Any, variant: Variant) -> None:
    """Once in a process, before any of its numbers is used."""
    name = probes.first_use_case(variant)
    job, status = probes.job(name), kernel.RUNNING
    terrace, work = begin(job, kind)
    for _ in range(probes.MAX_ROUNDS // kernel.TRIM_EVERY):
        if (status := advance(terrace, job.point, work, kernel.TRIM_EVERY)) == kernel.FINISHED:
            break
    sums = work.differences[:-1].reshape(job.point.sums_shape)
    if status != kernel.FINISHED or probes.digest(sums) != probes.DIGESTS[name]:
        CACHE.flush()
        raise BackendError(
            "a CPU kernel gave a wrong answer on a test run, so none of its numbers were used. Its "
            "cached copy is deleted: try again in a new process, and if it fails there too, "
            "reinstall gpukmc and report `gpukmc selftest`"
        )


class CpuEngine:
    """Runs jobs on the calling thread, without the GIL. Threads may share one."""

    name, capacity = "cpu", CPU_CAPACITY._replace(lanes=LANES)

    def run(self, jobs: Sequence[Job], cancel: threading.Event) -> list[np.ndarray]:
        return [self._run_job(job, cancel) for job in jobs]

    def _run_job(self, job: Job, cancel: threading.Event) -> np.ndarray:
        terrace, work = begin(job)
        while not cancel.is_set():
            _check_kernel(MODULES[type(terrace)], job.point.variant)
            status = advance(terrace, job.point, work, ROUNDS_PER_SLICE)
            if status == kernel.FINISHED:
                return work.differences[:-1].reshape(job.point.sums_shape)
            if status == kernel.OUTGROWN:
                terrace = _hand_over(terrace, lists)
            elif status == kernel.THINNED:
                _pack_lanes(terrace, work)
            elif _is_short_again(terrace):
                terrace = _hand_over(terrace, short_lists)
        raise Cancelled
