"""The run loop: keep the workers busy, merge what returns, and save it now and then."""

import contextlib
import queue
import time
from typing import Any, Protocol

import numpy as np

from .._study.study import Index, Study
from .ledger import Ledger
from .planning import Piece, Planner
from .progress import Progress
from .workers import Workers

SAVE_SECONDS = 1.0
SAVE_SHARE = 0.02  # of the time that periodic saves may take
QUICK_SAVE_BYTES = 50_000_000  # larger sums would hold up Ctrl-C


class Sink(Protocol):
    study: Study
    done: np.ndarray

    def read(self, index: Index) -> np.ndarray | None:
        """The sums of replicas 0 .. done-1, if there are any."""

    def save(self, index: Index, sums: np.ndarray) -> None:
        """Keep the sums of replicas 0 .. n-1."""

    def publish(self) -> None:
        """Bring the means up to date with what was saved."""


class Run:
    def __init__(self, sink: Sink, workers: Workers) -> None:
        self._sink, self._workers = sink, workers
        self._planner = Planner(sink.study, sink.done, workers.capacity)
        self._ledgers: dict[Index, Ledger] = {}
        self._in_flight: dict[Any, list[Piece]] = {}
        self._returned: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def finish(self, show_progress: bool | None) -> None:
        try:
            with Progress(self._planner.total_cost, show_progress) as progress:
                self._loop(progress)
        except BaseException:
            self._workers.stop()
            if self._sink.study.point_bytes <= QUICK_SAVE_BYTES:
                with contextlib.suppress(OSError):  # the first error says more
                    self._save()
            raise
        self._save()

    def _loop(self, progress: Progress) -> None:
        next_save = time.monotonic() + SAVE_SECONDS
        self._submit()
        while self._in_flight:
            try:
                future = self._returned.get(timeout=0.2)
            except queue.Empty:
                progress.advance(0, 0)
            else:
                task = self._in_flight.pop(future)
                results, seconds = self._workers.collect(future)
                self._planner.observe(task, seconds)
                self._submit()
                for piece, sums in zip(task, results, strict=True):
                    self._merge(piece, sums)
                    progress.advance(self._planner.cost(piece), piece.job.stop - piece.job.start)
            if (now := time.monotonic()) >= next_save and self._in_flight and self._save():
                next_save = now + max(SAVE_SECONDS, (time.monotonic() - now) / SAVE_SHARE)

    def _submit(self) -> None:
        """One task running and one waiting for each worker, so none idles during a save."""
        count = self._workers.count()
        while len(self._in_flight) < 2 * count and (task := self._planner.next_task(count)):
            future = self._workers.submit([piece.job for piece in task])
            self._in_flight[future] = task
            future.add_done_callback(self._returned.put)

    def _merge(self, piece: Piece, sums: np.ndarray) -> None:
        index, sink = piece.index, self._sink
        if index not in self._ledgers:
            self._ledgers[index] = Ledger(sink.read(index), int(sink.done[index]))
        ledger = self._ledgers[index]
        ledger.add(piece.job.start, piece.job.stop, sums)
        if ledger.sums is not None and ledger.done == sink.study.replicas:
            sink.save(index, ledger.sums)
            del self._ledgers[index]

    def _save(self) -> bool:
        """Return whether there was anything in hand."""
        for index, ledger in self._ledgers.items():
            if ledger.sums is not None and ledger.done > self._sink.done[index]:
                self._sink.save(index, ledger.sums)
        self._sink.publish()
        return bool(self._sink.done.any())
