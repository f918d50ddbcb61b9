"""The folder of a store that holds replicas' states.

It is a cache. A file that is missing, damaged or of another release is passed over, and its
replicas run again; one that cannot be written is done without. A file's name holds the release, a
hash of all that decides the point's sums, the range of replicas, and its kind.
"""

import collections
import contextlib
import hashlib
import json
import logging
import re
import shutil
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._study import definition
from .._study.states import Field, States
from .._version import __version__
from . import disk, unfinished
from .layout import SCRATCH, STATES, Layout
from .unfinished import Unfinished

log = logging.getLogger("gpukmc")

OPEN, ENDED = "open", "end"  # a range in progress; the states in which a range's replicas ended
MAX_ENDED_BYTES = 2_000_000_000
MAX_DISK_SHARE = 0.05  # of the space that is free

_NAME = re.compile(rf"{re.escape(__version__)}-(\w+)-(\d+)-(\d+)\.({OPEN}|{ENDED})")


class Entry(NamedTuple):
    point: str
    start: int
    stop: int
    kind: str

    @property
    def name(self) -> str:
        return f"{STATES}/{__version__}-{self.point}-{self.start}-{self.stop}.{self.kind}"


class Shelf:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._study, self._files = layout, layout.study, layout.files
        self._entries: dict[str, set[Entry]] = collections.defaultdict(set)
        self._others: list[str] = []
        for name in self._files.names_in(STATES):
            if found := _NAME.fullmatch(name):
                point, start, stop, kind = found.groups()
                self._entries[point].add(Entry(point, int(start), int(stop), kind))
            else:
                self._others.append(f"{STATES}/{name}")
        self._ended_bytes, self._has_failed = self.size(ENDED), False

    def size(self, kind: str | None = None) -> int:
        entries = (entry for point in self._entries.values() for entry in point)
        names = [entry.name for entry in entries if kind in (None, entry.kind)]
        return sum(map(self._files.size, names + self._others * (kind is None)))

    def _point(self, row: int) -> str:
        options = json.dumps(definition.options(self._study)).encode()
        identity = self._study.part([row]).identities()[0]
        return hashlib.blake2b(options + identity, digest_size=10).hexdigest()

    def entries(self, row: int, kind: str) -> list[Entry]:
        """By their start, and the longest first."""
        found = self._entries.get(self._point(row), ()) if self._entries else ()
        return sorted((e for e in found if e.kind == kind), key=lambda e: (e.start, -e.stop))

    def _header(self, entry: Entry) -> dict[str, Any]:
        """So that a file under another's name does not pass."""
        channels = self._study.recipe.tally.attribute * (entry.kind == OPEN)
        return {"name": entry.name, "channels": channels}

    def _read(self, entry: Entry) -> Any:
        try:
            parts = unfinished.decode(self._files.read(entry.name))
            if not self._header(entry).items() <= parts[0].items():
                raise ValueError("it belongs elsewhere")
        except (ValueError, OSError) as error:
            where = self._layout.root / entry.name
            log.warning("gpukmc: %s is of no use (%s); its replicas run again", where, error)
            return None
        return parts

    def open_ranges(self, row: int, done: int) -> Iterator[Unfinished]:
        """Those from `done` on that fit the study's rungs, and do not overlap."""
        for entry in self.entries(row, OPEN):
            fits = entry.start >= done and entry.stop <= self._study.next_stop(entry.start)
            if fits and (parts := self._read(entry)):
                done, shape = entry.stop, self._study.part([row]).sums_shape(0)
                yield Unfinished.decoded(entry.start, entry.stop, shape, parts)

    def ended(self, row: int, done: int) -> States:
        """Of the replicas below `done` that have one."""
        entries = (entry for entry in self.entries(row, ENDED) if entry.start < done)
        states = States.joined(
            States(*parts[1]) for parts in filter(None, map(self._read, entries))
        )
        numbers, places = np.unique(states.column(Field.REPLICA), return_index=True)
        return states[places[numbers < done]]

    def has_room(self, size: int = 0) -> bool:
        """For more states of ended replicas."""
        with contextlib.suppress(OSError):
            room = MAX_DISK_SHARE * (shutil.disk_usage(self._layout.root).free + self._ended_bytes)
            return self._ended_bytes + size <= min(MAX_ENDED_BYTES, room)
        return False

    def save(self, row: int, job: Unfinished) -> None:
        entry = Entry(self._point(row), job.start, job.stop, OPEN)
        if self._write(entry, job.encoded(self._header(entry))):
            for other in self.entries(row, OPEN):
                if other != entry and job.start <= other.start and other.stop <= job.stop:
                    self._delete(other)

    def keep_ended(self, row: int, start: int, stop: int, states: States) -> None:
        entry = Entry(self._point(row), start, stop, ENDED)
        content = unfinished.encode(self._header(entry), [states.table, states.entries], [])
        if len(states) and self.has_room(len(content)) and self._write(entry, content):
            self._ended_bytes += len(content)

    def drop_open(self, row: int, below: float) -> None:
        """The ranges that begin there, which the store has committed or will never need."""
        for entry in (entry for entry in self.entries(row, OPEN) if entry.start < below):
            self._delete(entry)

    def tidy(self) -> None:
        """After a whole run: leave only what a later one could carry on from."""
        for entry in [e for point in self._entries.values() for e in point if e.kind == OPEN]:
            self._delete(entry)
        for name in self._others:
            with contextlib.suppress(OSError):
                (self._layout.root / name).unlink()
        with contextlib.suppress(OSError):
            (self._layout.root / STATES).rmdir()  # only if it is empty

    def _write(self, entry: Entry, content: bytes) -> bool:
        root = self._layout.root
        try:
            disk.write_atomically(root / entry.name, content, root / SCRATCH, durable=True)
        except OSError as error:
            if not self._has_failed:
                log.warning("gpukmc: cannot save replicas' states, so a kill costs more: %s", error)
            self._has_failed = True
            return False
        self._entries[entry.point].add(entry)
        return True

    def _delete(self, entry: Entry) -> None:
        self._entries[entry.point].discard(entry)
        with contextlib.suppress(OSError):
            (self._layout.root / entry.name).unlink()
