"""Terraces of up to 64 cells, as bit planes: plane p holds bit p of every cell's count.

Each vector keeps only as many planes as its fullest cell needs, so any occupancy is exact and
low ones are cheap.
"""

from typing import NamedTuple

import numpy as np

from ..._model.events import FIRST_OCCUPIED, FIRST_PILED, LAST_OCCUPIED
from ..contract import Extras, Intervals, Point
from .compiling import inline
from .generators import WORD
from .gillespie import resolve, ring_places, wrap_left
from .lanes import (
    DEPTH,
    EDGE,
    FIRST,
    LANES,
    LAST_IS_PILED,
    OCCUPANCY,
    OCCUPIED,
    PLACE,
    PLANES,
    RANKS,
    SOURCE,
    TARGET,
)
from .simd import (
    WIDTH,
    Ints,
    ballot,
    byte_popcounts,
    bytes_at_most,
    get,
    load,
    lookup,
    lowest_bit,
    nibble_popcounts,
    put,
    select,
    single_bit,
    splat,
    store,
    unsigned_min,
)

HIGH = LANES  # from the row of cells 0 .. 31 to that of cells 32 .. 63
PLANE = 2 * LANES
EACH_BYTE = 0x01010101


def _nibble_table() -> np.ndarray:
    """Column r holds, in two bits for each nibble, the index of its r-th set bit."""
    table = np.zeros((1, 8), np.uint32)
    for nibble in range(16):
        for rank, bit in enumerate(bit for bit in range(4) if nibble >> bit & 1):
            table[0, rank] |= bit << 2 * nibble
    return table


NIBBLE_TABLE = _nibble_table()


class Planes(NamedTuple):
    lanes: np.ndarray
    cells: int


@inline
def find_occupied(lanes: np.ndarray, group: int, rank: Ints) -> Ints:
    """The occupied cell of that rank: find its word, its byte, its nibble, then its bit."""
    low_ranks = load(lanes, RANKS + group)
    in_low = rank < (low_ranks >> 24)
    word = select(in_low, load(lanes, OCCUPANCY + group), load(lanes, OCCUPANCY + HIGH + group))
    ranks = select(in_low, low_ranks, load(lanes, RANKS + HIGH + group))
    rank = rank - select(in_low, 0, low_ranks >> 24)

    skipped = ((bytes_at_most(ranks, rank) & 0x080808) * EACH_BYTE) >> 24
    rank = rank - (((ranks << 8) >> skipped) & 0xFF)

    nibble_count = nibble_popcounts((word >> skipped) & 0xF)
    in_low_nibble = rank < nibble_count
    skipped = skipped + select(in_low_nibble, 0, 4)
    rank = unsigned_min(rank, rank - nibble_count)

    bit = (lookup(NIBBLE_TABLE, 0, rank & 7) >> (((word >> skipped) & 0xF) << 1)) & 3
    return skipped + bit + select(in_low, 0, 32)


@inline
def flag(low: Ints, high: Ints, cell: Ints, value: int) -> Ints:
    """`value` if the cell is in the set, else 0."""
    word = select(cell > 31, high, low)
    return select((word << (31 - (cell & 31))) < 0, value, 0)


@inline
def transfer(
    terrace: Planes, group: int, source: Ints, target: Ints, intervals: Intervals | None
) -> None:
    """Ripple one borrow and one carry through the planes, and report the new state."""
    lanes = terrace.lanes
    take_low, take_high = single_bit(source), single_bit(source - 32)
    flip_low, flip_high = take_low | single_bit(target), take_high | single_bit(target - 32)
    piled_low = piled_high = splat(0)
    at, end = PLANES + group, PLANES + group + PLANE * get(lanes, DEPTH + group)

    low, high = load(lanes, at), load(lanes, at + HIGH)
    odd_low, odd_high = low ^ flip_low, high ^ flip_high
    store(lanes, at, odd_low)
    store(lanes, at + HIGH, odd_high)
    while True:
        flip_low, flip_high = flip_low & (low ^ take_low), flip_high & (high ^ take_high)
        at += PLANE
        if at >= end:
            if not ballot((flip_low | flip_high) != 0):
                break
            put(lanes, DEPTH + group, get(lanes, DEPTH + group) + 1)
        low, high = load(lanes, at), load(lanes, at + HIGH)
        store(lanes, at, low ^ flip_low)
        store(lanes, at + HIGH, high ^ flip_high)
        piled_low, piled_high = piled_low | (low ^ flip_low), piled_high | (high ^ flip_high)

    low, high = odd_low | piled_low, odd_high | piled_high
    low_ranks, high_ranks = byte_popcounts(low) * EACH_BYTE, byte_popcounts(high) * EACH_BYTE
    store(lanes, OCCUPANCY + group, low)
    store(lanes, OCCUPANCY + HIGH + group, high)
    store(lanes, RANKS + group, low_ranks)
    store(lanes, RANKS + HIGH + group, high_ranks)
    store(lanes, OCCUPIED + group, (low_ranks >> 24) + (high_ranks >> 24))

    first = load(lanes, FIRST + group)
    last = wrap_left(first - 1, terrace.cells)
    edge = (
        flag(low, high, first, FIRST_OCCUPIED)
        | flag(piled_low, piled_high, first, FIRST_PILED)
        | flag(low, high, last, LAST_OCCUPIED)
    )
    store(lanes, EDGE + group, edge)
    if intervals is not None:
        store(lanes, LAST_IS_PILED + group, flag(piled_low, piled_high, last, -1))


