"""Gillespie's direct method (1976) on one vector of replicas, for any kind of terrace."""

import numpy as np

from ..._model.events import (
    AT_LAST,
    AT_OCCUPIED,
    AT_RANDOM,
    CHOICES_ROW,
    GIVES,
    HOP_LEFT,
    HOP_RIGHT,
    TAKES,
    THRESHOLD_ROW,
    THRESHOLDS,
    TO_LEFT,
    TO_RIGHT,
    TOTAL_ROW,
)
from ..._study.streams import REFINE_BELOW
from .generators import exponential, xoshiro
from .lanes import (
    CLOCK_HIGH,
    CLOCK_LOW,
    DUE,
    EDGE,
    EVENT,
    EVENTS,
    FIRST,
    LANES,
    OCCUPIED,
    PLACE,
    POSITION,
    RANDOM,
    SHIFT,
    WAIT,
)
from .simd import (
    WIDTH,
    Floats,
    Ints,
    ballot,
    from_bits,
    inline,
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
def draw(lanes: np.ndarray, group: int) -> None:
    """Draw the wait at unit rate, the point on the circle of classes, and the place's word."""
    at = RANDOM + group
    state = (
        load(lanes, at),
        load(lanes, at + LANES),
        load(lanes, at + 2 * LANES),
        load(lanes, at + 3 * LANES),
    )
    wait, state = xoshiro(state)
    word, state = xoshiro(state)
    place, state = xoshiro(state)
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
    for i in range(4):
        store(lanes, at + i * LANES, state[i])
    store(lanes, WAIT + group, exponential(wait))
    store(lanes, POSITION + group, position * 2.0**-32)
    store(lanes, PLACE + group, place)


@inline
def advance_clock(lanes: np.ndarray, group: int, total_rate: Floats) -> int:
    """Add with Kahan's compensation. Return the lanes that may have passed a sample time."""
    wait = from_bits(load(lanes, WAIT + group)) / total_rate
    high = from_bits(load(lanes, CLOCK_HIGH + group))
    addend = wait + from_bits(load(lanes, CLOCK_LOW + group))
    later = high + addend
    store(lanes, CLOCK_HIGH + group, later)
    store(lanes, CLOCK_LOW + group, addend - (later - high))
    return ballot(later >= from_bits(load(lanes, DUE + group)))


@inline
def edge_event(rates: np.ndarray, edge: Ints, x: Floats) -> Ints:
    """The event whose interval holds x, in the low byte."""
    shift = splat(0)
    for i in range(THRESHOLDS):
        shift = shift + select(x >= from_bits(lookup(rates, THRESHOLD_ROW + i, edge)), 8, 0)
    return lookup(rates, CHOICES_ROW, edge) >> shift


@inline
def choose(lanes: np.ndarray, group: int, rates: np.ndarray, cells: int) -> Floats:
    """Choose each lane's next event. Return the total rate."""
    position, place_word = from_bits(load(lanes, POSITION + group)), load(lanes, PLACE + group)
    edge, hops = load(lanes, EDGE + group), load(lanes, OCCUPIED + group) << 1
    edge_rate, hop_rate = from_bits(lookup(rates, TOTAL_ROW, edge)), to_float(hops)
    total = edge_rate + hop_rate

    x, below = position * total, position < 0.0
    is_hop = (x > edge_rate) | (below & (x > to_float(0 - hops)))
    place = multiply_high(place_word, select(is_hop, hops, cells))
    hop = select((place << 31) < 0, HOP_RIGHT, HOP_LEFT)
    other = edge_event(rates, edge, x + select_float(below, total, 0.0))
    store(lanes, EVENT + group, select(is_hop, hop, other))
    store(lanes, PLACE + group, place)
    return total


@inline
def schedule_lanes(lanes: np.ndarray, width: int, rates: np.ndarray, cells: int) -> int:
    # Each loop is short, so the core can overlap one vector's chain of results with the next's.
    for group in range(0, width, WIDTH):
        draw(lanes, group)
    due = 0
    for group in range(0, width, WIDTH):
        due |= advance_clock(lanes, group, choose(lanes, group, rates, cells)) << group
    return due


@inline
def schedule(lanes: np.ndarray, width: int, rates: np.ndarray, cells: int) -> int:
    """Choose the next events and move the clocks to them. Return the lanes that are due."""
    if width == LANES:  # the usual case, as a constant that lets LLVM unroll
        return schedule_lanes(lanes, LANES, rates, cells)
    return schedule_lanes(lanes, width, rates, cells)


@inline
def wrap_left(cell: Ints, cells: int) -> Ints:
    """Bring -1 into the ring."""
    return unsigned_min(cell, cells - 1)


@inline
def wrap(cell: Ints, cells: int) -> Ints:
    """Bring -1 .. cells into the ring."""
    return wrap_left(select(cell == cells, 0, cell), cells)


@inline
def resolve(lanes: np.ndarray, group: int, hopper: Ints, cells: int) -> tuple[Ints, Ints]:
    """Move the step and count the event. Return the cells that lose and gain, or -1 for none.

    `hopper` is the occupied cell that a hop would leave.
    """
    event, first = load(lanes, EVENT + group), load(lanes, FIRST + group)
    is_hop, is_deposit = (event & AT_OCCUPIED) != 0, (event & AT_RANDOM) != 0
    at_edge = select((event & AT_LAST) != 0, wrap_left(first - 1, cells), first)
    cell = select(is_hop, hopper, select(is_deposit, load(lanes, PLACE + group), at_edge))
    sideways = select((event & TO_RIGHT) != 0, 1, 0) + select((event & TO_LEFT) != 0, -1, 0)

    # A hop onto the step is drawn, and takes its time, but is no event.
    event = select(is_hop & (hopper == at_edge), 0, event)
    idle_source, idle_target = (
        select((event & TAKES) == 0, -1, 0),
        select((event & GIVES) == 0, -1, 0),
    )
    move = idle_source - idle_target - select(is_deposit, -1, 0)
    store(lanes, FIRST + group, wrap(first + move, cells))
    store(lanes, SHIFT + group, load(lanes, SHIFT + group) + move)
    store(lanes, EVENTS + group, load(lanes, EVENTS + group) + (idle_source & idle_target) + 1)
    return cell | idle_source, wrap(cell + sideways, cells) | idle_target
