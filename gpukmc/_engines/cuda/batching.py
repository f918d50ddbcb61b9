"""Fitting jobs into a device: which go together, and how many blocks each gets."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._checks import byte_size
from ..._errors import BackendError
from ..contract import Job
from .source import BLOCK_THREADS, JOB_FIELDS, THREAD_BYTES, JobField

MAX_COPIES = 8
COPIES_BYTES = 32_000_000  # about an L2 cache; larger arrays spread their atomics anyway


class Group(NamedTuple):
    """Jobs of one kind of terrace that run in the same launches."""

    members: list[int]  # places among the task's jobs
    jobs: list[Job]
    blocks: np.ndarray  # for each job
    copies: int

    @property
    def threads(self) -> int:
        return BLOCK_THREADS * int(self.blocks.sum())

    @property
    def cells(self) -> int:
        return max(job.point.cells for job in self.jobs)

    @property
    def sums_offsets(self) -> np.ndarray:
        """Where each job's sums begin, then where the last ends."""
        return np.cumsum([0, *(math.prod(job.point.sums_shape) for job in self.jobs)])


def _sums_bytes(job: Job) -> int:
    return 8 * math.prod(job.point.sums_shape)


def _block_bytes(jobs: Sequence[Job]) -> int:
    cell_bytes = 8 if jobs[0].point.uses_planes else 12
    return BLOCK_THREADS * (THREAD_BYTES + cell_bytes * max(job.point.cells for job in jobs))


def _least_bytes(jobs: Sequence[Job]) -> int:
    return sum(map(_sums_bytes, jobs)) + len(jobs) * _block_bytes(jobs)


def _make_group(members: list[int], jobs: list[Job], resident_blocks: int, memory: int) -> Group:
    spare, sums = memory - _least_bytes(jobs), sum(map(_sums_bytes, jobs))
    if spare < 0:
        raise BackendError(
            f"a point needs {byte_size(_least_bytes(jobs))} on the GPU, and {byte_size(memory)} "
            'may be used. Free the GPU\'s memory, ask for fewer times, or use backend="cpu"'
        )
    copies = max(1, min(MAX_COPIES, COPIES_BYTES // sums, 1 + spare // (4 * sums)))
    affordable = (spare - (copies - 1) * sums) // _block_bytes(jobs)
    # With several jobs, spare blocks take over from those of a job that ends early.
    extra = min(affordable, max(0, resident_blocks * min(len(jobs), 2) - len(jobs)))
    replicas = np.array([job.stop - job.start for job in jobs])
    blocks = np.minimum(1 + extra * replicas // replicas.sum(), -(-replicas // BLOCK_THREADS))
    return Group(members, jobs, blocks, copies)


def groups(jobs: Sequence[Job], resident_blocks: int, memory: int) -> Iterator[Group]:
    """Each group needs at most `memory` bytes, its small inputs apart."""
    for uses_planes in (True, False):
        waiting = [i for i, job in enumerate(jobs) if job.point.uses_planes == uses_planes]
        while waiting:
            count = len(waiting)
            while count > 1 and _least_bytes([jobs[i] for i in waiting[:count]]) > memory // 2:
                count //= 2
            members, waiting = waiting[:count], waiting[count:]
            yield _make_group(members, [jobs[i] for i in members], resident_blocks, memory)


def kernel_inputs(group: Group) -> list[np.ndarray]:
    """The read-only arrays of `advance`, in its order."""
    points = [job.point for job in group.jobs]
    start_cells = [len(point.start_counts) for point in points]
    samples = [len(point.due) for point in points]
    table = np.zeros((len(points), JOB_FIELDS), np.int64)
    table[:, JobField.START] = [job.start for job in group.jobs]
    table[:, JobField.STOP] = [job.stop for job in group.jobs]
    table[:, JobField.CELLS] = [point.cells for point in points]
    table[:, JobField.SAMPLES] = samples
    table[:, JobField.DUE_OFFSET] = 2 * np.cumsum([0, *samples[:-1]])
    table[:, JobField.SUMS_OFFSET] = group.sums_offsets[:-1]
    table[:, JobField.START_OFFSET] = np.cumsum([0, *start_cells[:-1]])
    table[:, JobField.START_CELLS] = start_cells
    table[:, JobField.START_IS_RANDOM] = [len(point.start_thresholds) > 0 for point in points]
    table[:, JobField.KEY :] = [point.key for point in points]

    def by_cell(arrays: list[np.ndarray]) -> np.ndarray:
        pairs = zip(arrays, start_cells, strict=True)
        return np.concatenate([np.pad(array, (0, cells - len(array))) for array, cells in pairs])

    return [
        table,
        np.stack([point.rates for point in points]),
        np.concatenate([point.due for point in points]),
        by_cell([point.start_counts for point in points]),
        by_cell([point.start_thresholds for point in points]),
        by_cell([point.start_scales for point in points]),
    ]
