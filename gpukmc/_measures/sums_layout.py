"""The layout of the integer sums: an int64 array over (batch, time, channel).

A run keeps only the channels that its observables need. docs/store.md says what each one sums.
"""

import dataclasses
import enum
import functools
import itertools
from collections.abc import Collection
from typing import Any, Self

import numpy as np

from .._model.events import EDGE_STATES, FIRST_OCCUPIED, FIRST_PILED, LAST_OCCUPIED
from .._model.table import Lattice
from .._model.widths import NARROWEST

BATCHES = 32  # replica r belongs to batch r mod BATCHES
COUNT_BINS = 65
COUNT_CLASSES = 3

# s^2 is summed in three limbs, since one int64 would overflow.
LIMB_BITS = 24
LIMBS = 3
PAIR_LIMBS = 2
WIDEST_BIN = 4  # times N


class Channel(enum.IntEnum):
    """Groups of channels, in the order in which they are laid out."""

    # Values at the sample time, whatever the sampling.
    RUNNING = 0
    EDGE = enum.auto()
    EVENTS = enum.auto()
    SHIFT = enum.auto()
    SHIFT_SQUARED = enum.auto()
    ENDED = enum.auto()
    # The same for a train's widths.
    WIDTH_SQUARES = enum.auto()
    HEIGHT_SQUARES = enum.auto()
    WIDEST = enum.auto()
    TERRACES = enum.auto()
    WIDTH_PAIRS = enum.auto()
    WIDTH_COUNTS = enum.auto()
    NARROWEST_WIDTH = enum.auto()
    ODD_SITES = enum.auto()
    # The same for its bunches: of all sizes together, and then by their number of terraces.
    BUNCHES = enum.auto()
    BUNCH_STEPS = enum.auto()
    BUNCH_SITES = enum.auto()
    BUNCHES_BY_SIZE = enum.auto()
    SITES_BY_SIZE = enum.auto()
    NARROWEST_BY_SIZE = enum.auto()
    # Intervals only: the ticks spent in a state of the edge, then counted events.
    FIRST_OCCUPIED = enum.auto()
    FIRST_PILED = enum.auto()
    LAST_OCCUPIED = enum.auto()
    LAST_PILED = enum.auto()
    LAST_ALONE = enum.auto()
    UPTAKE_PLUS = enum.auto()
    UPTAKE_MINUS = enum.auto()
    CROSSED = enum.auto()
    # Intervals only: how long the replicas that ended in one ran, as probes and further ticks.
    CUT_PROBES = enum.auto()
    CUT_TICKS = enum.auto()
    # The terrace, at the sample time or at each probe of an interval.
    COUNT = enum.auto()
    ADATOMS = enum.auto()
    OCCUPIED = enum.auto()
    ON_FIRST = enum.auto()
    ON_LAST = enum.auto()
    # The same for a train: its steps together, and for a replay each cell of its ring.
    AFTER_STEPS = enum.auto()
    BEFORE_STEPS = enum.auto()
    PILED_STEPS = enum.auto()
    CELLS = enum.auto()
    # The same for each of sites 0 .. N-1 in turn, so that a shorter terrace is a shorter array.
    BY_CLASS = enum.auto()
    ON_SITE = enum.auto()
    EXCESS = enum.auto()
    LAB = enum.auto()
    LAB_EXCESS = enum.auto()
    # Intervals only: the adatoms that the step's moves carry from that site to the next, net.
    CARRIED = enum.auto()


TIMED = [channel for channel in Channel if Channel.FIRST_OCCUPIED <= channel <= Channel.LAST_ALONE]
COUNTED = [Channel.UPTAKE_PLUS, Channel.UPTAKE_MINUS, Channel.CROSSED]  # in the lanes
WIDTHS = dict.fromkeys(Channel, 1) | {
    Channel.EDGE: EDGE_STATES,
    Channel.SHIFT_SQUARED: LIMBS,
    Channel.COUNT: COUNT_BINS,
    Channel.BY_CLASS: COUNT_CLASSES,
    Channel.WIDTH_SQUARES: LIMBS,
    Channel.HEIGHT_SQUARES: LIMBS,
}
_ANY = Lattice(3, 2)  # for the groups that come before all that depend on the lattice


