"""Running chosen replicas of one point, each into sums of its own."""

import dataclasses
import threading
import time
from concurrent import futures

import numpy as np

from .._engines.contract import Engine, Job, point_of
from .._measures.sums_layout import HELD, SumsLayout, integrate
from .._progress import Progress
from .._study.states import Field, Pending
from .._study.study import Study
from .long_jobs import LEG_SECONDS, work_left

MOST_AT_ONCE = 256  # replicas in a job on the CPU


def _groups(numbers: np.ndarray, size: int) -> list[np.ndarray]:
    """Split distinct numbers so that none in a group share a residue modulo `size`."""
    order = np.argsort(numbers % size, kind="stable")
    residues = numbers[order] % size
    ranks = np.arange(len(numbers)) - np.searchsorted(residues, residues)
    by_rank = np.argsort(ranks, kind="stable")
    return np.split(numbers[order][by_rank], np.flatnonzero(np.diff(ranks[by_rank])) + 1)


class Replay:
    """Replicas that run side by side get a batch each, by their number modulo a power of 2."""

    def __init__(self, study: Study, sums_layout: SumsLayout, engine: Engine, threads: int) -> None:
        self._study, self._layout, self._engine, self._threads = study, sums_layout, engine, threads
        self._stop, self._done = threading.Event(), dict[int, float]()
        self.samples = study.samples  # that every replica has passed

    def sums(
        self, numbers: np.ndarray, progress: bool | None, seconds: float = np.inf
    ) -> np.ndarray:
        """The sums over (replica, time, channel), as far as those seconds allow."""
        distinct, capacity = np.unique(numbers), self._engine.capacity
        most = capacity.lanes if capacity.pools_jobs else MOST_AT_ONCE
        share = max(-(-len(distinct) // self._threads), min(capacity.vector, len(distinct)))
        size = 1 << (min(share, most) - 1).bit_length()
        self._point = point_of(
            self._study.part([0]), 0, dataclasses.replace(self._layout, batches=size)
        )
        found = np.empty((len(distinct), *self._point.sums_shape[1:]), np.int64)

        def run(group: np.ndarray) -> None:
            found[np.searchsorted(distinct, group)] = self._run(group, seconds)[group % size]

        pool = futures.ThreadPoolExecutor(self._threads, "gpukmc")
        try:
            tasks = [pool.submit(run, group) for group in _groups(distinct, size)]
            with Progress(progress, patient=True) as bar:
                while futures.wait(tasks, 0.2, futures.FIRST_EXCEPTION).not_done:
                    done = sum(self._done.copy().values())
                    bar.show(0, done, len(distinct) - done, done)
                    if any(task.done() and task.exception() for task in tasks):
                        break
                bar.show(0, 1, 0, len(distinct))
            for task in tasks:
                task.result()
        finally:
            self._stop.set()
            pool.shutdown(wait=False, cancel_futures=True)
        is_plain = np.array_equal(distinct, numbers)
        return (found if is_plain else found[np.searchsorted(distinct, numbers)])[:, : self.samples]

    def _run(self, group: np.ndarray, seconds: float) -> np.ndarray:
        left, total = Pending(runs=np.stack([group, np.ones_like(group)], axis=1)), None
        while len(left) and seconds > 0 and not self._stop.is_set():
            end = time.monotonic() + LEG_SECONDS
            (leg,) = self._engine.run_legs(
                [Job(self._point, 0, len(group), pending=left)],
                lambda: self._stop.is_set() or time.monotonic() > end,  # noqa: B023
            )
            total = leg.differences if total is None else np.add(total, leg.differences, out=total)
            left, seconds = leg.left, seconds - LEG_SECONDS
            self._done[int(group[0])] = len(group) - work_left(self._study, 0, left)
        passed = 0 if left.unstarted else left.states.column(Field.SAMPLE).min(initial=self.samples)
        self.samples = min(self.samples, int(passed))
        total = np.zeros(self._point.sums_shape, np.int64) if total is None else total
        return integrate(total, int(self._point.channels[HELD]))
