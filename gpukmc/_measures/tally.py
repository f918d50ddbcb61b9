"""The layout of the integer sums: an int64 array over (batch, time, channel)."""

from .._model.events import EDGE_STATES

BATCHES = 32  # replica r belongs to batch r mod BATCHES
COUNT_BINS = 65
COUNT_CLASSES = 3

# s^2 is summed in three limbs, since one int64 would overflow.
LIMB_BITS = 24
LIMBS = 3

# Channels for the whole replica.
EDGE = 0  # replicas in each edge state
EVENTS = EDGE + EDGE_STATES
SHIFT = EVENTS + 1
SHIFT_SQUARED = SHIFT + 1
COUNT = SHIFT_SQUARED + LIMBS  # replicas with each number of adatoms

# Then PER_SITE channels for each of sites 0 .. N-1, so a shorter terrace is a shorter array.
SITES = COUNT + COUNT_BINS
BY_CLASS = 0
EXCESS = BY_CLASS + COUNT_CLASSES
LAB = EXCESS + 1
LAB_EXCESS = LAB + 1
PER_SITE = LAB_EXCESS + 1


def sums_shape(N: int, samples: int) -> tuple[int, int, int]:
    return BATCHES, samples, SITES + PER_SITE * N


def sums_bytes(N: int, samples: int) -> int:
    batches, samples, channels = sums_shape(N, samples)
    return 8 * batches * samples * channels
