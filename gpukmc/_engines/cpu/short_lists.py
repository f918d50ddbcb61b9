"""Long terraces with few adatoms: each lane's list of occupied sites, across rows of vectors.

An entry is a site, counted from 0 in the step's frame, above COUNT_BITS of count. Row i holds
entry i of every list, in the order that `lists` keeps. A vector works through as many rows as its
longest list has and touches no other memory, so a nearly empty terrace costs little at any N.
"""

from typing import NamedTuple

import numpy as np

from ..._model.events import (
    AT_OCCUPIED,
    FIRST_OCCUPIED,
    FIRST_PILED,
    GIVES,
    LAST_OCCUPIED,
    TO_RIGHT,
)
from ..contract import Extras, Intervals, Point
from .compiling import inline
from .gillespie import resolve
from .lanes import (
    DEPTH,
    EDGE,
    EVENT,
    EVENTS,
    FIRST,
    HIGHEST,
    LANES,
    LAST_IS_PILED,
    LOWEST,
    OCCUPIED,
    PLACE,
    SOURCE,
    TOP,
    aligned,
)
from .simd import (
    WIDTH,
    Ints,
    ballot,
    get,
    load,
    put,
    select,
    signed_max,
    splat,
    store,
    unsigned_min,
)

COUNT_BITS = 14
SITE = 1 << COUNT_BITS
COUNT = SITE - 1
EMPTY = -1  # the largest entry if unsigned, and the smallest if signed
NO_ENTRY = -2

# Beyond these `lists` takes over: where it is faster, and long before a count could overflow.
LONGEST = 18 if WIDTH == 16 else 8
LARGEST = 1 << COUNT_BITS - 1
LARGEST_DRAW = 22  # of an exponential

SPARSE_CELLS = 40  # for each row; on a fuller terrace most rounds have a lane that is not free


class ShortLists(NamedTuple):
    lanes: np.ndarray
    cells: int
    rows: np.ndarray


@inline
def find_entries(terrace: ShortLists, group: int) -> None:
    """Find the entry that was drawn, and the last."""
    lanes, rows = terrace.lanes, terrace.rows
    rank, length = load(lanes, PLACE + group) >> 1, load(lanes, OCCUPIED + group)
    drawn = top = load(rows, group)
    for row in range(1, get(lanes, DEPTH + group)):
        entry = load(rows, row * LANES + group)
        drawn, top = select(rank == row, entry, drawn), select(length > row, entry, top)
    store(lanes, SOURCE + group, drawn)
    store(lanes, TOP + group, top)


@inline
def deepen(terrace: ShortLists, group: int) -> None:
    depth = get(terrace.lanes, DEPTH + group)
    store(terrace.rows, depth * LANES + group, splat(EMPTY))
    put(terrace.lanes, DEPTH + group, depth + 1)


@inline
def report_edge(
    terrace: ShortLists, group: int, lowest: Ints, highest: Ints, intervals: Intervals | None
) -> None:
    lanes, last = terrace.lanes, (terrace.cells - 1) << COUNT_BITS
    on_first = select((lowest & ~COUNT) == 0, lowest, 0)
    edge = select(on_first > 0, FIRST_OCCUPIED, 0) | select(on_first > 1, FIRST_PILED, 0)
    store(lanes, EDGE + group, edge | select(highest > last, LAST_OCCUPIED, 0))
    store(lanes, LOWEST + group, lowest)
    store(lanes, HIGHEST + group, highest)
    if intervals is not None:
        store(lanes, LAST_IS_PILED + group, select(highest > last + 1, -1, 0))


@inline
def transfer(
    terrace: ShortLists, group: int, intervals: Intervals | None, extras: Extras | None
) -> None:
    lanes, rows, cells = terrace.lanes, terrace.rows, terrace.cells
    drawn, anywhere = (
        load(lanes, SOURCE + group),
        load(lanes, PLACE + group) - load(lanes, FIRST + group),
    )
    places = splat(0), drawn >> COUNT_BITS, unsigned_min(anywhere, anywhere + cells)
    source, target, move = resolve(lanes, group, places, cells, intervals, extras)

    at_edge = select(source == 0, load(lanes, LOWEST + group), load(lanes, HIGHEST + group))
    loser = select((load(lanes, EVENT + group) & AT_OCCUPIED) != 0, drawn, at_edge)
    loser = select(source < 0, NO_ENTRY, loser)
    emptied = (loser & COUNT) == 1
    remains = select(emptied, load(lanes, TOP + group), loser - 1)
    kept = load(lanes, OCCUPIED + group) - select(emptied, 1, 0)

    gainer = target << COUNT_BITS
    nearest = load(rows, group) ^ gainer
    for row in range(1, get(lanes, DEPTH + group)):
        nearest = unsigned_min(nearest, load(rows, row * LANES + group) ^ gainer)
    joins = ((nearest & ~COUNT) != 0) & (target >= 0)
    arrival = select(target - move == cells, 0, target - move)
    newcomer = select(joins, arrival << COUNT_BITS | 1, EMPTY)
    length = kept + select(joins, 1, 0)
    store(lanes, OCCUPIED + group, length)
    if ballot(length > get(lanes, DEPTH + group)):
        deepen(terrace, group)

    lowest = highest = splat(EMPTY)
    move = move << COUNT_BITS
    for row in range(get(lanes, DEPTH + group)):
        entry = load(rows, row * LANES + group)
        entry = select(entry == loser, remains, entry)
        entry = select(((entry ^ gainer) & ~COUNT) == 0, entry + 1, entry)
        stays = kept > row
        entry, newcomer = select(stays, entry - move, newcomer), select(stays, newcomer, EMPTY)
        store(rows, row * LANES + group, entry)
        lowest, highest = unsigned_min(lowest, entry), signed_max(highest, entry)
    report_edge(terrace, group, lowest, highest, intervals)


