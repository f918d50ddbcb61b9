"""Terraces of any length: a count for each cell, and a list of the occupied cells.

Only the few memory accesses that differ from lane to lane are scalar. They have no branch on a
count, which would be mispredicted, and they cost the same at any N.

A lane's part of `counts` and of `occupied` begins at its BASE. An *address* is BASE plus a cell,
and a *slot* is BASE plus a place in the list. The lists hold addresses, to save scalar additions.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._model.events import AT_OCCUPIED, FIRST_OCCUPIED, FIRST_PILED, LAST_OCCUPIED
from ..contract import Extras, Intervals, Point
from .compiling import inline
from .gillespie import resolve, ring_places, wrap_left
from .lanes import (
    BASE,
    EDGE,
    END,
    EVENT,
    FIRST,
    LANES,
    LAST_IS_PILED,
    OCCUPIED,
    PLACE,
    SLOT,
    SOURCE,
    TARGET,
)
from .simd import (
    WIDTH,
    ballot,
    get,
    if_below,
    index,
    is_below,
    load,
    lowest_bit,
    prefetch,
    put,
    store,
    unsigned_min,
)

# Events with no source or no target use a spare cell, too full ever to empty.
SPARE_COUNT = 2**62


class Lists(NamedTuple):
    lanes: np.ndarray
    cells: int
    counts: np.ndarray
    occupied: np.ndarray


@inline
def find_hoppers(terrace: Lists, width: int) -> None:
    """Any place indexes the list safely; only hops use what is there."""
    lanes = terrace.lanes
    for group in range(0, width, WIDTH):
        store(lanes, SLOT + group, load(lanes, BASE + group) + (load(lanes, PLACE + group) >> 1))
    for lane in range(width):
        address = index(terrace.occupied, index(lanes, SLOT + lane))
        put(lanes, SOURCE + lane, address)
        prefetch(terrace.counts, address)


@inline
def address_events(
    terrace: Lists, group: int, intervals: Intervals | None, extras: Extras | None
) -> tuple[int, int]:
    """Return the lanes where an adatom leaves the edge, and those where the edge may change."""
    lanes, cells, base = terrace.lanes, terrace.cells, load(terrace.lanes, BASE + group)
    places = ring_places(lanes, group, load(lanes, SOURCE + group) - base)
    source, target, _ = resolve(lanes, group, places, cells, intervals, extras)
    store(lanes, SOURCE + group, base + unsigned_min(source, cells))
    store(lanes, TARGET + group, base + unsigned_min(target, cells))
    first = load(lanes, FIRST + group)
    last = wrap_left(first - 1, cells)
    at_edge = (source == first) | (source == last) | (target == first) | (target == last)
    unranked = ((load(lanes, EVENT + group) & AT_OCCUPIED) == 0) & (source >= 0)
    return ballot(unranked), ballot(at_edge | ((source | target) < 0))


@inline
def find_slot(terrace: Lists, lane: int) -> None:
    """Attachments and crossings are rare enough to search for their cell."""
    slot = get(terrace.lanes, BASE + lane)
    while get(terrace.occupied, slot) != get(terrace.lanes, SOURCE + lane):
        slot += 1
    put(terrace.lanes, SLOT + lane, slot)


@inline
def transfer(terrace: Lists, width: int, unit: int) -> None:
    """Move an adatom, which adds `unit` to a count, from each lane's SOURCE to its TARGET.

    The last entry replaces a cell that emptied, and the target joins at the end. Where neither
    happens, both writes go just past the list's end. Only the spare cell is ever both SOURCE and
    TARGET, so both counts can be read before either is written.
    """
    lanes, counts, occupied = terrace.lanes, terrace.counts, terrace.occupied
    for group in range(0, width, WIDTH):
        store(lanes, END + group, load(lanes, BASE + group) + load(lanes, OCCUPIED + group))
    for lane in range(width):
        source, target = index(lanes, SOURCE + lane), index(lanes, TARGET + lane)
        slot, end = index(lanes, SLOT + lane), index(lanes, END + lane)
        left, before = get(counts, source) - unit, get(counts, target)
        put(counts, source, left)
        put(counts, target, before + unit)
        end -= is_below(left, unit)
        put(occupied, if_below(left, unit, slot, end), get(occupied, end))
        put(occupied, end, target)
        put(lanes, END + lane, end + is_below(before, unit))
    for group in range(0, width, WIDTH):
        store(lanes, OCCUPIED + group, load(lanes, END + group) - load(lanes, BASE + group))


@inline
def read_edge(terrace: Lists, lane: int, intervals: Intervals | None) -> None:
    base, first = get(terrace.lanes, BASE + lane), get(terrace.lanes, FIRST + lane)
    on_first = get(terrace.counts, base + first)
    on_last = get(terrace.counts, base + (first if first else terrace.cells) - 1)
    edge = FIRST_OCCUPIED * (on_first > 0) + FIRST_PILED * (on_first > 1)
    put(terrace.lanes, EDGE + lane, edge + LAST_OCCUPIED * (on_last > 0))
    if intervals is not None:
        put(terrace.lanes, LAST_IS_PILED + lane, (1 - on_last) >> 63)


@inline
def fire(terrace: Lists, width: int, intervals: Intervals | None, extras: Extras | None) -> None:
    """Carry out the chosen event in the first `width` lanes."""
    find_hoppers(terrace, width)
    attaching = at_edge = 0
    for group in range(0, width, WIDTH):
        attaches, touches = address_events(terrace, group, intervals, extras)
        attaching |= attaches << group
        at_edge |= touches << group
    while attaching:
        find_slot(terrace, lowest_bit(attaching))
        attaching &= attaching - 1
    transfer(terrace, width, 1)
    while at_edge:
        read_edge(terrace, lowest_bit(at_edge), intervals)
        at_edge &= at_edge - 1


@inline
def trim(terrace: Lists) -> bool:
    """These lists have nothing spare, and are never outgrown."""
    return False


@inline
def clear(terrace: Lists, lane: int) -> None:
    base = get(terrace.lanes, BASE + lane)
    for slot in range(base, base + get(terrace.lanes, OCCUPIED + lane)):
        put(terrace.counts, get(terrace.occupied, slot), 0)
    put(terrace.lanes, OCCUPIED + lane, 0)


@inline
def fill(terrace: Lists, lane: int, cell: int, count: int) -> None:
    """Put adatoms on an empty cell."""
    base, length = get(terrace.lanes, BASE + lane), get(terrace.lanes, OCCUPIED + lane)
    put(terrace.counts, base + cell, count)
    put(terrace.occupied, base + length, base + cell)
    put(terrace.lanes, OCCUPIED + lane, length + 1)


@inline
def unpack(terrace: Lists, lane: int, cells: np.ndarray, counts: np.ndarray) -> None:
    """List the occupied cells and their counts."""
    base = get(terrace.lanes, BASE + lane)
    for i in range(get(terrace.lanes, OCCUPIED + lane)):
        address = get(terrace.occupied, base + i)
        put(cells, i, address - base)
        put(counts, i, get(terrace.counts, address))


def new_terrace(lanes: np.ndarray, point: Point) -> Lists:
    cells = point.cells
    # An odd number of cache lines, or all lanes would compete for the same cache sets.
    stride = 16 * ((cells // 16 + 1) | 1)
    lanes[BASE : BASE + LANES] = stride * np.arange(LANES)
    counts = np.zeros(LANES * stride, np.int64)
    counts[cells::stride] = SPARE_COUNT
    return Lists(lanes, cells, counts, np.zeros(LANES * stride, np.int32))


def contents(terrace: Any, lane: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells and the counts at these places of these lanes' lists."""
    base = terrace.lanes[BASE + lane]
    addresses = terrace.occupied[base + rank]
    return addresses - base, terrace.counts[addresses]


def adopt(terrace: Any, lane: np.ndarray, rank: np.ndarray, entries: np.ndarray) -> None:
    """Give a new terrace such `contents`."""
    base = terrace.lanes[BASE + lane]
    addresses = base + entries[:, 0]
    terrace.occupied[base + rank], terrace.counts[addresses] = addresses, entries[:, 1]
