"""Gillespie's direct method (1976) on one vector of replicas, for any kind of terrace."""

import numpy as np

from ..._model.events import (
    AT_LAST,
    AT_OCCUPIED,
    AT_RANDOM,
    CHOICES_ROW,
    DEPOSIT,
    GIVES,
    HOP_LEFT,
    HOP_RIGHT,
    NOTHING,
    TAKES,
    THRESHOLD_ROW,
    THRESHOLDS,
    TO_LEFT,
    TO_RIGHT,
    TOTAL_ROW,
)
from ..._study.streams import REFINE_BELOW
from ..contract import Extras, Intervals
from .compiling import inline
from .generators import exponential, xoshiro
from .integrals import count_event, count_ticks
from .lanes import (
    CLOCK_HIGH,
    CLOCK_LOW,
    DEPOSIT_RATE,
    DUE,
    EDGE,
    EVENT,
    EVENTS,
    FIRST,
    LANES,
    OCCUPIED,
    PAUSED,
    PLACE,
    POSITION,
    RANDOM,
    ROOM,
    SHIFT,
    SPLIT,
    SWITCH_HIGH,
    SWITCH_LOW,
    WAIT,
)
from .simd import (
    WIDTH,
    Floats,
    Ints,
    ballot,
    float_min,
    from_bits,
    get,
    load,
    lookup,
    multiply_high,
    select,
    select_float,
    splat,
    store,
    to_float,
    unsigned_min,
)


@inline
def on_circle(word: Ints, state: tuple[Ints, ...]) -> tuple[Floats, tuple[Ints, ...]]:
    """A point in [-1/2, 1/2), with more bits drawn near 0, and the generator's state."""
    position = to_float(word)
    coarse = ((word + REFINE_BELOW) & -2 * REFINE_BELOW) == 0
    if ballot(coarse):
        extra, later = xoshiro(state)
        position = select_float(coarse, position + to_float(extra >> 8) * 2.0**-24, position)
        state = (
            select(coarse, later[0], state[0]),
            select(coarse, later[1], state[1]),
            select(coarse, later[2], state[2]),
            select(coarse, later[3], state[3]),
        )
    return position * 2.0**-32, state


@inline
def load_generator(lanes: np.ndarray, group: int) -> tuple[Ints, ...]:
    at = RANDOM + group
    return (
        load(lanes, at),
        load(lanes, at + LANES),
        load(lanes, at + 2 * LANES),
        load(lanes, at + 3 * LANES),
    )


@inline
def draw(lanes: np.ndarray, group: int, extras: Extras | None) -> None:
    """Draw the wait at unit rate, the point on the circle of classes, and the place's word."""
    wait, state = xoshiro(load_generator(lanes, group))
    word, state = xoshiro(state)
    place, state = xoshiro(state)
    position, state = on_circle(word, state)
    if extras is not None and len(extras.cell_events):
        word, state = xoshiro(state)
        split, state = on_circle(word, state)
        store(lanes, SPLIT + group, split)
    for i in range(4):
        store(lanes, RANDOM + group + i * LANES, state[i])
    store(lanes, WAIT + group, exponential(wait))
    store(lanes, POSITION + group, position)
    store(lanes, PLACE + group, place)


@inline
def advance_clock(
    lanes: np.ndarray, group: int, rate: Floats, intervals: Intervals | None, extras: Extras | None
) -> int:
    """Add with Kahan's compensation. Return the lanes that may need a visit."""
    wait = from_bits(load(lanes, WAIT + group)) / rate
    high, low = (
        from_bits(load(lanes, CLOCK_HIGH + group)),
        from_bits(load(lanes, CLOCK_LOW + group)),
    )
    due = 0
    if extras is not None:
        left = from_bits(load(lanes, SWITCH_HIGH + group)) - high
        left = left + (from_bits(load(lanes, SWITCH_LOW + group)) - low)
        ended = load(lanes, ROOM + group) < 1
        paused = ended | (wait > left)
        wait = select_float(ended | (left < 0.0), 0.0, float_min(left, wait))
        store(lanes, PAUSED + group, select(paused, 1, 0))
        store(lanes, EVENT + group, select(paused, NOTHING, load(lanes, EVENT + group)))
        due = ballot(paused)
    if intervals is not None:
        due |= count_ticks(lanes, group, wait)
    addend = wait + low
    later = high + addend
    store(lanes, CLOCK_HIGH + group, later)
    store(lanes, CLOCK_LOW + group, addend - (later - high))
    return due | ballot(later >= from_bits(load(lanes, DUE + group)))


@inline
def edge_event(rates: np.ndarray, edge: Ints, x: Floats) -> Ints:
    """The event whose interval holds x, in the low byte."""
    shift = splat(0)
    for i in range(THRESHOLDS):
        shift = shift + select(x >= from_bits(lookup(rates, THRESHOLD_ROW + i, edge)), 8, 0)
    return lookup(rates, CHOICES_ROW, edge) >> shift


@inline
def cell_event(extras: Extras, split: Floats) -> Ints:
    """What an occupied cell does."""
    rates, events = extras.cell_rates, extras.cell_events
    upward = select(split < get(rates, 1), get(events, 0), get(events, 2))
    downward = select(split > -get(rates, 2), get(events, 1), get(events, 2))
    return select(split < 0.0, downward, upward)


