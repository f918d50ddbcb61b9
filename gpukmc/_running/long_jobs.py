"""The pieces that outlast a task: handing out their legs, and saving them meanwhile."""

import logging
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from .._engines.contract import Capacity
from .._errors import StoreError
from .._measures.tally import HELD
from .._store.reuse import Earlier
from .._store.shelf import OPEN, Shelf
from .._store.unfinished import Unfinished
from .._study.states import STATE_FIELDS, Field, Pending, States
from .._study.study import Study
from .costs import shares_done
from .ledger import Ledger
from .tasks import Piece, Report, Task

log = logging.getLogger("gpukmc")

LEG_SECONDS = 1.0
SECONDS_PER_BYTE = 1e-7  # of a leg, for each byte that it hands back; a hundred times their cost
STATES_PER_LANE = 16  # in one leg

# A replica's last state is kept if running it again takes so many events, and so many for each
# word of the state.
WORTH_KEEPING, EVENTS_PER_WORD = 1e6, 1000

Key = tuple[int, int]  # a row, and the first replica of a range


def work_left(study: Study, row: int, pending: Pending) -> float:
    """In replicas."""
    return len(pending) - float(shares_done(study, row, pending.states.clocks).sum())


class LongJobs:
    def __init__(
        self, study: Study, costs: np.ndarray, shelf: Shelf | None, carried: Mapping[int, Earlier]
    ) -> None:
        self._study, self._costs, self._shelf, self._carried = study, costs, shelf, carried
        self._jobs: dict[Key, Unfinished] = {}
        self._bytes: dict[Key, int] = {}  # that each one's last leg handed back
        self._saved_rows: set[int] = set()
        self._saved_waiting: set[tuple[int, int, int]] = set()

    def __bool__(self) -> bool:
        return bool(self._jobs)

    def is_shelved(self, row: int, start: int, stop: int) -> bool:
        """Whether every one of those replicas is in some saved range."""
        for entry in self._shelf.entries(row, OPEN) if self._shelf else ():
            start = entry.stop if entry.start == start else start
        return start >= stop

    def worth_keeping(self, row: int, states: States | None = None) -> bool:
        """By the estimate of a replica's cost, or by the events of those that have begun."""
        events, entries = self._costs[row], 0.0
        if states is not None and len(states):
            events = max(events, states.column(Field.EVENTS).mean())
            entries = states.column(Field.ENTRIES).mean()
        enough = max(WORTH_KEEPING, EVENTS_PER_WORD * (STATE_FIELDS + 2 * entries))
        return bool(self._shelf and events >= enough and self._shelf.has_room())

    def take_up(self, row: int, done: int) -> dict[int, tuple[int, float]]:
        """Load what earlier runs left of a point: for each start, the stop and the work done."""
        jobs = list(self._shelf.open_ranges(row, done)) if self._shelf else []
        if self._shelf and self._shelf.entries(row, OPEN):
            self._saved_rows.add(row)
        if (earlier := self._carried.get(row)) and all(job.start >= earlier.done for job in jobs):
            try:
                jobs.append(earlier.carried_on(self._study.part([row])))
            except StoreError as error:
                log.warning("gpukmc: %s; that point runs again from 0", error)
        self._jobs |= {(row, job.start): job for job in jobs}
        return {
            job.start: (job.stop, job.stop - job.start - work_left(self._study, row, job.waiting))
            for job in jobs
        }

    def next_task(self, capacity: Capacity, idle: int, is_due: Callable[..., bool]) -> Task | None:
        """A leg for one of `idle` workers, from the ranges for which `is_due(row, start)`."""
        pieces: list[Piece] = []
        size = 0
        for key in sorted(key for key, job in self._jobs.items() if len(job.waiting)):
            if not is_due(*key):
                continue
            row, job = key[0], self._jobs.pop(key)  # so that Ctrl-C cannot save it half changed
            share = -(-len(job.waiting) // (idle * capacity.vector)) * capacity.vector
            states = min(share, len(job.waiting.states), STATES_PER_LANE * capacity.lanes)
            is_capped = states < min(share, len(job.waiting.states))
            pending, job.waiting = job.waiting.split(states, 0 if is_capped else share - states)
            job.away.append(pending)
            self._jobs[key] = job
            keeps = self.worth_keeping(row, pending.states)
            cost = float(self._costs[row])
            pieces.append(Piece(row, job.start, job.stop, cost, pending=pending, keeps=keeps))
            size += self._bytes.get(key, 0) + self._study.point_bytes * capacity.pools_jobs
            is_full = (len(pieces) + 1) * self._study.point_bytes > capacity.bundle_bytes
            if is_full or not capacity.pools_jobs:
                break
        if not pieces:
            return None
        part = self._study.part([piece.row for piece in pieces])
        return Task(part, pieces, max(LEG_SECONDS, size * SECONDS_PER_BYTE))

    def receive(self, piece: Piece, report: Report, ended: States | None) -> None:
        key = piece.row, piece.start
        if piece.pending is None:
            shape = self._study.part([piece.row]).sums_shape(0)
            job = Unfinished(piece.start, piece.stop, shape, Pending())
        else:
            job = self._jobs.pop(key)  # as above
            job.away.remove(piece.pending)
        job.add(report.rows, report.differences)
        job.ended += [ended] if ended else []
        waiting = Pending.joined([job.waiting, report.left])
        # Those furthest behind go first, so that all end together and no lane idles.
        job.waiting = Pending(waiting.states[np.argsort(waiting.states.clocks)], waiting.runs)
        self._bytes[key] = report.differences.nbytes + report.left.states.nbytes
        self._jobs[key] = job

    def keep_ended(self, piece: Piece, ended: States) -> None:
        if self._shelf and len(ended):
            self._shelf.keep_ended(piece.row, piece.start, piece.stop, ended)

    def finished(self) -> Iterator[tuple[Piece, np.ndarray]]:
        """Each once, with its sums."""
        for key in [key for key, job in self._jobs.items() if job.is_finished]:
            if (job := self._jobs.pop(key, None)) is None:  # its point has just been settled
                continue
            self._bytes.pop(key, None)
            piece, part = Piece(key[0], job.start, job.stop, 0.0), self._study.part([key[0]])
            self.keep_ended(piece, States.joined(job.ended))
            yield piece, job.sums(int(part.recipe.tally.table(part.models.lattice())[HELD]))

    def drop(self, row: int) -> None:
        """The point is settled."""
        for key in [key for key in self._jobs if key[0] == row]:
            del self._jobs[key]
            self._bytes.pop(key, None)

    def save(self, ledgers: Mapping[int, Ledger]) -> None:
        """The ranges in progress, and finished ones that must wait for those."""
        if not self._shelf:
            return
        for (row, _), job in self._jobs.items():
            if not job.is_saved:
                self._shelf.save(row, job)
                job.is_saved = True
                self._saved_rows.add(row)
        for row in self._saved_rows & ledgers.keys():
            for start, (stop, sums) in ledgers[row].waiting.items():
                if (row, start, stop) not in self._saved_waiting:
                    self._shelf.save(row, Unfinished(start, stop, sums.shape, Pending(), sums))
                    self._saved_waiting.add((row, start, stop))

    def forget_committed(self, done: np.ndarray, is_open: Callable[[int], bool]) -> None:
        """Once the sink has published."""
        if not self._shelf:
            return
        for row in list(self._saved_rows):
            self._shelf.drop_open(row, done[row] if is_open(row) else np.inf)
            if not self._shelf.entries(row, OPEN):
                self._saved_rows.discard(row)
