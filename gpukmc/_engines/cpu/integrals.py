"""The part of interval sampling that every round does: timing the edge, and counting its events."""

import numpy as np

from ..._measures.intervals import FLUSH_BITS, TICK_BITS
from ..._measures.tally import Channel
from ..._model.events import (
    AT_OCCUPIED,
    FIRST_OCCUPIED,
    FIRST_PILED,
    GIVES,
    LAST_OCCUPIED,
    ON_MINUS,
    TAKES,
)
from ..contract import Extras
from .compiling import inline
from .lanes import EDGE, LANES, LAST_IS_PILED, POSITION, TALLIES, TICK_RATE, TICKS, TIMER
from .simd import Floats, Ints, ballot, float_min, from_bits, load, select, store, truncate

LONGEST_WAIT = 2.0 ** (TICK_BITS + FLUSH_BITS)  # in ticks; a visit accounts for the rest


@inline
def tally_row(channel: int) -> int:
    return TALLIES + LANES * (channel - Channel.FIRST_OCCUPIED.value)


@inline
def add_tally(lanes: np.ndarray, group: int, channel: int, amount: Ints) -> None:
    at = tally_row(channel) + group
    store(lanes, at, load(lanes, at) + amount)


@inline
def count_ticks(lanes: np.ndarray, group: int, wait: Floats) -> int:
    """Return the lanes that pass a probe. The class's draw, which no wait depends on, rounds."""
    dither = from_bits(load(lanes, POSITION + group)) + 0.5
    exact = wait * from_bits(load(lanes, TICK_RATE + group)) + dither
    store(lanes, TICKS + group, exact)
    ticks, edge = truncate(float_min(exact, LONGEST_WAIT)), load(lanes, EDGE + group)
    on_first, on_last = (edge & FIRST_OCCUPIED) != 0, select((edge & LAST_OCCUPIED) != 0, ticks, 0)
    add_tally(lanes, group, Channel.FIRST_OCCUPIED.value, select(on_first, ticks, 0))
    add_tally(lanes, group, Channel.FIRST_PILED.value, select((edge & FIRST_PILED) != 0, ticks, 0))
    add_tally(lanes, group, Channel.LAST_OCCUPIED.value, on_last)
    add_tally(lanes, group, Channel.LAST_PILED.value, ticks & load(lanes, LAST_IS_PILED + group))
    add_tally(lanes, group, Channel.LAST_ALONE.value, select(on_first, 0, on_last))
    timer = load(lanes, TIMER + group) - ticks
    store(lanes, TIMER + group, timer)
    return ballot(timer < 0)


@inline
def count_event(
    lanes: np.ndarray, group: int, event: Ints, move: Ints, sideways: Ints, extras: Extras | None
) -> None:
    on_minus = (event & ON_MINUS) != 0
    add_tally(lanes, group, Channel.UPTAKE_PLUS.value, select(on_minus, 0, move))
    add_tally(lanes, group, Channel.UPTAKE_MINUS.value, select(on_minus, move, 0))
    if extras is not None:
        crosses = (event & (AT_OCCUPIED | TAKES | GIVES)) == TAKES | GIVES
        add_tally(lanes, group, Channel.CROSSED.value, select(crosses, sideways, 0))
