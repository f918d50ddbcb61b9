"""A train of steps: the long lists' ring of cells, with a cut for each step.

A cell's count carries the cuts beside it in its low bits, so one load tells a hop all it needs.
Hops, crossings, deposits and desorption stay in the vectors. Only an event that would move a step
is finished lane by lane.
"""

from typing import NamedTuple

import numpy as np

from ..._measures.tally import Channel
from ..._model.events import (
    AT_OCCUPIED,
    AT_RANDOM,
    ATTACH_ROW,
    CROSS_ROW,
    CUT_BITS,
    ENERGY_STAGE,
    GIVES,
    HOP_ROW,
    ON_MINUS,
    STEP_ON_LEFT,
    STEP_ON_RIGHT,
    TO_RIGHT,
)
from ..._model.widths import NARROWEST
from ..contract import Extras, Intervals, Point
from . import lists
from .compiling import inline
from .generators import exponential, xoshiro
from .gillespie import load_generator, on_circle, wrap
from .integrals import add_tally, tally_row
from .lanes import (
    BASE,
    CUTS,
    EVENT,
    EVENTS,
    HOPPER,
    LANES,
    OCCUPIED,
    PLACE,
    RANDOM,
    ROOM,
    SHIFT,
    SLOT,
    SOURCE,
    TARGET,
)
from .simd import (
    WIDTH,
    ballot,
    first_lane,
    from_bits,
    get,
    index,
    load,
    lookup,
    lowest_bit,
    put,
    select,
    store,
)

UNIT = 1 << CUT_BITS  # one adatom, in a count


class Trains(NamedTuple):
    lanes: np.ndarray
    cells: int
    counts: np.ndarray
    occupied: np.ndarray
    firsts: np.ndarray  # (lane, step): the cell on the step's right
    widths: np.ndarray  # (lane, step): of the terrace there
    start: np.ndarray  # the widths that a replica begins with
    slots: np.ndarray
    repulsion: np.float32
    scratch: np.ndarray  # for recording


@inline
def find_hoppers(terrace: Trains, width: int) -> None:
    lanes = terrace.lanes
    for group in range(0, width, WIDTH):
        store(lanes, SLOT + group, load(lanes, BASE + group) + (load(lanes, PLACE + group) >> 1))
    for lane in range(width):
        address = index(terrace.occupied, index(lanes, SLOT + lane))
        put(lanes, HOPPER + lane, address)
        put(lanes, CUTS + lane, get(terrace.counts, address))


@inline
def draw_lots(terrace: Trains, group: int) -> None:
    """Where a slot's event fires. SOURCE holds them until the event is addressed."""
    lanes = terrace.lanes
    is_slot = (load(lanes, EVENT + group) & (AT_OCCUPIED | GIVES)) == AT_OCCUPIED | GIVES
    before = load_generator(lanes, group)
    word, after = xoshiro(before)
    lot, after = on_circle(word, after)
    for i in range(4):
        store(lanes, RANDOM + group + i * LANES, select(is_slot, after[i], before[i]))
    store(lanes, SOURCE + group, lot)


@inline
def address_events(
    terrace: Trains, group: int, intervals: Intervals | None, extras: Extras | None
) -> int:
    """Return the lanes whose event may move a step. Until it does, they have no event."""
    lanes, cells, base = terrace.lanes, terrace.cells, load(terrace.lanes, BASE + group)
    event, lot = load(lanes, EVENT + group), from_bits(load(lanes, SOURCE + group))
    kind, hopper = event & (AT_OCCUPIED | AT_RANDOM | GIVES), load(lanes, HOPPER + group)
    is_slot, is_deposit = kind == AT_OCCUPIED | GIVES, kind == AT_RANDOM | GIVES
    rightward = (event & TO_RIGHT) != 0
    at_step = (load(lanes, CUTS + group) & select(rightward, STEP_ON_RIGHT, STEP_ON_LEFT)) != 0

    column = select(rightward, 1, 0) | select(lot < 0.0, 2, 0)
    attaches = at_step & (lot < from_bits(lookup(terrace.slots, ATTACH_ROW, column)))
    crosses = (at_step ^ attaches) & (lot > from_bits(lookup(terrace.slots, CROSS_ROW, column)))
    hops = lot < from_bits(lookup(terrace.slots, HOP_ROW, column))
    moves = is_slot & (crosses | (hops ^ (hops & at_step)))

    takes, gives, way = moves | (kind == AT_OCCUPIED), moves | is_deposit, select(rightward, 1, -1)
    target = select(is_deposit, load(lanes, PLACE + group), wrap(hopper - base + way, cells))
    store(lanes, SOURCE + group, select(takes, hopper, base + cells))
    store(lanes, TARGET + group, base + select(gives, target, cells))
    store(lanes, EVENTS + group, load(lanes, EVENTS + group) + select(takes | gives, 1, 0))
    if extras is not None and extras.stop_at:
        gained = select(gives, 1, 0) - select(takes, 1, 0)
        store(lanes, ROOM + group, load(lanes, ROOM + group) - gained)
    if intervals is not None:
        add_tally(lanes, group, Channel.CROSSED.value, select(is_slot & crosses, way, 0))
    return ballot((is_slot & attaches) | (kind == GIVES))