@inline
def choose(
    lanes: np.ndarray, group: int, rates: np.ndarray, cells: int, extras: Extras | None
) -> Floats:
    """Choose each lane's next event. Return the total rate."""
    position, place_word = from_bits(load(lanes, POSITION + group)), load(lanes, PLACE + group)
    edge, hops = load(lanes, EDGE + group), load(lanes, OCCUPIED + group) << 1
    edge_rate, downward = from_bits(lookup(rates, TOTAL_ROW, edge)), to_float(hops)
    if extras is not None:
        cell_rate = to_float(load(lanes, OCCUPIED + group)) * get(extras.cell_rates, 0)
        deposit_rate = from_bits(load(lanes, DEPOSIT_RATE + group))
        downward = cell_rate + deposit_rate
    total = edge_rate + downward

    x, below = position * total, position < 0.0
    is_hop = (x > edge_rate) | (below & (x > 0.0 - downward))
    other = edge_event(rates, edge, x + select_float(below, total, 0.0))
    if extras is not None:
        in_rarer = below & (x > 0.0 - float_min(cell_rate, deposit_rate))
        other = select(is_hop, DEPOSIT, other)
        is_hop = is_hop & (in_rarer ^ (deposit_rate < cell_rate))

    place = multiply_high(place_word, select(is_hop, hops, cells))
    hop = select((place << 31) < 0, HOP_RIGHT, HOP_LEFT)
    if extras is not None and len(extras.cell_events):
        hop = cell_event(extras, from_bits(load(lanes, SPLIT + group)))
    store(lanes, EVENT + group, select(is_hop, hop, other))
    store(lanes, PLACE + group, place)
    return total


@inline
def schedule_lanes(
    lanes: np.ndarray,
    width: int,
    rates: np.ndarray,
    cells: int,
    intervals: Intervals | None,
    extras: Extras | None,
) -> int:
    # Each loop is short, so the core can overlap one vector's chain of results with the next's.
    for group in range(0, width, WIDTH):
        draw(lanes, group, extras)
    due = 0
    for group in range(0, width, WIDTH):
        total = choose(lanes, group, rates, cells, extras)
        due |= advance_clock(lanes, group, total, intervals, extras) << group
    return due


@inline
def schedule(
    lanes: np.ndarray,
    width: int,
    rates: np.ndarray,
    cells: int,
    intervals: Intervals | None,
    extras: Extras | None,
) -> int:
    """Choose the next events and move the clocks to them. Return the lanes that are due."""
    if width == LANES:  # the usual case, as a constant that lets LLVM unroll
        return schedule_lanes(lanes, LANES, rates, cells, intervals, extras)
    return schedule_lanes(lanes, width, rates, cells, intervals, extras)


@inline
def wrap_left(cell: Ints, cells: int) -> Ints:
    """Bring -1 into the ring."""
    return unsigned_min(cell, cells - 1)


@inline
def wrap(cell: Ints, cells: int) -> Ints:
    """Bring -1 .. cells into the ring."""
    return wrap_left(select(cell == cells, 0, cell), cells)


@inline
def resolve(
    lanes: np.ndarray,
    group: int,
    places: tuple[Ints, Ints, Ints],
    cells: int,
    intervals: Intervals | None,
    extras: Extras | None,
) -> tuple[Ints, Ints, Ints]:
    """Move the step and count the event.

    `places` numbers site 1, the occupied cell that was drawn, and the random cell. In that
    numbering, return the cells that lose and gain, or -1 for none; then the step's move.
    """
    event, (first, hopper, anywhere) = load(lanes, EVENT + group), places
    is_hop, is_deposit = (event & AT_OCCUPIED) != 0, (event & AT_RANDOM) != 0
    at_edge = select((event & AT_LAST) != 0, wrap_left(first - 1, cells), first)
    cell = select(is_hop, hopper, select(is_deposit, anywhere, at_edge))
    sideways = select((event & TO_RIGHT) != 0, 1, 0) + select((event & TO_LEFT) != 0, -1, 0)

    # A hop onto the step is drawn, and takes its time, but is no event.
    blocked = is_hop & (hopper == at_edge)
    if extras is not None:
        blocked = blocked & ((event & GIVES) != 0)
    event = select(blocked, 0, event)
    idle_source, idle_target = (
        select((event & TAKES) == 0, -1, 0),
        select((event & GIVES) == 0, -1, 0),
    )
    move = idle_source - idle_target - select(is_deposit, -1, 0)
    if extras is not None:
        move = select(is_hop, 0, move)
        if extras.stop_at:
            store(lanes, ROOM + group, load(lanes, ROOM + group) + idle_source - idle_target)
    if intervals is not None:
        count_event(lanes, group, event, move, sideways, extras)
    store(lanes, FIRST + group, wrap(load(lanes, FIRST + group) + move, cells))
    store(lanes, SHIFT + group, load(lanes, SHIFT + group) + move)
    store(lanes, EVENTS + group, load(lanes, EVENTS + group) + (idle_source & idle_target) + 1)
    return cell | idle_source, wrap(cell + sideways, cells) | idle_target, move


@inline
def ring_places(lanes: np.ndarray, group: int, hopper: Ints) -> tuple[Ints, Ints, Ints]:
    """For a terrace that is kept by cells."""
    return load(lanes, FIRST + group), hopper, load(lanes, PLACE + group)
