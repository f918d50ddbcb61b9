"""The contract with back ends: replicas of a point in, integer sums out.

A job may be run in legs. An engine can pause it at any moment, and hands back the sums so far and
the replicas that are left. The next leg may run on any engine.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._measures import intervals
from .._measures.sums_layout import BATCH_MASK, CHANNELS, HELD, Channel, SumsLayout, integrate
from .._model import events
from .._model.parameters import Model, has_two_kinds, is_train
from .._model.table import Lattice
from .._study import streams
from .._study.states import Pending, States
from .._study.study import Part


class Intervals(NamedTuple):
    """The probes and ticks of each sample, as `_measures.intervals` defines them."""

    probes: np.ndarray  # int64
    tick_rates: np.ndarray  # float32


class Extras(NamedTuple):
    """What the paper's model does not have."""

    pieces: np.ndarray  # float32 (pieces, 3): deposition's own rate, and the end as in `due`
    cell_rates: np.ndarray  # float32: an occupied cell's total, and the shares of its two rarest
    cell_events: np.ndarray  # int32: its three events, rarest first; empty if it only hops evenly
    stop_at: int  # 0 for never


class Train(NamedTuple):
    widths: np.ndarray  # int32 (steps,): at the start
    slots: np.ndarray  # uint32, from events.slot_table
    repulsion: np.float32
    has_two_kinds: bool


class Variant(NamedTuple):
    """A kind of run with a kernel of its own, so that no run pays for what it does not use."""

    planes: bool
    interval: bool
    extended: bool
    train: bool = False
    carries: bool = False  # it counts the adatoms that the step's moves carry


class Point(NamedTuple):
    """One parameter point, reduced to the exact bits that the engines read."""

    cells: int
    key: np.ndarray  # uint32 (4,)
    rates: np.ndarray  # uint32, from events.rate_table
    due: np.ndarray  # float32 (samples, 2): D t as a high and a low part
    start_counts: np.ndarray  # int64 (cells,), or empty for an empty start
    start_thresholds: np.ndarray  # uint64 (cells,), or empty if no site is random
    start_scales: np.ndarray  # float32, likewise
    channels: np.ndarray  # int64, from SumsLayout.table
    intervals: Intervals | None
    extras: Extras | None
    train: Train | None

    @property
    def steps(self) -> int:
        """The steps of a train; 0 for one step, which needs no table of them."""
        return 0 if self.train is None else len(self.train.widths)

    @property
    def sums_shape(self) -> tuple[int, int, int]:
        return int(self.channels[BATCH_MASK]) + 1, len(self.due), int(self.channels[CHANNELS])

    @property
    def variant(self) -> Variant:
        planes = self.cells <= streams.PLANE_CELLS and not self.steps
        options = self.intervals is not None, self.extras is not None
        return Variant(planes, *options, self.steps > 0, bool(self.channels[Channel.CARRIED] >= 0))


class Job(NamedTuple):
    """Replicas start .. stop-1 of a point, or those of them that are `pending`."""

    point: Any  # a Point. A job travels without it, and its worker makes it
    start: int
    stop: int
    cost: float = 1.0  # of a replica, roughly, beside the other jobs
    pending: Pending | None = None
    keeps: int = 0  # the state in which a replica ends is wanted if it has keeps - 1 events or more

    @property
    def replicas(self) -> Pending:
        return Pending.fresh(self.start, self.stop) if self.pending is None else self.pending


class Leg(NamedTuple):
    """What an engine did with a job."""

    differences: np.ndarray  # of the sums, as `SumsLayout.table` describes
    left: Pending
    ended: States  # if the job keeps them
    rows: Any = None  # if given, `differences` holds only these rows of (batch, sample)

    def sums(self, point: Point) -> np.ndarray:
        """The sums of a job that this leg ran whole."""
        return integrate(self.differences, int(point.channels[HELD]))


Pause = Callable[[], bool]


class Capacity(NamedTuple):
    """What planning needs to know about one worker."""

    lanes: int  # replicas that it runs at once
    pace: float  # a first guess at its seconds per unit of cost
    bundle_bytes: int  # sums that one task may hold, if it has several jobs
    pools_jobs: bool = False  # whether a task's jobs run side by side
    vector: int = 8  # fewer replicas than this run no faster


CPU_CAPACITY = Capacity(lanes=64, pace=3e-9, bundle_bytes=16_000_000, vector=16)
GPU_ROUND_SECONDS = 2e-6  # for one event of every lane; an estimate
GPU_BUNDLE_BYTES = 1_000_000_000