@inline
def cell_before(terrace: Trains, cell: int) -> int:
    return (cell if cell else terrace.cells) - 1


@inline
def cell_after(terrace: Trains, cell: int) -> int:
    return cell + 1 if cell + 1 < terrace.cells else 0


@inline
def toggle_cut(terrace: Trains, base: int, step: int, first: int) -> None:
    counts, last = terrace.counts, base + cell_before(terrace, first)
    put(counts, base + first, get(counts, base + first) ^ (step + 1))
    put(counts, last, get(counts, last) ^ STEP_ON_RIGHT)


@inline
def narrowing(width: int) -> np.float32:
    """1 / (width - 1)^2 - 1 / width^2."""
    product = np.float32(width) * np.float32(width - 1)
    return np.float32(2 * width - 1) / (product * product)


@inline
def exceeds(lanes: np.ndarray, lane: int, bound: np.float32) -> bool:
    """Whether the lane's next exponential does. Its generator is the first of that vector."""
    word, state = xoshiro(load_generator(lanes, lane))
    for i in range(4):
        put(lanes, RANDOM + i * LANES + lane, first_lane(state[i]))
    return ballot(exponential(word) > bound) & 1 != 0


@inline
def is_accepted(terrace: Trains, lane: int, shrinking: int, growing: int) -> bool:
    """Metropolis's rule for a site that passes between terraces of those widths."""
    if not terrace.repulsion > 0:
        return True
    change = narrowing(shrinking) - narrowing(growing + 1)
    cost, stage = terrace.repulsion * change, np.float32(ENERGY_STAGE)
    while change > 0:
        if not exceeds(terrace.lanes, lane, min(cost, stage)):
            return False
        if cost <= stage:
            break
        cost -= stage
    return True


@inline
def bump(lanes: np.ndarray, at: int, amount: int) -> None:
    put(lanes, at, get(lanes, at) + amount)


@inline
def move_step(
    terrace: Trains, lane: int, intervals: Intervals | None, extras: Extras | None
) -> None:
    """Attach or detach, if the cells, the widths and the repulsion allow it."""
    lanes, counts, steps = terrace.lanes, terrace.counts, len(terrace.start)
    event, base = get(lanes, EVENT + lane), index(lanes, BASE + lane)
    if event & AT_OCCUPIED:
        way, on_minus, first = 1, (event & TO_RIGHT) != 0, index(lanes, HOPPER + lane) - base
        first = cell_after(terrace, first) if on_minus else first
        step = (get(counts, base + first) & STEP_ON_LEFT) - 1
        is_free = get(counts, base + first) >> CUT_BITS == 1 - on_minus
        moved = cell_after(terrace, first)
    else:
        way, on_minus = -1, (event & ON_MINUS) != 0
        step = index(lanes, PLACE + lane) // (terrace.cells // steps)
        first = index(terrace.firsts, lane * steps + step)
        moved = cell_before(terrace, first)
        is_free = get(counts, base + moved) < UNIT

    right, left = lane * steps + step, lane * steps + (step if step else steps) - 1
    shrinks, grows = (right, left) if way > 0 else (left, right)
    shrinking, growing = index(terrace.widths, shrinks), index(terrace.widths, grows)
    if not (is_free and shrinking > NARROWEST and is_accepted(terrace, lane, shrinking, growing)):
        return
    put(terrace.widths, shrinks, shrinking - 1)
    put(terrace.widths, grows, growing + 1)
    put(terrace.firsts, right, moved)
    toggle_cut(terrace, base, step, first)
    toggle_cut(terrace, base, step, moved)
    if way > 0:
        put(lanes, SOURCE + lane, get(lanes, HOPPER + lane))
    else:
        put(lanes, TARGET + lane, base + (cell_before(terrace, moved) if on_minus else moved))
    bump(lanes, SHIFT + lane, way)
    bump(lanes, EVENTS + lane, 1)
    if extras is not None and extras.stop_at:
        bump(lanes, ROOM + lane, way)
    if intervals is not None:
        bump(lanes, tally_row(Channel.UPTAKE_PLUS.value + on_minus) + lane, way)


