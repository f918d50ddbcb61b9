"""The layout of the integer sums: an int64 array over (batch, time, channel).

A run keeps only the channels that its observables need. docs/store.md says what each one sums.
"""

import dataclasses
import enum
import functools
from collections.abc import Collection
from typing import Any, Self

import numpy as np

from .._model.events import EDGE_STATES, FIRST_OCCUPIED, FIRST_PILED, LAST_OCCUPIED

BATCHES = 32  # replica r belongs to batch r mod BATCHES
COUNT_BINS = 65
COUNT_CLASSES = 3

# s^2 is summed in three limbs, since one int64 would overflow.
LIMB_BITS = 24
LIMBS = 3


class Channel(enum.IntEnum):
    """Groups of channels, in the order in which they are laid out."""

    # Values at the sample time, whatever the sampling.
    RUNNING = 0
    EDGE = enum.auto()
    EVENTS = enum.auto()
    SHIFT = enum.auto()
    SHIFT_SQUARED = enum.auto()
    ENDED = enum.auto()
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
    # The same for each of sites 0 .. N-1 in turn, so that a shorter terrace is a shorter array.
    BY_CLASS = enum.auto()
    ON_SITE = enum.auto()
    EXCESS = enum.auto()
    LAB = enum.auto()
    LAB_EXCESS = enum.auto()


TIMED = [channel for channel in Channel if Channel.FIRST_OCCUPIED <= channel <= Channel.LAST_ALONE]
COUNTED = [Channel.UPTAKE_PLUS, Channel.UPTAKE_MINUS, Channel.CROSSED]
WIDTHS = dict.fromkeys(Channel, 1) | {
    Channel.EDGE: EDGE_STATES,
    Channel.SHIFT_SQUARED: LIMBS,
    Channel.COUNT: COUNT_BINS,
    Channel.BY_CLASS: COUNT_CLASSES,
}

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
        for sample in range(1, samples):
            values[:, sample] += values[:, sample - 1]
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
class Tally:
    """The channels that a run keeps."""

    channels: tuple[Channel, ...]
    interval: bool = False
    batches: int = BATCHES

    @classmethod
    def covering(cls, needed: Collection[Channel], interval: bool, stops: bool) -> Self:
        wanted = {*needed, Channel.RUNNING}
        if stops:
            wanted |= {Channel.ENDED, *[Channel.CUT_PROBES, Channel.CUT_TICKS] * interval}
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

    @functools.cached_property
    def _offsets(self) -> dict[Channel, int]:
        ends = np.cumsum([WIDTHS[channel] for channel in self.channels]).tolist()
        return dict(zip(self.channels, [0, *ends], strict=False))

    def _width(self, below: int) -> int:
        return sum(WIDTHS[channel] for channel in self.channels if channel < below)

    @functools.cached_property
    def _sites(self) -> tuple[int, int]:
        """Where the sites' channels begin, and how many each has."""
        return self._width(Channel.BY_CLASS), self._width(len(Channel)) - self._width(
            Channel.BY_CLASS
        )

    def width(self, N: int) -> int:
        return self._sites[0] + self._sites[1] * N

    def shape(self, N: int, samples: int) -> tuple[int, int, int]:
        return self.batches, samples, self.width(N)

    def size(self, N: int, samples: int) -> int:
        """In bytes."""
        return 8 * self.batches * samples * self.width(N)

    @functools.lru_cache(maxsize=64)  # noqa: B019
    def table(self, N: int) -> np.ndarray:
        """For the engines. The HELD first channels are recorded as differences in time."""
        held = self._width(Channel.FIRST_OCCUPIED) if self.interval else self.width(N)
        offsets = [self._offsets.get(channel, -1) for channel in Channel]
        return np.array([*offsets, self._sites[1], held, self.width(N), self.batches - 1], np.int64)

    def offers(self, channel: Channel) -> bool:
        return bool({channel, *_sources(channel, self.interval)} & set(self.channels))

    def view(self, sums: np.ndarray, channel: Channel, N: int) -> np.ndarray:
        """A group that is kept. Its last axes are the site and its own width, where it has them."""
        at, width = self._offsets[channel], WIDTHS[channel]
        if channel >= Channel.BY_CLASS:
            begin, stride = self._sites
            sums, at = (
                sums[..., begin : self.width(N)].reshape(*sums.shape[:-1], N, stride),
                at - begin,
            )
        return sums[..., at] if width == 1 else sums[..., at : at + width]

    def read(self, sums: np.ndarray, channel: Channel, N: int) -> Any:
        """Any group that `offers` admits."""
        if channel in self.channels:
            return self.view(sums, channel, N)
        if channel in _EDGE_TESTS:
            flags, wanted = _EDGE_TESTS[channel]
            edges = self.view(sums, Channel.EDGE, N)
            return sum(edges[..., edge] for edge in range(EDGE_STATES) if edge & flags == wanted)
        if channel == Channel.ON_SITE:
            parts = self.view(sums, Channel.BY_CLASS, N)
            return sum(parts[..., i] for i in range(COUNT_CLASSES))
        if channel == Channel.ADATOMS:
            profile = Channel.LAB if Channel.LAB in self.channels else Channel.ON_SITE
            return self.read(sums, profile, N).sum(axis=-1)
        site = {Channel.ON_FIRST: 1, Channel.ON_LAST: N - 1}[channel]
        if Channel.ON_SITE in self.channels:
            return self.view(sums, Channel.ON_SITE, N)[..., site]
        return self.view(sums, Channel.BY_CLASS, N)[..., site, :].sum(axis=-1)

    def started(self, sums: np.ndarray) -> Any:
        """The replicas in each batch, at each time."""
        counts = self.read(sums, Channel.RUNNING, 0)
        return (
            counts + self.view(sums, Channel.ENDED, 0) if Channel.ENDED in self.channels else counts
        )

    def replicas_in(self, sums: np.ndarray) -> int:
        return int(self.started(sums[:, 0]).sum())

    def converted(self, sums: np.ndarray, source: "Tally", N: int) -> np.ndarray:
        """Another tally's sums in this layout. What it does not offer stays 0."""
        result = np.zeros(self.shape(N, sums.shape[1]), np.int64)
        for channel in filter(source.offers, self.channels):
            self.view(result, channel, N)[...] = source.read(sums, channel, N)
        return result
