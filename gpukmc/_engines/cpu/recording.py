"""Adding one replica's state to the sums.

A state often holds through many sample times. It is added at the first and subtracted after the
last, and `integrate` turns these differences into sums at the end. There is a row of channels
for each batch and time, and a spare one that takes what is subtracted after the last time.
"""

import numpy as np

from ..._measures.tally import (
    BY_CLASS,
    COUNT,
    COUNT_BINS,
    COUNT_CLASSES,
    EDGE,
    EVENTS,
    EXCESS,
    LAB,
    LAB_EXCESS,
    LIMB_BITS,
    PER_SITE,
    SHIFT,
    SHIFT_SQUARED,
    SITES,
)
from .simd import get, inline, put

LIMB = (1 << LIMB_BITS) - 1


@inline
def add(rows: tuple[np.ndarray, int, int], channel: int, value: int) -> None:
    sums, since, until = rows
    put(sums, since + channel, get(sums, since + channel) + value)
    put(sums, until + channel, get(sums, until + channel) - value)


@inline
def record_step(rows: tuple[np.ndarray, int, int], edge: int, events: int, shift: int) -> None:
    add(rows, EDGE + edge, 1)
    add(rows, EVENTS, events)
    add(rows, SHIFT, shift)
    high, low = abs(shift) >> LIMB_BITS, abs(shift) & LIMB
    square, cross = low * low, 2 * high * low
    add(rows, SHIFT_SQUARED, square & LIMB)
    if square > LIMB or high:
        add(rows, SHIFT_SQUARED + 1, (square >> LIMB_BITS) + (cross & LIMB))
        add(rows, SHIFT_SQUARED + 2, high * high + (cross >> LIMB_BITS))


@inline
def record_terrace(
    rows: tuple[np.ndarray, int, int],
    cells: np.ndarray,
    counts: np.ndarray,
    occupied: int,
    first: int,
    shift: int,
) -> None:
    N, adatoms = len(cells) + 1, 0
    for i in range(occupied):
        adatoms += get(counts, i)
    add(rows, COUNT + min(adatoms, COUNT_BINS - 1), 1)
    if not occupied:
        return
    by_class = BY_CLASS + min(adatoms, COUNT_CLASSES) - 1
    step_site = shift + ((shift >> 63) & N) if abs(shift) < N else shift % N  # division is slow
    for i in range(occupied):
        count, offset = get(counts, i), get(cells, i) - first
        site = offset + 1 + ((offset >> 63) & (N - 1))
        lab_site = step_site + site - N
        lab_site += (lab_site >> 63) & N
        add(rows, SITES + PER_SITE * site + by_class, count)
        add(rows, SITES + PER_SITE * lab_site + LAB, count)
        add(rows, SITES + PER_SITE * site + EXCESS, count - 1)
        add(rows, SITES + PER_SITE * lab_site + LAB_EXCESS, count - 1)


@inline
def integrate(differences: np.ndarray, samples: int) -> None:
    rows, channels = differences.shape
    for row in range(rows - 1):
        if row % samples:
            for at in range(row * channels, (row + 1) * channels):
                put(differences, at, get(differences, at) + get(differences, at - channels))