@inline
def hop_freely(terrace: ShortLists, group: int) -> bool:
    """The common round: in every lane a lone adatom hops to an empty site, away from the edges.

    Return whether that was so; if not, nothing has changed.
    """
    lanes, rows, depth = terrace.lanes, terrace.rows, get(terrace.lanes, DEPTH + group)
    event, drawn = load(lanes, EVENT + group), load(lanes, SOURCE + group)
    moved = drawn + select((event & TO_RIGHT) != 0, SITE, -SITE)
    nearest = load(rows, group) ^ moved
    for row in range(1, depth):
        nearest = unsigned_min(nearest, load(rows, row * LANES + group) ^ moved)
    is_hop = (event & (AT_OCCUPIED | GIVES)) == AT_OCCUPIED | GIVES
    # The sum of the hop's two ends tells whether both are inside.
    middle, span = drawn + moved - 3 * SITE, (2 * terrace.cells - 7) * SITE
    is_free = (
        (unsigned_min(middle, span) != span) & ((nearest & ~COUNT) != 0) & ((drawn & COUNT) == 1)
    )
    if ballot(is_hop & is_free) != (1 << WIDTH) - 1:
        return False
    top, length = load(lanes, TOP + group), load(lanes, OCCUPIED + group)
    for row in range(depth):
        entry = load(rows, row * LANES + group)
        entry = select(length == row + 1, moved, select(entry == drawn, top, entry))
        store(rows, row * LANES + group, entry)
    store(lanes, EVENTS + group, load(lanes, EVENTS + group) + 1)
    return True


@inline
def fire(
    terrace: ShortLists, width: int, intervals: Intervals | None, extras: Extras | None
) -> None:
    """Carry out the chosen event in the first `width` lanes."""
    for group in range(0, width, WIDTH):
        find_entries(terrace, group)
    for group in range(0, width, WIDTH):
        is_sparse = get(terrace.lanes, DEPTH + group) * SPARSE_CELLS < terrace.cells
        if not (is_sparse and hop_freely(terrace, group)):
            transfer(terrace, group, intervals, extras)


@inline
def trim(terrace: ShortLists) -> bool:
    """Drop rows that have emptied. Return whether the lists are outgrown."""
    lanes, depths, large = terrace.lanes, 0, 0
    for group in range(0, LANES, WIDTH):
        depth = get(lanes, DEPTH + group)
        while depth > 1 and not ballot(load(lanes, OCCUPIED + group) >= depth):
            depth -= 1
        put(lanes, DEPTH + group, depth)
        depths += depth
        for row in range(depth):
            entry = load(terrace.rows, row * LANES + group)
            large |= ballot((entry > 0) & ((entry & LARGEST) != 0))
    return large != 0 or depths > LONGEST * LANES // WIDTH


@inline
def clear(terrace: ShortLists, lane: int) -> None:
    for row in range(get(terrace.lanes, OCCUPIED + lane)):
        put(terrace.rows, row * LANES + lane, EMPTY)
    put(terrace.lanes, OCCUPIED + lane, 0)


@inline
def fill(terrace: ShortLists, lane: int, cell: int, count: int) -> None:
    """Put adatoms on an empty cell, while the step is where it began."""
    length = get(terrace.lanes, OCCUPIED + lane)
    if length == get(terrace.lanes, DEPTH + (lane & -WIDTH)):
        deepen(terrace, lane & -WIDTH)
    put(terrace.rows, length * LANES + lane, cell << COUNT_BITS | count)
    put(terrace.lanes, OCCUPIED + lane, length + 1)


@inline
def unpack(terrace: ShortLists, lane: int, cells: np.ndarray, counts: np.ndarray) -> None:
    """List the occupied cells and their counts."""
    for row in range(get(terrace.lanes, OCCUPIED + lane)):
        entry = get(terrace.rows, row * LANES + lane)
        cell = (entry >> COUNT_BITS) + get(terrace.lanes, FIRST + lane) - terrace.cells
        put(cells, row, cell + ((cell >> 63) & terrace.cells))
        put(counts, row, entry & COUNT)


def new_terrace(lanes: np.ndarray, point: Point) -> ShortLists:
    rows = aligned(LANES * point.cells)  # for any list; pages that are never used cost nothing
    depth = max(1, lanes[OCCUPIED : OCCUPIED + LANES].max())
    lanes[DEPTH : DEPTH + LANES], rows[: depth * LANES] = depth, EMPTY
    return ShortLists(lanes, point.cells, rows)


def contents(
    terrace: ShortLists, lane: np.ndarray, rank: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells and the counts at these places of these lanes' lists."""
    entries = terrace.rows[rank * LANES + lane]
    return ((entries >> COUNT_BITS) + terrace.lanes[FIRST + lane]) % terrace.cells, entries & COUNT


def adopt(terrace: ShortLists, lane: np.ndarray, rank: np.ndarray, entries: np.ndarray) -> None:
    """Give a new terrace such `contents`."""
    sites = (entries[:, 0] - terrace.lanes[FIRST + lane]) % terrace.cells
    terrace.rows[rank * LANES + lane] = sites << COUNT_BITS | entries[:, 1]


def can_hold(point: Point, largest: int) -> bool:
    """Whether such a count, and any that a replica starts with, is far from overflowing."""
    drawn = 1 + LARGEST_DRAW * point.start_scales.max(initial=0)
    return bool(largest < LARGEST // 2 and point.start_counts.max(initial=0) + drawn < LARGEST)
