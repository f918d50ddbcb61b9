"""Cutting a study into tasks of a useful size. The cuts never change a result."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from .._engines.contract import Capacity
from .._store.sink import Sink, unsettled
from .._study import precision
from .costs import replica_costs
from .tasks import Piece, Task

TASK_SECONDS = 1.0
SECONDS_PER_BYTE = 1e-9  # to clear, integrate and merge a job's sums
JOB_SECONDS = 2e-4  # to set one up

# Lanes idle while a task's last replicas end, so each should get several.
REPLICAS_PER_LANE = 16
FEWEST_PER_LANE = 4
LONGEST_TASK = 10  # times TASK_SECONDS, for the sake of that

MAX_DEPTH = 64  # tasks in flight for each worker
MANY_POINTS = 64  # with so many still to begin, no point needs to run ahead of its verdict
MAX_LEAP = 16  # in replicas, on the strength of one estimate


@dataclasses.dataclass
class _Open:
    """A point that has begun and is not settled."""

    row: int
    planned: int  # replicas handed out
    needed: int  # those that it is sure to need
    expected: float
    returned: int
    paces: dict[Capacity, float] = dataclasses.field(default_factory=dict)


class Planner:
    """Hands out the missing replicas, point by point, learning the pace as results return.

    With a precision, no piece crosses a rung of the ladder. A worker that would idle runs ahead
    of a point's verdict, and its work is dropped if the point stops.
    """

    def __init__(self, sink: Sink) -> None:
        self._sink, self._study = sink, sink.study
        self._costs, self._rows = replica_costs(sink.study), np.flatnonzero(unsettled(sink))
        self._begun = 0
        self._open: dict[int, _Open] = {}
        self._here: dict[int, _Open] = {}  # the open points that are not away as a whole piece
        self._paces: dict[Capacity, float] = {}
        self._point_seconds = JOB_SECONDS + sink.study.point_bytes * SECONDS_PER_BYTE
        # Of the points not yet begun: one replica of each, and what they already hold.
        self._unit_cost = float(self._costs[self._rows].sum())
        self._held_cost = float((self._costs * sink.done)[self._rows].sum())
        self._settled, self._settled_replicas = 0, 0
        self.returned_cost, self._task_seconds = 0.0, TASK_SECONDS

    @property
    def is_finished(self) -> bool:
        return self._settled == len(self._rows)

    def is_open(self, row: int) -> bool:
        return row in self._open

    def remaining_cost(self, planned: bool = False) -> float:
        """An estimate of what has yet to return, or with `planned`, to be handed out."""
        points, typical = self._open.values(), float(self._study.replicas)
        if self._study.precision:
            replicas = self._settled_replicas + sum(point.expected for point in points)
            typical = max(replicas / max(self._settled + len(points), 1), self._next_stop(0))
        left = sum(
            self._costs[point.row]
            * max(point.expected - (point.planned if planned else point.returned), 0)
            for point in points
        )
        unopened = max(typical * self._unit_cost - self._held_cost, 0)
        return float(left + unopened * (self._begun < len(self._rows)))

    def observe(self, task: Task, seconds: float, capacity: Capacity) -> None:
        cost = sum(piece.cost * (piece.stop - piece.start) for piece in task.pieces)
        self.returned_cost += cost
        self._task_seconds += (seconds - self._task_seconds) / 4
        pace = max(seconds - JOB_SECONDS * len(task.pieces), seconds / 4, 1e-6) / cost
        for piece in task.pieces:
            if point := self._open.get(piece.row):
                point.returned += piece.stop - piece.start
        if point := self._open.get(task.pieces[-1].row):
            point.paces[capacity] = pace
        # One point whose cost was far overestimated must not lead to huge jobs at the next.
        self._paces[capacity] = max(math.sqrt(self._pace(capacity) * pace), capacity.pace / 30)

    def settle(self, row: int, done: int) -> None:
        del self._open[row]
        self._here.pop(row, None)
        self._settled, self._settled_replicas = self._settled + 1, self._settled_replicas + done

    def carry_on(self, row: int, done: int, shortfall: float) -> None:
        """The point's error at `done` replicas is `shortfall` times the one wanted."""
        point = self._here[row] = self._open[row]
        point.needed = max(point.needed, self._next_stop(done))
        point.expected = min(done * min(shortfall, 1e6) ** 2, self._study.replicas)
        safe = min(point.expected / 2, MAX_LEAP * done)
        while point.needed < self._next_stop(point.needed) <= safe:
            point.needed = self._next_stop(point.needed)
        point.expected = self._next_stop(max(math.ceil(point.expected), point.needed) - 1)

    def queue_depth(self, backlog: float, crew: Mapping[Capacity, int]) -> int:
        """The tasks for each worker that make such a backlog, while the end is far off."""
        if not (backlog and crew):
            return 0
        is_far = self.remaining_cost(planned=True) > 2 * backlog * self._speed(crew)
        return min(math.ceil(backlog / max(self._task_seconds, 1e-3)), MAX_DEPTH) * is_far

    def _speed(self, crew: Mapping[Capacity, int]) -> float:
        return sum(count / self._pace(kind) for kind, count in crew.items())

    def next_task(self, capacity: Capacity, crew: Mapping[Capacity, int]) -> Task | None:
        """For one of the crew: part of a large point, or several small ones."""
        speed, alone = self._speed(crew), sum(crew.values()) == 1
        # Tasks shrink toward the end, so that all workers finish together.
        share = math.inf if alone else self.remaining_cost(planned=True) / speed / 2
        fair = (self.returned_cost + self.remaining_cost()) / speed
        pieces: list[Piece] = []
        seconds, replicas = 0.0, 0
        while point := self._next_point(run_ahead=capacity.pools_jobs or not pieces):
            per_replica = self._costs[point.row] * point.paces.get(capacity, self._pace(capacity))
            wanted = self._task_replicas(capacity, per_replica, share, fair)
            pieces.append(self._cut(point, wanted - replicas * capacity.pools_jobs))
            replicas += pieces[-1].stop - pieces[-1].start
            seconds += (pieces[-1].stop - pieces[-1].start) * per_replica + self._point_seconds
            if (len(pieces) + 1) * self._study.point_bytes > capacity.bundle_bytes:
                break
            if capacity.pools_jobs:
                if replicas >= 0.9 * wanted or seconds > LONGEST_TASK * TASK_SECONDS:
                    break
            elif seconds >= min(TASK_SECONDS / 4, share) or point.planned < self._next_stop(
                pieces[-1].start
            ):
                break
        return Task(self._study.part([piece.row for piece in pieces]), pieces) if pieces else None

    def _pace(self, capacity: Capacity) -> float:
        return self._paces.get(capacity, capacity.pace)

    def _next_stop(self, done: int) -> int:
        """Where a point with `done` replicas is next judged, or ends."""
        ceiling = self._study.replicas
        return precision.next_rung(done, ceiling) if self._study.precision else ceiling

    def _task_replicas(
        self, capacity: Capacity, seconds: float, share: float, fair: float
    ) -> float:
        """How many replicas of `seconds` each make a good task. `fair` is a worker's whole time."""
        worth_the_sums, lanes = self._study.point_bytes * SECONDS_PER_BYTE / seconds, capacity.lanes
        fills_lanes = min(
            REPLICAS_PER_LANE * lanes, max(lanes, LONGEST_TASK * TASK_SECONDS / seconds)
        )
        size = max(TASK_SECONDS / seconds, 50 * worth_the_sums, fills_lanes)
        if not capacity.pools_jobs:  # a small study should still reach every core
            fills_lanes = min(fills_lanes, FEWEST_PER_LANE * lanes, fair / seconds)
        return min(size, max(share / seconds, 10 * worth_the_sums, fills_lanes))

    def _next_point(self, run_ahead: bool) -> _Open | None:
        here = self._here.values()
        for point in (point for point in here if point.planned < point.needed):
            return point
        if self._begun < len(self._rows):
            row = int(self._rows[self._begun])
            self._begun, done = self._begun + 1, int(self._sink.done[row])
            self._unit_cost -= self._costs[row]
            self._held_cost -= self._costs[row] * done
            stop = self._next_stop(done)
            self._open[row] = self._here[row] = _Open(row, done, stop, stop, done)
            return self._open[row]
        ahead = [point for point in here if run_ahead and point.planned < self._study.replicas]
        return min(ahead, key=lambda point: point.planned / point.expected, default=None)

    def _cut(self, point: _Open, size: float) -> Piece:
        start, limit = point.planned, self._next_stop(point.planned)
        point.planned += -(-(limit - start) // max(1, round((limit - start) / max(size, 1))))
        whole = (
            point.planned == limit
            and start == self._sink.done[point.row]
            and (limit == self._study.replicas or len(self._rows) - self._begun >= MANY_POINTS)
        )
        if whole:
            del self._here[point.row]
        earlier = self._sink.read(point.row) if whole else None
        return Piece(
            point.row, start, point.planned, float(self._costs[point.row]), bool(whole), earlier
        )