def group_width(channel: Channel, lattice: Lattice) -> int:
    """The channels in a group; for each site, if the group has some for each."""
    return {
        Channel.TERRACES: lattice.steps,
        Channel.WIDTH_PAIRS: PAIR_LIMBS * (lattice.steps // 2 + 1),
        Channel.WIDTH_COUNTS: WIDEST_BIN * lattice.N - NARROWEST + 1,
        Channel.BUNCHES_BY_SIZE: lattice.steps,
        Channel.SITES_BY_SIZE: lattice.steps,
        Channel.NARROWEST_BY_SIZE: lattice.steps,
        Channel.CELLS: lattice.cells,
    }.get(channel, WIDTHS[channel])


def from_limbs(limbs: np.ndarray) -> Any:
    """Join the limbs that lie along the last axis."""
    return sum(limbs[..., i] * 2.0 ** (LIMB_BITS * i) for i in range(limbs.shape[-1]))


# Engines read a table: each group's offset, or -1, and then these entries.
PER_SITE, HELD, CHANNELS, BATCH_MASK, TABLE_SIZE = range(len(Channel), len(Channel) + 5)

# What instants read from EDGE: the flags to look at, and the value that they must have.
_EDGE_TESTS = {
    Channel.RUNNING: (0, 0),
    Channel.FIRST_OCCUPIED: (FIRST_OCCUPIED, FIRST_OCCUPIED),
    Channel.FIRST_PILED: (FIRST_PILED, FIRST_PILED),
    Channel.LAST_OCCUPIED: (LAST_OCCUPIED, LAST_OCCUPIED),
    Channel.LAST_ALONE: (FIRST_OCCUPIED | LAST_OCCUPIED, LAST_OCCUPIED),
}
_PROFILES = (Channel.ON_SITE, Channel.BY_CLASS)


def integrate(differences: np.ndarray, held: int) -> np.ndarray:
    """Turn the first `held` channels from differences in time into sums, in place."""
    values, samples = differences[..., :held], differences.shape[1]
    if samples > 4 * held:
        np.cumsum(values, axis=1, out=values)
    else:  # faster, as it goes along memory
        total = values[:, 0].copy()
        for sample in range(1, samples):
            total += values[:, sample]
            values[:, sample] = total
    return differences


def _sources(channel: Channel, interval: bool) -> tuple[Channel, ...]:
    """The larger groups from any of which a channel follows exactly."""
    if channel in _EDGE_TESTS:
        return () if interval else (Channel.EDGE,)
    if channel in (Channel.ON_FIRST, Channel.ON_LAST):
        return () if interval else _PROFILES
    if channel == Channel.ADATOMS:
        return (Channel.LAB, *_PROFILES)
    return (Channel.BY_CLASS,) if channel == Channel.ON_SITE else ()


@dataclasses.dataclass(frozen=True)
class SumsLayout:
    """The channels that a run keeps."""

    channels: tuple[Channel, ...]
    interval: bool = False
    batches: int = BATCHES

    @classmethod
    def covering(cls, needed: Collection[Channel], interval: bool, stops: bool) -> Self:
        wanted = {*needed, Channel.RUNNING}
        if stops:
            wanted.add(Channel.ENDED)
        if stops and interval:
            wanted |= {Channel.CUT_PROBES, Channel.CUT_TICKS}
        if not interval and wanted & set(TIMED):
            wanted.add(Channel.EDGE)
        kept = (channel for channel in wanted if not wanted & set(_sources(channel, interval)))
        return cls(tuple(sorted(kept)), interval)

    @classmethod
    def from_attribute(cls, text: str, interval: bool) -> Self:
        return cls(tuple(Channel[name.upper()] for name in text.split()), interval)

    @property
    def attribute(self) -> str:
        return " ".join(channel.name.lower() for channel in self.channels)

    @functools.lru_cache(maxsize=256)  # noqa: B019
    def _offsets(self, lattice: Lattice) -> list[int]:
        """Where each group begins, kept or not, and then where the first site's channels end."""
        widths = [group_width(channel, lattice) * (channel in self.channels) for channel in Channel]
        return [0, *itertools.accumulate(widths)]

    def _sites(self, lattice: Lattice) -> tuple[int, int]:
        """Where the sites' channels begin, and how many each has."""
        offsets = self._offsets(lattice)
        return offsets[Channel.BY_CLASS], offsets[-1] - offsets[Channel.BY_CLASS]

    def width(self, lattice: Lattice) -> int:
        begin, stride = self._sites(lattice)
        return begin + stride * lattice.N

    def shape(self, lattice: Lattice, samples: int) -> tuple[int, int, int]:
        return self.batches, samples, self.width(lattice)

    def size(self, lattice: Lattice, samples: int) -> int:
        """The bytes of one point's sums."""
        return 8 * self.batches * samples * self.width(lattice)

    @functools.lru_cache(maxsize=64)  # noqa: B019
    def table(self, lattice: Lattice) -> np.ndarray:
        """The layout as the engines read it. The HELD first channels are differences in time."""
        offsets, width = self._offsets(lattice), self.width(lattice)
        held = offsets[Channel.FIRST_OCCUPIED] if self.interval else width
        kept = [offsets[channel] if channel in self.channels else -1 for channel in Channel]
        return np.array([*kept, self._sites(lattice)[1], held, width, self.batches - 1], np.int64)

    def offers(self, channel: Channel) -> bool:
        return bool({channel, *_sources(channel, self.interval)} & set(self.channels))

    def view(self, sums: np.ndarray, channel: Channel, lattice: Lattice) -> np.ndarray:
        """A group that is kept. Its last axes are the site and its own width, where it has them."""
        at, width = self._offsets(lattice)[channel], group_width(channel, lattice)
        if channel >= Channel.BY_CLASS:
            begin, stride = self._sites(lattice)
            sums = sums[..., begin : self.width(lattice)].reshape(*sums.shape[:-1], -1, stride)
            at -= begin
        return sums[..., at] if width == 1 else sums[..., at : at + width]

    def read(self, sums: np.ndarray, channel: Channel, lattice: Lattice) -> Any:
        """Read any group that `offers` admits."""
        if channel in self.channels:
            return self.view(sums, channel, lattice)
        if channel in _EDGE_TESTS:
            flags, wanted = _EDGE_TESTS[channel]
            edges = self.view(sums, Channel.EDGE, lattice)
            chosen = (edges[..., edge] for edge in range(EDGE_STATES) if edge & flags == wanted)
            return functools.reduce(np.add, chosen)
        if channel == Channel.ON_SITE:
            parts = self.view(sums, Channel.BY_CLASS, lattice)
            return functools.reduce(np.add, np.moveaxis(parts, -1, 0))
        if channel == Channel.ADATOMS:
            profile = Channel.LAB if Channel.LAB in self.channels else Channel.ON_SITE
            return self.read(sums, profile, lattice).sum(axis=-1)
        site = {Channel.ON_FIRST: 1, Channel.ON_LAST: lattice.N - 1}[channel]
        if Channel.ON_SITE in self.channels:
            return self.view(sums, Channel.ON_SITE, lattice)[..., site]
        return self.view(sums, Channel.BY_CLASS, lattice)[..., site, :].sum(axis=-1)

    def started(self, sums: np.ndarray) -> Any:
        """The replicas in each batch, at each time."""
        counts = self.read(sums, Channel.RUNNING, _ANY)
        return (
            counts + self.view(sums, Channel.ENDED, _ANY)
            if Channel.ENDED in self.channels
            else counts
        )

    def replicas_in(self, sums: np.ndarray) -> int:
        return int(self.started(sums[:, 0]).sum())

    def converted(self, sums: np.ndarray, source: "SumsLayout", lattice: Lattice) -> np.ndarray:
        """Put another layout's sums into this one. What it does not offer stays 0."""
        result = np.zeros(self.shape(lattice, sums.shape[1]), np.int64)
        for channel in filter(source.offers, self.channels):
            self.view(result, channel, lattice)[...] = source.read(sums, channel, lattice)
        return result