def gpu_capacity(lanes: int, memory: int) -> Capacity:
    bundle = min(GPU_BUNDLE_BYTES, memory // 3)
    return Capacity(lanes, GPU_ROUND_SECONDS / lanes, bundle, pools_jobs=True, vector=lanes)


class Engine(abc.ABC):
    name: str
    capacity: Capacity

    @abc.abstractmethod
    def run_legs(self, jobs: Sequence[Job], pause: Pause) -> list[Leg]:
        """Work on the jobs until they end, or soon after `pause()` is true.

        A job that is pending or keeps its states may also come back early, if they did not all fit.
        """


def untouched(job: Job) -> Leg:
    return Leg(np.zeros(job.point.sums_shape, np.int64), job.replicas, States())


def whole_sums(run_legs: Callable[..., list[Leg]], jobs: Sequence[Job]) -> list[np.ndarray]:
    """Run fresh jobs to their end, without a pause, and return their sums."""
    return [leg.sums(job.point) for job, leg in zip(jobs, run_legs(jobs, bool), strict=True)]


def point_of(part: Part, row: int, sums_layout: SumsLayout | None = None) -> Point:
    """A point of a study, with the study's channels unless others are given."""
    model, conditions, times = part.models.model(row), part.recipe.conditions, part.times[row]
    sums_layout, widths = sums_layout or part.recipe.sums_layout, part.widths_of(row)
    start = conditions.start(model)
    random = start.mean.any()
    ratio = start.ratio if random else np.empty(0)
    with np.errstate(divide="ignore"):
        scales = -1 / np.log(ratio)

    schedule = conditions.schedule
    pieces = schedule.pieces(model.D)
    scheduled = model.F > 0 and not schedule.is_steady
    deposits_apart = scheduled or (model.permeability > 0 and not is_train(model))
    extended = deposits_apart or events.splits_cells(model) or conditions.stop_at

    channels = sums_layout.table(lattice := Lattice.of(model)).copy()
    if not model.desorption:  # so that the sums do not depend on a sweep's other points
        channels[Channel.OCCUPIED] = -1
    if not scheduled:
        pieces = np.array([[0.0], [float(deposits_apart)]])
    return Point(
        cells=lattice.cells,
        key=streams.point_key(part.seed, model, start, pieces if scheduled else None, widths),
        rates=events.rate_table(model, with_deposits=not deposits_apart),
        due=_split(times * model.D),
        start_counts=start.fixed if random or start.fixed.any() else np.empty(0, np.int64),
        start_thresholds=(ratio * 2.0**64).astype(np.uint64),
        start_scales=scales.astype(np.float32),
        channels=channels,
        intervals=_intervals(model, times) if sums_layout.interval else None,
        extras=_extras(model, pieces, conditions.stop_at) if extended else None,
        train=_train(model, widths) if is_train(model) else None,
    )


def _train(model: Model, widths: np.ndarray) -> Train:
    repulsion = np.float32(model.repulsion * (model.repulsion >= events.SMALLEST_RATE))
    return Train(widths.astype(np.int32), events.slot_table(model), repulsion, has_two_kinds(model))


def _intervals(model: Model, times: np.ndarray) -> Intervals:
    lengths = intervals.lengths(intervals.bounds(times), model.D)
    probes, rates = intervals.probes(lengths, model.N), intervals.tick_rates(lengths, model.N)
    return Intervals(probes.astype(np.int64), rates.astype(np.float32))


def _extras(model: Model, pieces: np.ndarray, stop_at: int | None) -> Extras:
    begins, factors = pieces[:, pieces[0] < 1e30]  # no clock gets further
    table, rates = np.zeros((len(begins), 3), np.float32), factors * model.epsilon * model.steps
    table[:, 0] = np.where(rates >= events.SMALLEST_RATE, rates, 0)
    table[:-1, 1:], table[-1, 1] = _split(begins[1:]), np.inf
    choices, shares = zip(*events.cell_rates(model), strict=True)
    total = events.cell_total(model)
    rarest = [share / total * (share / total >= events.SMALLEST_RATE) for share in shares[:2]]
    return Extras(
        table,
        np.array([total, *rarest], np.float32),
        np.array(choices if events.splits_cells(model) else [], np.int32),
        stop_at or 0,
    )


def _split(values: np.ndarray) -> np.ndarray:
    parts = np.empty((len(values), 2), np.float32)
    parts[:, 0] = values
    parts[:, 1] = values - parts[:, 0]
    parts[np.abs(parts) < np.finfo(np.float32).tiny] = 0  # GPUs flush denormals
    return parts
