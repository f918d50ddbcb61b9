"""The contract with back ends: (point, range of replicas) in, integer sums out."""

import threading
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._measures import tally
from .._model import events
from .._model import initial as starts
from .._model.initial import Initial
from .._model.parameters import Model
from .._study import streams


class Point(NamedTuple):
    """One parameter point, reduced to the exact bits that the engines read."""

    cells: int
    key: np.ndarray  # uint32 (4,)
    rates: np.ndarray  # uint32, from events.rate_table
    due: np.ndarray  # float32 (samples, 2): D t as a high and a low part
    start_counts: np.ndarray  # int64 (cells,), or empty for an empty start
    start_thresholds: np.ndarray  # uint64 (cells,), or empty if no site is random
    start_scales: np.ndarray  # float32, likewise

    @property
    def sums_shape(self) -> tuple[int, int, int]:
        return tally.sums_shape(self.cells + 1, len(self.due))

    @property
    def uses_planes(self) -> bool:
        return self.cells <= streams.PLANE_CELLS


class Job(NamedTuple):
    """Replicas start .. stop-1 of a point."""

    point: Point
    start: int
    stop: int


class Capacity(NamedTuple):
    """What planning needs to know about one worker."""

    lanes: int  # replicas that it runs at once
    pace: float  # a first guess at its seconds per unit of cost
    bundle_bytes: int  # sums that one task may hold, if it has several jobs


CPU_CAPACITY = Capacity(lanes=32, pace=1e-8, bundle_bytes=8_000_000)


def gpu_capacity(lanes: int) -> Capacity:
    return Capacity(lanes, pace=2e-6 / lanes, bundle_bytes=256_000_000)


class Cancelled(Exception):
    """An engine was told to stop."""


class Engine(Protocol):
    name: str
    capacity: Capacity

    def run(self, jobs: Sequence[Job], cancel: threading.Event) -> list[np.ndarray]:
        """Return each job's sums, or raise Cancelled soon after `cancel` is set."""


def make_point(model: Model, times: np.ndarray, initial: Initial, seed: int) -> Point:
    start = starts.profile(initial, model)
    random = start.mean.any()
    ratio = start.ratio if random else np.empty(0)
    with np.errstate(divide="ignore"):
        scales = -1 / np.log(ratio)
    return Point(
        cells=model.N - 1,
        key=streams.point_key(seed, model, start),
        rates=events.rate_table(model),
        due=_split(times * model.D),
        start_counts=start.fixed if random or start.fixed.any() else np.empty(0, np.int64),
        start_thresholds=(ratio * 2.0**64).astype(np.uint64),
        start_scales=scales.astype(np.float32),
    )


def _split(values: np.ndarray) -> np.ndarray:
    high = values.astype(np.float32)
    parts = np.stack([high, (values - high).astype(np.float32)], axis=1)
    parts[np.abs(parts) < np.finfo(np.float32).tiny] = 0  # GPUs flush denormals
    return parts
