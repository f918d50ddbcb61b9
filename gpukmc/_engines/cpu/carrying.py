"""Counting the adatoms that the step's moves carry from site to site, for the balanced estimator.

A retreat carries every adatom one site to the right, before its new adatom appears. An advance
carries them all to the left, after its adatom has gone. They are counted just after the move.
"""

from ..._measures.sums_layout import PER_SITE, Channel
from ..._model.events import AT_OCCUPIED, AT_RANDOM, GIVES, ON_MINUS, TAKES
from ..contract import Point
from . import lanes as fields
from .compiling import inline
from .recording import add
from .simd import WIDTH, ballot, get, load, lowest_bit
from .visits import row_of
from .work import LIVE, Terrace, Work, unpack


@inline
def count_lane(terrace: Terrace, lane: int, point: Point, work: Work) -> None:
    lanes, cells, stride = terrace.lanes, terrace.cells, get(point.channels, PER_SITE)
    event, first = get(lanes, fields.EVENT + lane), get(lanes, fields.FIRST + lane)
    row = row_of(lane, get(work.totals, fields.NEXT_SAMPLE + lane), point, work)
    way, at = 1 if event & GIVES else -1, get(point.channels, Channel.CARRIED)
    at += stride * (way < 0)  # an adatom crossed the gap on its left in a retreat, else its right
    unpack(terrace, lane, work.cells, work.counts)
    for i in range(get(lanes, fields.OCCUPIED + lane)):
        offset = get(work.cells, i) - first
        offset += (offset >> 63) & cells
        add(row, None, at + stride * offset, way * get(work.counts, i))
    if way > 0:  # the new adatom was not carried
        add(row, None, at + stride * (cells - 1) * ((event & ON_MINUS) != 0), -1)


@inline
def count_carried(terrace: Terrace, width: int, point: Point, work: Work) -> None:
    """Count in the lanes whose step has just moved with other adatoms on the terrace."""
    lanes, moved = terrace.lanes, 0
    for group in range(0, width, WIDTH):
        kind = load(lanes, fields.EVENT + group) & (AT_RANDOM | AT_OCCUPIED | TAKES | GIVES)
        occupied = load(lanes, fields.OCCUPIED + group)
        has_company = (occupied > 1) | (load(lanes, fields.LAST_IS_PILED + group) != 0)
        carries = ((kind == TAKES) & (occupied > 0)) | ((kind == GIVES) & has_company)
        moved |= ballot(carries) << group
    moved &= get(work.queue, LIVE)
    while moved:
        count_lane(terrace, lowest_bit(moved), point, work)
        moved &= moved - 1