@inline
def fire(terrace: Trains, width: int, intervals: Intervals | None, extras: Extras | None) -> None:
    """Carry out the chosen event in the first `width` lanes."""
    find_hoppers(terrace, width)
    for group in range(0, width, WIDTH):
        draw_lots(terrace, group)
    at_steps = 0
    for group in range(0, width, WIDTH):
        at_steps |= address_events(terrace, group, intervals, extras) << group
    while at_steps:
        move_step(terrace, lowest_bit(at_steps), intervals, extras)
        at_steps &= at_steps - 1
    lists.transfer(terrace, width, UNIT)


trim, unpack = lists.trim, lists.unpack


@inline
def clear(terrace: Trains, lane: int) -> None:
    """And put the steps where they begin."""
    base, steps, first = get(terrace.lanes, BASE + lane), len(terrace.start), 0
    lists.clear(terrace, lane)
    for at in range(lane * steps, (lane + 1) * steps):
        put(terrace.counts, base + get(terrace.firsts, at), 0)
        put(terrace.counts, base + cell_before(terrace, index(terrace.firsts, at)), 0)
    for step in range(steps):
        put(terrace.firsts, lane * steps + step, first)
        put(terrace.widths, lane * steps + step, get(terrace.start, step))
        toggle_cut(terrace, base, step, first)
        first += get(terrace.start, step) - 1


@inline
def fill(terrace: Trains, lane: int, cell: int, count: int) -> None:
    """Put adatoms on an empty cell."""
    cuts = get(terrace.counts, get(terrace.lanes, BASE + lane) + cell)
    lists.fill(terrace, lane, cell, count << CUT_BITS | cuts)


def new_terrace(lanes: np.ndarray, point: Point) -> Trains:
    assert point.train is not None
    firsts, widths = np.zeros((2, LANES, point.steps), np.int32)
    scratch = np.empty(2 * point.steps, np.int32)
    return Trains(*lists.new_terrace(lanes, point), firsts, widths, *point.train, scratch)


def contents(terrace: Trains, lane: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries of these lanes' states at these places."""
    step = rank - terrace.lanes[OCCUPIED + lane]
    is_cell, at = step < 0, (lane, np.maximum(step, 0))
    cells, counts = lists.contents(terrace, lane, rank * is_cell)
    return (
        np.where(is_cell, cells, terrace.firsts[at]),
        np.where(is_cell, counts >> CUT_BITS, terrace.widths[at]),
    )


def adopt(terrace: Trains, lane: np.ndarray, rank: np.ndarray, entries: np.ndarray) -> None:
    """Give a new terrace such `contents`."""
    step = rank - terrace.lanes[OCCUPIED + lane]
    is_cell = step < 0
    lists.adopt(terrace, lane[is_cell], rank[is_cell], entries[is_cell] * [1, UNIT])
    lane, step, (firsts, widths) = lane[~is_cell], step[~is_cell], entries[~is_cell].T
    terrace.firsts[lane, step], terrace.widths[lane, step] = firsts, widths
    base = terrace.lanes[BASE + lane]
    terrace.counts[base + firsts] |= step + 1
    terrace.counts[base + (firsts - 1) % terrace.cells] |= STEP_ON_RIGHT
