"""The run loop: keep the workers busy, merge what returns, and save it now and then."""

import collections
import contextlib
import queue
import time
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._store.sink import Sink, summarise, unpack_sums
from .._study import precision
from .ledger import Ledger
from .planning import Planner
from .progress import Progress
from .tasks import Outcome, Piece, Task
from .workers import Slot, Workers

SAVE_SECONDS = 1.0
SAVE_SHARE = 0.02  # of the time that periodic saves may take
QUICK_SAVE_BYTES = 50_000_000  # larger sums would hold up Ctrl-C


class Run:
    def __init__(self, sink: Sink, workers: Workers) -> None:
        self._sink, self._study, self._workers = sink, sink.study, workers
        self._planner = Planner(sink)
        self._stops = set(precision.LADDER.tolist() if sink.study.precision else ())
        self._ledgers: dict[int, Ledger] = {}
        self._in_flight: dict[Any, tuple[Task, Hashable, Slot]] = {}
        self._returned: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._replicas = 0

    def finish(self, show_progress: bool | None) -> None:
        if self._planner.is_finished:
            return
        try:
            with Progress(show_progress) as progress:
                self._loop(progress)
        except BaseException:
            self._workers.stop()
            if self._study.point_bytes <= QUICK_SAVE_BYTES:
                with contextlib.suppress(OSError):  # the first error says more
                    self._save()
            raise
        self._workers.stop()  # some may have run ahead
        self._sink.publish()

    def _loop(self, progress: Progress) -> None:
        planner, next_save = self._planner, time.monotonic() + SAVE_SECONDS
        while not planner.is_finished:
            self._submit()
            if (now := time.monotonic()) >= next_save and self._save():
                next_save = now + max(SAVE_SECONDS, (time.monotonic() - now) / SAVE_SHARE)
            try:
                future = self._returned.get(timeout=0.2 if self._in_flight else 0.02)
            except queue.Empty:
                pass
            else:
                self._receive(future)
            for future in self._workers.stranded():
                self._send(*self._in_flight.pop(future))
            if progress.is_shown:
                progress.show(planner.returned_cost, planner.remaining_cost(), self._replicas)

    def _submit(self) -> None:
        """One task running and one waiting for each worker, so none idles during a save."""
        slots = self._workers.slots()
        busy = collections.Counter(key for _, key, _ in self._in_flight.values())
        crew: collections.Counter[Any] = collections.Counter()
        for slot in slots.values():
            crew[slot.capacity] += slot.size
        for depth in (1, 2, self._planner.queue_depth(self._workers.backlog, crew)):
            for key, slot in sorted(slots.items(), key=lambda item: -item[1].capacity.lanes):
                while busy[key] < depth * slot.size:
                    if not (task := self._planner.next_task(slot.capacity, crew)):
                        return
                    self._send(task, key, slot)
                    busy[key] += 1

    def _send(self, task: Task, key: Hashable, slot: Slot) -> None:
        future = self._workers.submit(task, key)
        self._in_flight[future] = task, key, slot
        future.add_done_callback(self._returned.put)

    def _receive(self, future: Any) -> None:
        if future not in self._in_flight:  # it was stranded
            return
        task, key, slot = self._in_flight.pop(future)
        if (outcome := self._workers.collect(future)) is None:
            self._send(task, key, slot)
            return
        self._planner.observe(task, outcome.seconds, slot.capacity)
        self._replicas += sum(piece.stop - piece.start for piece in task.pieces)
        self._take_whole(task, outcome)
        others = (piece for piece in task.pieces if not piece.whole)
        for piece, sums in zip(others, outcome.sums, strict=True):
            self._merge(piece, sums)

    def _take_whole(self, task: Task, outcome: Outcome) -> None:
        if not (summary := outcome.summary):
            return
        rows = [piece.row for piece in task.pieces if piece.whole]
        self._sink.save(np.array(rows), summary)
        for row, done, shortfall in zip(
            rows, summary.done, self._shortfalls(summary.values, rows), strict=True
        ):
            self._ledgers.pop(row, None)
            self._decide(row, done, shortfall)

    def _shortfalls(self, values: dict[str, np.ndarray], rows: list[int]) -> list[float]:
        if self._study.precision:
            k = self._study.part(rows).models.k
            return list(precision.shortfall(values, self._study.precision, k).tolist())
        return [np.inf] * len(next(iter(values.values())))

    def _decide(self, row: int, done: int, shortfall: float) -> None:
        if shortfall <= 1 or done == self._study.replicas:
            self._planner.settle(row, done)
        else:
            self._planner.carry_on(row, done, shortfall)

    def _merge(self, piece: Piece, sums: np.ndarray) -> None:
        row, study = piece.row, self._study
        if not self._planner.is_open(row):
            return
        part = study.part([row])
        if row not in self._ledgers:
            packed = self._sink.read(row)
            earlier = unpack_sums(part, 0, packed) if packed else None
            self._ledgers[row] = Ledger(earlier, int(self._sink.done[row]), self._stops)
        ledger = self._ledgers[row]
        ledger.add(piece.start, piece.stop, sums)
        while ledger.advance():
            assert ledger.sums is not None
            if ledger.done in self._stops and ledger.done < study.replicas:
                values = part.summarise([ledger.sums], list(study.precision or ()), last=True)
                self._decide(row, ledger.done, self._shortfalls(values, [row])[0])
            elif ledger.done == study.replicas:
                self._planner.settle(row, ledger.done)
            if not self._planner.is_open(row):
                self._keep(row, self._ledgers.pop(row))
                return

    def _keep(self, row: int, ledger: Ledger) -> None:
        if ledger.sums is not None and ledger.done > self._sink.done[row]:
            self._sink.save(np.array([row]), summarise(self._study.part([row]), [ledger.sums]))

    def _save(self) -> bool:
        """Return whether there was anything in hand."""
        for row, ledger in self._ledgers.items() if self._sink.is_durable else ():
            self._keep(row, ledger)
        self._sink.publish()
        return bool(self._replicas)
