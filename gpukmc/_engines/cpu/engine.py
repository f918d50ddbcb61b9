"""The Python side of the CPU engine."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import BackendError
from ..._model.events import NOTHING
from ..._study.states import Field, Pending, States
from .. import probes
from ..contract import CPU_CAPACITY, Engine, Job, Leg, Pause, Variant, untouched
from . import kernel, lists, planes, seating, short_lists, trains
from .caching import CACHE
from .lanes import EVENT, LANES, OCCUPIED, new_lanes, new_totals
from .simd import WIDTH
from .work import FREE, LIVE, OWING, RUN, SETTLING, Work

# Tens of milliseconds. Between slices Python can pause the job.
ROUNDS_PER_SLICE = 200_000
SHORT_AGAIN = short_lists.LONGEST * 2 // 3


def _mask(lanes: np.ndarray) -> int:
    """A bit for each, in an int64."""
    return int(np.bitwise_or.reduce(1 << lanes, initial=0))


class Crew:
    """The lanes that work on one job."""

    def __init__(self, job: Job) -> None:
        self._point = point = job.point
        self._bare = point._replace(intervals=None, extras=None, train=None)  # one type for all
        batches, samples, channels = point.sums_shape
        self._differences = np.zeros((batches * samples + 1, channels), np.int64)
        pending = job.replicas
        self._runs, self._keeps = pending.runs.copy(), int(job.keeps)
        self.waiting, self._ended = pending.states, list[States]()

    def kind_for(self, states: States) -> Any:
        point = self._point
        if point.variant.planes or point.variant.train:
            return planes if point.variant.planes else trains
        at_start = np.count_nonzero(point.start_counts) + (point.start_thresholds / 2.0**64).sum()
        longest = states.column(Field.ENTRIES).max() if len(states) else at_start * 4 / 3
        fits = short_lists.can_hold(point, states.entries[:, 1].max(initial=0))
        return short_lists if fits and longest < SHORT_AGAIN else lists

    def seat(self, kind: Any, states: States) -> None:
        """Fill new lanes with these replicas, and then with any that have not begun."""
        point, seated = self._point, np.arange(len(states))
        self._runs = self._runs[self._runs[:, 1] > 0]
        queue = np.zeros(SETTLING + 1, np.int64)
        queue[[LIVE, FREE, RUN]] = _mask(seated), _mask(np.arange(len(states), LANES)), 0
        self.work = Work(
            runs=self._runs,
            keeps=self._keeps,
            queue=queue,
            clocks=new_lanes().view(np.float32),
            totals=new_totals(),
            differences=self._differences,
            cells=np.empty(point.cells, np.int64),
            counts=np.empty(point.cells, np.int64),
        )
        self.terrace = seating.seat(kind, point, self.work, states)
        if len(states):  # an event that does nothing makes the terrace report on its cells
            self.terrace.lanes[EVENT + seated], queue[SETTLING] = NOTHING, 1
            self.advance(1)
            self.terrace.lanes[EVENT + seated], queue[SETTLING] = states.column(Field.EVENT), 0
            queue[OWING] = _mask(np.flatnonzero(states.column(Field.OWES_VISIT)))

    def advance(self, rounds: int) -> int:
        point, work = self._point, self.work
        status = kernel.advance(
            self.terrace, self._bare, work, point.intervals, point.extras, rounds
        )
        if status == kernel.ENDED:
            self._ended.append(seating.read(self.terrace, point, work, work.queue[FREE]))
        return int(status)

    def seated(self) -> States:
        queue = self.work.queue
        mask = queue[LIVE] & ~queue[FREE]
        return seating.read(self.terrace, self._point, self.work, mask) if mask else States()

    def may_be_short(self) -> bool:
        is_long = isinstance(self.terrace, lists.Lists)
        return is_long and self.terrace.lanes[OCCUPIED : OCCUPIED + LANES].max() < SHORT_AGAIN

    def leg(self, seated: States) -> Leg:
        left = Pending()
        if len(seated) or len(self.waiting) or self._runs[:, 1].any():
            left = Pending.joined([Pending(seated, self._runs), Pending(self.waiting)])
        ended = States.joined(self._ended).at_end(len(self._point.due)) if self._ended else States()
        return Leg(self._differences[:-1].reshape(self._point.sums_shape), left, ended)


@functools.cache
def _check_kernel(kind: Any, variant: Variant) -> None:
    """Once in a process, before any of its numbers is used."""
    name = probes.first_use_case(variant)
    crew = Crew(job := probes.job(name))
    crew.seat(kind, States())
    slices = range(probes.MAX_ROUNDS // kernel.TRIM_EVERY)
    ends = any(crew.advance(kernel.TRIM_EVERY) == kernel.FINISHED for _ in slices)
    if not ends or probes.digest(crew.leg(States()).sums(job.point)) != probes.DIGESTS[name]:
        CACHE.flush()
        raise BackendError(
            "a CPU kernel gave a wrong answer on a test run, so none of its numbers were used. Its "
            "cached copy is deleted: try again in a new process, and if it fails there too, "
            "reinstall gpukmc and report `gpukmc selftest`"
        )


def _run_leg(job: Job, pause: Pause) -> Leg:
    crew, seated, status = Crew(job), States(), kernel.RUNNING
    while True:
        if len(crew.waiting) and (room := LANES - len(seated)):
            seated, crew.waiting = States.joined([seated, crew.waiting[:room]]), crew.waiting[room:]
        kind = lists if status == kernel.OUTGROWN else crew.kind_for(seated)
        _check_kernel(kind, job.point.variant)
        crew.seat(kind, seated)
        while (status := crew.advance(ROUNDS_PER_SLICE)) in (kernel.RUNNING, kernel.ENDED):
            if pause() or (status == kernel.RUNNING and crew.may_be_short()):
                break
        seated = crew.seated()
        if (status == kernel.FINISHED and not len(crew.waiting)) or pause():
            return crew.leg(seated)


class CpuEngine(Engine):
    """Runs jobs on the calling thread, without the GIL. Threads may share one."""

    name, capacity = "cpu", CPU_CAPACITY._replace(lanes=LANES, vector=WIDTH)

    def run_legs(self, jobs: Sequence[Job], pause: Pause) -> list[Leg]:
        return [
            untouched(job) if i and pause() else _run_leg(job, pause) for i, job in enumerate(jobs)
        ]
