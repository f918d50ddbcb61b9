"""Terraces of any length: a count for each cell, and a list of the occupied cells.

Drawing, timing and resolving stay in vector form. Only the few memory accesses that differ from
lane to lane are scalar, and they cost the same at any N.
"""

from typing import NamedTuple

import numpy as np

from .._events import FIRST_OCCUPIED, FIRST_PILED, LAST_OCCUPIED
from .gillespie import resolve
from .lanes import EDGE, FIRST, HOP_SOURCE, HOP_TARGET, LANES, OCCUPIED, PLACE, SOURCE, TARGET
from .simd import WIDTH, ballot, get, inline, load, lowest_bit, put, select, store, unsigned_min


class Lists(NamedTuple):
    lanes: np.ndarray
    cells: int
    stride: int  # from one lane's part of `counts` and `occupied` to the next
    counts: np.ndarray
    occupied: np.ndarray


@inline
def take(terrace: Lists, base: int, cell: int, slot: int, length: int) -> int:
    """Return the list's new length. No branch: one on a count would be mispredicted."""
    left = get(terrace.counts, base + cell) - 1
    put(terrace.counts, base + cell, left)
    emptied = (left - 1) >> 63
    # The list's last entry if the cell has emptied, else the slot's own.
    heir = slot + ((length - 1 - slot) & emptied)
    put(terrace.occupied, base + slot, get(terrace.occupied, base + heir))
    return length + emptied


@inline
def give(terrace: Lists, base: int, cell: int, length: int) -> int:
    before = get(terrace.counts, base + cell)
    put(terrace.counts, base + cell, before + 1)
    put(terrace.occupied, base + length, cell)
    return length + (before == 0)


@inline
def hop(terrace: Lists, lane: int) -> None:
    lanes, base = terrace.lanes, lane * terrace.stride
    source, target = get(lanes, HOP_SOURCE + lane), get(lanes, HOP_TARGET + lane)
    length = take(terrace, base, source, get(lanes, PLACE + lane), get(lanes, OCCUPIED + lane))
    put(lanes, OCCUPIED + lane, give(terrace, base, target, length))


@inline
def finish(terrace: Lists, lane: int) -> None:
    """Carry out an event that is no hop, and read the state of the edge again."""
    lanes, base = terrace.lanes, lane * terrace.stride
    source, target = get(lanes, SOURCE + lane), get(lanes, TARGET + lane)
    length = get(lanes, OCCUPIED + lane)
    if target < 0 <= source:
        slot = 0
        while get(terrace.occupied, base + slot) != source:  # rare enough to search for
            slot += 1
        put(lanes, OCCUPIED + lane, take(terrace, base, source, slot, length))
    elif source < 0 <= target:
        put(lanes, OCCUPIED + lane, give(terrace, base, target, length))

    first = get(lanes, FIRST + lane)
    on_first = get(terrace.counts, base + first)
    on_last = get(terrace.counts, base + (first if first else terrace.cells) - 1)
    edge = FIRST_OCCUPIED * (on_first > 0) + FIRST_PILED * (on_first > 1)
    put(lanes, EDGE + lane, edge + LAST_OCCUPIED * (on_last > 0))


@inline
def fire(terrace: Lists, width: int) -> None:
    """Carry out the chosen event in the first `width` lanes.

    Every lane makes a hop, if only from a spare cell to itself. The few that do something else,
    or hop at the edge, are finished afterwards.
    """
    lanes, cells = terrace.lanes, terrace.cells
    for lane in range(width):  # any place indexes the list safely; only hops use what is there
        slot = lane * terrace.stride + (get(lanes, PLACE + lane) >> 1)
        put(lanes, SOURCE + lane, get(terrace.occupied, slot))

    unfinished = 0
    for group in range(0, width, WIDTH):
        source, target = resolve(lanes, group, load(lanes, SOURCE + group), cells)
        other, first = (source | target) < 0, load(lanes, FIRST + group)
        last = unsigned_min(first - 1, cells - 1)
        at_edge = (source == first) | (source == last) | (target == first) | (target == last)
        unfinished |= ballot(other | at_edge) << group
        store(lanes, SOURCE + group, source)
        store(lanes, TARGET + group, target)
        store(lanes, HOP_SOURCE + group, select(other, cells, source))
        store(lanes, HOP_TARGET + group, select(other, cells, target))
        store(lanes, PLACE + group, load(lanes, PLACE + group) >> 1)

    for lane in range(width):
        hop(terrace, lane)
    while unfinished:
        finish(terrace, lowest_bit(unfinished))
        unfinished &= unfinished - 1


@inline
def trim(terrace: Lists) -> None:
    """Lists have no spare planes."""


@inline
def clear(terrace: Lists, lane: int) -> None:
    base = lane * terrace.stride
    for slot in range(base, base + get(terrace.lanes, OCCUPIED + lane)):
        put(terrace.counts, base + get(terrace.occupied, slot), 0)
    put(terrace.lanes, OCCUPIED + lane, 0)


@inline
def fill(terrace: Lists, lane: int, cell: int, count: int) -> None:
    """Put adatoms on an empty cell."""
    base, length = lane * terrace.stride, get(terrace.lanes, OCCUPIED + lane)
    put(terrace.lanes, OCCUPIED + lane, give(terrace, base, cell, length))
    put(terrace.counts, base + cell, count)


@inline
def unpack(terrace: Lists, lane: int, cells: np.ndarray, counts: np.ndarray) -> None:
    """List the occupied cells and their counts."""
    base = lane * terrace.stride
    for i in range(get(terrace.lanes, OCCUPIED + lane)):
        cell = get(terrace.occupied, base + i)
        put(cells, i, cell)
        put(counts, i, get(terrace.counts, base + cell))


def new_terrace(lanes: np.ndarray, cells: int) -> Lists:
    # An odd number of cache lines, or all lanes would compete for the same cache sets.
    stride = 16 * ((cells // 16 + 1) | 1)
    counts = np.zeros(LANES * stride, np.int64)
    counts[cells::stride] = 2  # the spare cell, which never empties
    return Lists(lanes, cells, stride, counts, np.zeros(LANES * stride, np.int32))
