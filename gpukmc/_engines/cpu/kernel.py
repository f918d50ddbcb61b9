"""The lockstep loop: every lane fires one event a round, and none ever waits for another."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ..._measures.tally import BATCHES
from ..._model.events import NOTHING
from ..contract import Point
from . import lists, planes
from .caching import cached_kernel, source_version
from .generators import exponential, philox, xoshiro
from .gillespie import schedule
from .lanes import (
    CLOCK_HIGH,
    CLOCK_LOW,
    DUE,
    EDGE,
    EVENT,
    EVENTS,
    FIRST,
    LANES,
    NEXT_SAMPLE,
    OCCUPIED,
    RANDOM,
    REPLICA,
    SHIFT,
    TOTAL_EVENTS,
    TOTAL_SHIFT,
)
from .recording import integrate, record_step, record_terrace
from .simd import OPTIONS, WIDTH, first_lane, get, inline, lowest_bit, put, splat, truncate

Terrace = planes.Planes | lists.Lists

TRIM_EVERY = 32  # rounds
LIVE, STARTED, BATCH, UPCOMING = range(4)  # entries of Work.queue


class Work(NamedTuple):
    """A job in progress."""

    start: int
    stop: int
    queue: np.ndarray  # a bit for each live lane; replicas started; the batch and replica next up
    clocks: np.ndarray  # the lanes, seen as float32
    totals: np.ndarray
    differences: np.ndarray
    cells: np.ndarray  # scratch for one unpacked terrace
    counts: np.ndarray


def _by_terrace(name: str) -> Any:
    """The function of that name in `planes` or `lists`, whichever its first argument needs."""

    def function(terrace: Terrace, *arguments: Any) -> None:
        raise NotImplementedError("only kernels call this")

    options: Any = {"forceinline": True, **OPTIONS}

    @overload(function, jit_options=options, strict=False)
    def choose_module(terrace: Any, *arguments: Any) -> Any:
        return getattr(planes if terrace.instance_class is planes.Planes else lists, name).py_func

    return function


clear, fill, fire, trim, unpack = map(_by_terrace, ("clear", "fill", "fire", "trim", "unpack"))


@inline
def populate(terrace: Terrace, lane: int, point: Point, seed: tuple[int, ...]) -> None:
    """Set the initial state and leave the lane's generator just past its draws."""
    state = splat(seed[0]), splat(seed[1]), splat(seed[2]), splat(seed[3])
    for cell in range(len(point.start_counts)):
        count = get(point.start_counts, cell)
        if len(point.start_thresholds):
            high, state = xoshiro(state)
            low, state = xoshiro(state)
            word = np.uint64(first_lane(high) << 32 | first_lane(low))
            if word < get(point.start_thresholds, cell):
                extra, state = xoshiro(state)
                count += 1 + first_lane(
                    truncate(exponential(extra) * get(point.start_scales, cell))
                )
        if count:
            fill(terrace, lane, cell, count)
    for i in range(4):
        put(terrace.lanes, RANDOM + i * LANES + lane, first_lane(state[i]))


@inline
def start_next(terrace: Terrace, lane: int, point: Point, work: Work) -> None:
    """Give the lane the next replica, or retire it. A retired lane idles on, unobserved."""
    lanes, queue = terrace.lanes, work.queue
    clear(terrace, lane)
    put(lanes, EVENT + lane, NOTHING)
    if get(queue, STARTED) == work.stop - work.start:
        put(queue, LIVE, get(queue, LIVE) & ~(1 << lane))
        put(work.clocks, DUE + lane, np.nan)
        return

    # Batch by batch, so that the sums in use stay in cache.
    if get(queue, UPCOMING) >= work.stop:
        put(queue, BATCH, get(queue, BATCH) + 1)
        put(queue, UPCOMING, work.start + get(queue, BATCH))
    replica = get(queue, UPCOMING)
    put(queue, UPCOMING, replica + BATCHES)
    put(queue, STARTED, get(queue, STARTED) + 1)

    put(work.totals, REPLICA + lane, replica)
    for total in (NEXT_SAMPLE, TOTAL_SHIFT, TOTAL_EVENTS):
        put(work.totals, total + lane, 0)
    for field in (CLOCK_HIGH, CLOCK_LOW, FIRST, SHIFT, EVENTS):
        put(lanes, field + lane, 0)
    put(work.clocks, DUE + lane, get(point.due, 0))
    populate(terrace, lane, point, philox(point.key, replica))


