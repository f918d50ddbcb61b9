"""Cutting a study into jobs of a useful size. The cuts never change a result."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._engines.contract import Capacity, Job, Point, make_point
from .._model import initial as starts
from .._study.study import Index, Study

TASK_SECONDS = 0.5
SECONDS_PER_BYTE = 1e-9  # to clear, integrate and merge a job's sums


@dataclasses.dataclass
class Piece:
    index: Index
    job: Job


def replica_costs(study: Study) -> np.ndarray:
    """A rough count of one replica's events at each point, with its sampling and its start."""
    cells, k = study.grid("N") - 1.0, study.grid("k")
    epsilon, duration = study.grid("F") / study.grid("D"), study.times[-1] * study.grid("D")
    phi = study.grid("phi_plus") + study.grid("phi_minus")
    if study.initial == "equilibrium":
        initial = cells * k
    else:
        start = starts.profile(study.initial, study.model)
        initial = cells * (start.fixed + start.mean).mean()
    steady = cells * (k + epsilon * (cells / 12 + 1 / (phi + 1e-12)))
    arrivals = epsilon + k * phi
    occupied = np.minimum(cells, initial + np.minimum(steady, duration * arrivals))
    events = duration * (2 * occupied + 2 * arrivals)
    sampling = np.minimum(len(study.times), 1 + events) * (4 + occupied)
    return np.asarray(10 + events + sampling + cells * (initial > 0))


@dataclasses.dataclass
class _Open:
    """The point that jobs are being cut from."""

    index: Index
    point: Point
    next_replica: int
    pace: float | None = None


class Planner:
    """Hands out the missing replicas, point by point, learning the pace as results return."""

    def __init__(self, study: Study, done: np.ndarray, capacity: Capacity) -> None:
        self.costs = replica_costs(study)
        self.total_cost = float((self.costs * np.maximum(study.replicas - done, 0)).sum())
        self._study, self._capacity, self._pace = study, capacity, capacity.pace
        self._unplanned_cost = self.total_cost
        self._points = self._open_points(done.copy())
        self._open = next(self._points, None)

    def cost(self, piece: Piece) -> float:
        return float(self.costs[piece.index]) * (piece.job.stop - piece.job.start)

    def observe(self, task: list[Piece], seconds: float) -> None:
        pace = max(seconds, 1e-6) / sum(map(self.cost, task))
        if self._open and self._open.index == task[-1].index:
            self._open.pace = pace
        # One point whose cost was far overestimated must not lead to huge jobs at the next.
        self._pace = max(math.sqrt(self._pace * pace), self._capacity.pace / 30)

    def next_task(self, workers: int) -> list[Piece]:
        """Jobs for one worker: part of a large point, or several small ones. Empty at the end."""
        task: list[Piece] = []
        seconds = size = 0.0
        share = self._unplanned_cost * self._pace / (2 * workers)
        while (current := self._open) and seconds < min(TASK_SECONDS / 2, share):
            job_bytes = 8 * math.prod(current.point.sums_shape)
            size += job_bytes
            if task and size > self._capacity.bundle_bytes:
                break
            count = self._job_size(current, job_bytes, workers)
            job = Job(current.point, current.next_replica, current.next_replica + count)
            task.append(Piece(current.index, job))
            seconds += self.cost(task[-1]) * (current.pace or self._pace)
            # Never quite zero, whatever the rounding.
            self._unplanned_cost = max(self._unplanned_cost - self.cost(task[-1]), 1.0)
            current.next_replica = job.stop
            if job.stop < self._study.replicas:
                break
            self._open = next(self._points, None)
        return task

    def _job_size(self, current: _Open, job_bytes: int, workers: int) -> int:
        cost, lanes = float(self.costs[current.index]), self._capacity.lanes
        per_second = 1 / (cost * (current.pace or self._pace))
        worth_the_sums = job_bytes * SECONDS_PER_BYTE * per_second
        # Lanes idle while a job's last replicas end, so each lane should get several.
        fills_lanes = min(16 * lanes, max(lanes, 20 * TASK_SECONDS * per_second))
        size = max(TASK_SECONDS * per_second, 50 * worth_the_sums, fills_lanes)
        if workers > 1:  # shrink toward the end, so that all workers finish together
            last = min(fills_lanes, 4 * lanes, self.total_cost / cost / workers)
            smallest = max(10 * worth_the_sums, last)
            size = min(size, max(self._unplanned_cost / cost / (2 * workers), smallest))
        left = self._study.replicas - current.next_replica
        return -(-left // max(1, round(left / max(size, 1))))

    def _open_points(self, done: np.ndarray) -> Iterator[_Open]:
        study = self._study
        assert study.seed is not None
        for index in np.ndindex(*study.shape):
            if done[index] < study.replicas:
                point = make_point(study.model_at(index), study.times, study.initial, study.seed)
                yield _Open(index, point, int(done[index]))
