"""The Python side of the CPU engine."""

import threading
from collections.abc import Sequence

import numpy as np

from ..contract import CPU_CAPACITY, Cancelled, Job
from . import kernel, lists, planes
from .lanes import ALL_LANES, LANES, new_lanes, new_totals

# Tens of milliseconds. Between slices Python can act on Ctrl-C.
ROUNDS_PER_SLICE = 200_000


def begin(job: Job) -> tuple[kernel.Terrace, kernel.Work]:
    point, lanes = job.point, new_lanes()
    batches, samples, channels = point.sums_shape
    work = kernel.Work(
        start=job.start,
        stop=job.stop,
        queue=np.array([ALL_LANES, 0, 0, job.start], np.int64),
        clocks=lanes.view(np.float32),
        totals=new_totals(),
        differences=np.zeros((batches * samples + 1, channels), np.int64),
        cells=np.zeros(point.cells, np.int64),
        counts=np.zeros(point.cells, np.int64),
    )
    return (planes if point.uses_planes else lists).new_terrace(lanes, point.cells), work


class CpuEngine:
    """Runs jobs on the calling thread, without the GIL. Threads may share one."""

    name, capacity = "cpu", CPU_CAPACITY._replace(lanes=LANES)

    def run(self, jobs: Sequence[Job], cancel: threading.Event) -> list[np.ndarray]:
        results = []
        for job in jobs:
            terrace, work = begin(job)
            while kernel.advance(terrace, job.point, work, ROUNDS_PER_SLICE):
                if cancel.is_set():
                    raise Cancelled
            results.append(work.differences[:-1].reshape(job.point.sums_shape))
        return results