@inline
def sample(terrace: Terrace, lane: int, point: Point, work: Work) -> bool:
    """Record the lane's state for the sample times that its next event passes.

    Return whether the replica has ended.
    """
    lanes, totals, samples = terrace.lanes, work.totals, len(point.due)
    high, low = get(work.clocks, CLOCK_HIGH + lane), get(work.clocks, CLOCK_LOW + lane)
    since = until = get(totals, NEXT_SAMPLE + lane)
    while until < samples and high > get(point.due, 2 * until):
        until += 1
    while (
        until < samples
        and high == get(point.due, 2 * until)
        and low > get(point.due, 2 * until + 1)
    ):
        until += 1
    if until == since:
        return False

    channels = work.differences.shape[1]
    row = get(totals, REPLICA + lane) % BATCHES * samples
    after = row + until if until < samples else BATCHES * samples
    rows = work.differences, (row + since) * channels, after * channels
    shift = get(totals, TOTAL_SHIFT + lane) + get(lanes, SHIFT + lane)
    events = get(totals, TOTAL_EVENTS + lane) + get(lanes, EVENTS + lane)
    occupied, first = get(lanes, OCCUPIED + lane), get(lanes, FIRST + lane)
    record_step(rows, get(lanes, EDGE + lane), events, shift)
    unpack(terrace, lane, work.cells, work.counts)
    record_terrace(rows, work.cells, work.counts, occupied, first, shift)

    if until < samples:
        put(totals, NEXT_SAMPLE + lane, until)
        put(work.clocks, DUE + lane, get(point.due, 2 * until))
    return until == samples


@inline
def bank_counters(lanes: np.ndarray, totals: np.ndarray) -> None:
    """Empty the 32-bit counters into 64-bit ones, long before they could overflow."""
    for lane in range(LANES):
        for field, total in ((SHIFT, TOTAL_SHIFT), (EVENTS, TOTAL_EVENTS)):
            put(totals, total + lane, get(totals, total + lane) + get(lanes, field + lane))
            put(lanes, field + lane, 0)


def _build() -> Any:
    version = source_version()  # numba keys its cache on closure variables

    def advance(terrace: Terrace, point: Point, work: Work, budget: int) -> bool:
        """Work for about `budget` rounds. Return whether any replica is still running."""
        _ = version
        lanes, queue = terrace.lanes, work.queue
        width = LANES
        ended = 0 if get(queue, STARTED) else get(queue, LIVE)
        while budget > 0 and width:
            due = 0 if ended else schedule(lanes, width, point.rates, point.cells)
            while due:
                lane = lowest_bit(due)
                due &= due - 1
                ended |= sample(terrace, lane, point, work) << lane
                budget -= get(lanes, OCCUPIED + lane) >> 3
            while ended:
                start_next(terrace, lowest_bit(ended), point, work)
                ended &= ended - 1
                budget -= (len(point.start_counts) + len(point.due)) >> 4
            while width and not get(queue, LIVE) >> (width - WIDTH):
                width -= WIDTH
            fire(terrace, width)
            budget -= 1
            if budget % TRIM_EVERY == 0:
                trim(terrace)
        bank_counters(lanes, work.totals)
        if not width:
            integrate(work.differences, len(point.due))
        return width != 0

    return cached_kernel(advance)


advance = _build()