@inline
def fire_lanes(
    terrace: Planes, width: int, intervals: Intervals | None, extras: Extras | None
) -> None:
    lanes = terrace.lanes
    for group in range(0, width, WIDTH):
        store(lanes, SOURCE + group, find_occupied(lanes, group, load(lanes, PLACE + group) >> 1))
    for group in range(0, width, WIDTH):
        places = ring_places(lanes, group, load(lanes, SOURCE + group))
        source, target, _ = resolve(lanes, group, places, terrace.cells, intervals, extras)
        store(lanes, SOURCE + group, source)
        store(lanes, TARGET + group, target)
    for group in range(0, width, WIDTH):
        transfer(
            terrace, group, load(lanes, SOURCE + group), load(lanes, TARGET + group), intervals
        )


@inline
def fire(terrace: Planes, width: int, intervals: Intervals | None, extras: Extras | None) -> None:
    """Carry out the chosen event in the first `width` lanes."""
    if width == LANES:  # as in `schedule`
        fire_lanes(terrace, LANES, intervals, extras)
    else:
        fire_lanes(terrace, width, intervals, extras)


@inline
def trim(terrace: Planes) -> bool:
    """Drop top planes that have emptied. Planes are never outgrown."""
    lanes = terrace.lanes
    for group in range(0, LANES, WIDTH):
        depth = get(lanes, DEPTH + group)
        top = PLANES + group + PLANE * (depth - 1)
        if depth > 2 and not ballot((load(lanes, top) | load(lanes, top + HIGH)) != 0):
            put(lanes, DEPTH + group, depth - 1)
    return False


@inline
def clear(terrace: Planes, lane: int) -> None:
    for row in range(2 * get(terrace.lanes, DEPTH + (lane & -WIDTH))):
        put(terrace.lanes, PLANES + row * LANES + lane, 0)
    put(terrace.lanes, OCCUPIED + lane, 0)


@inline
def fill(terrace: Planes, lane: int, cell: int, count: int) -> None:
    """Put adatoms on an empty cell."""
    lanes, plane = terrace.lanes, 0
    while count >> plane:
        at = PLANES + PLANE * plane + HIGH * (cell >> 5) + lane
        put(lanes, at, get(lanes, at) | (count >> plane & 1) << (cell & 31))
        plane += 1
    put(lanes, OCCUPIED + lane, get(lanes, OCCUPIED + lane) + 1)
    put(lanes, DEPTH + (lane & -WIDTH), max(plane, get(lanes, DEPTH + (lane & -WIDTH))))


@inline
def cell_set(lanes: np.ndarray, at: int) -> int:
    return (get(lanes, at) & WORD) | (get(lanes, at + HIGH) << 32)


@inline
def unpack(terrace: Planes, lane: int, cells: np.ndarray, counts: np.ndarray) -> None:
    """List the occupied cells and their counts."""
    lanes = terrace.lanes
    remaining, depth = cell_set(lanes, OCCUPANCY + lane), get(lanes, DEPTH + (lane & -WIDTH))
    for i in range(get(lanes, OCCUPIED + lane)):
        cell, count = lowest_bit(remaining), 0
        remaining &= remaining - 1
        at = PLANES + HIGH * (cell >> 5) + lane
        for plane in range(depth):
            count |= (get(lanes, at + PLANE * plane) >> (cell & 31) & 1) << plane
        put(cells, i, cell)
        put(counts, i, count)


def new_terrace(lanes: np.ndarray, point: Point) -> Planes:
    lanes[DEPTH : DEPTH + LANES] = 2
    return Planes(lanes, point.cells)


def _words(terrace: Planes) -> np.ndarray:
    """Over (plane, half, lane)."""
    return terrace.lanes[PLANES:].view(np.uint32).reshape(-1, 2, LANES)


def contents(terrace: Planes, lane: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells and the counts at these places among these lanes' occupied cells."""
    depth, cell = terrace.lanes[DEPTH : DEPTH + LANES].max(), np.arange(terrace.cells)[:, None]
    bits = _words(terrace)[:depth, cell[:, 0] >> 5][..., lane] >> (cell & 31) & 1
    counts = (bits << np.arange(depth)[:, None, None]).sum(axis=0)
    cells = ((counts > 0).cumsum(axis=0) <= rank).sum(axis=0)
    return cells, counts[cells, np.arange(len(lane))]


def adopt(terrace: Planes, lane: np.ndarray, rank: np.ndarray, entries: np.ndarray) -> None:
    """Give a new terrace such `contents`."""
    cells, counts = entries.T
    depth = max(2, int(counts.max(initial=0)).bit_length())
    terrace.lanes[DEPTH : DEPTH + LANES] = depth
    for plane, words in enumerate(_words(terrace)[:depth]):
        bits = (counts >> plane & 1) << (cells & 31)
        np.bitwise_or.at(words, (cells >> 5, lane), bits.astype(np.uint32))
