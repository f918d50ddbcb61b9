"""Terraces of any length: a count for each cell, and a list of the occupied cells.

Drawing, timing and resolving stay in vector form. Only the few memory accesses that differ from
lane to lane are scalar, and they cost the same at any N.
"""

from typing import NamedTuple

import numpy as np

from .._events import FIRST_OCCUPIED, FIRST_PILED, LAST_OCCUPIED
from .gillespie import resolve
from .lanes import EDGE, FIRST, LANES, OCCUPIED, PLACE, SOURCE, TARGET
from .simd import WIDTH, get, inline, load, put, store


class Lists(NamedTuple):
    lanes: np.ndarray
    cells: int
    stride: int  # from one lane's part of `counts` and `occupied` to the next
    counts: np.ndarray
    occupied: np.ndarray


@inline
def transfer(terrace: Lists, lane: int) -> None:
    """Take from the source, give to the target, and report the new state."""
    lanes, cells, stride, counts, occupied = terrace
    base = lane * stride
    source, target = get(lanes, SOURCE + lane), get(lanes, TARGET + lane)
    end = base + get(lanes, OCCUPIED + lane)
    if source >= 0:
        slot = base + (get(lanes, PLACE + lane) >> 1)
        if target < 0:  # attachment is rare enough to search for
            slot = base
            while get(occupied, slot) != source:
                slot += 1
        left = get(counts, base + source) - 1
        put(counts, base + source, left)
        # Arithmetic, since a branch on a count would be mispredicted.
        put(occupied, slot, source ^ ((source ^ get(occupied, end - 1)) & ((left - 1) >> 63)))
        end -= left == 0
    if target >= 0:
        before = get(counts, base + target)
        put(counts, base + target, before + 1)
        put(occupied, end, target)
        end += before == 0
    put(lanes, OCCUPIED + lane, end - base)

    first = get(lanes, FIRST + lane)
    on_first = get(counts, base + first)
    on_last = get(counts, base + (first if first else cells) - 1)
    edge = FIRST_OCCUPIED * (on_first > 0) + FIRST_PILED * (on_first > 1)
    put(lanes, EDGE + lane, edge + LAST_OCCUPIED * (on_last > 0))


@inline
def fire(terrace: Lists, width: int) -> None:
    """Carry out the chosen event in the first `width` lanes."""
    lanes = terrace.lanes
    for lane in range(width):  # any place indexes the list safely; only hops use what is there
        slot = lane * terrace.stride + (get(lanes, PLACE + lane) >> 1)
        put(lanes, SOURCE + lane, get(terrace.occupied, slot))
    for group in range(0, width, WIDTH):
        source, target = resolve(lanes, group, load(lanes, SOURCE + group), terrace.cells)
        store(lanes, SOURCE + group, source)
        store(lanes, TARGET + group, target)
    for lane in range(width):
        transfer(terrace, lane)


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
    put(terrace.counts, base + cell, count)
    put(terrace.occupied, base + length, cell)
    put(terrace.lanes, OCCUPIED + lane, length + 1)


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
    size = LANES * stride
    return Lists(lanes, cells, stride, np.zeros(size, np.int64), np.zeros(size, np.int32))
