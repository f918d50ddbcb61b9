"""A range of replicas that is run in legs: its sums so far, its states, and their bytes."""

import json
import struct
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._measures.tally import integrate
from .._study.states import STATE_FIELDS, Pending, States
from . import chunks

PAGE_BYTES = 256_000  # of sums that are compressed together
_LENGTH = struct.Struct("<I")


def encode(header: dict[str, Any], arrays: Sequence[np.ndarray], packed: Sequence[bytes]) -> bytes:
    """A header, arrays of int64, chunks that are already packed, and one checksum for all."""
    parts = [chunks.pack(array) if array.size else b"" for array in arrays] + [*packed]
    sizes = {"shapes": [array.shape for array in arrays], "sizes": list(map(len, parts))}
    text = json.dumps(header | sizes).encode()
    return chunks.sealed(b"".join([_LENGTH.pack(len(text)), text, *parts]))


def decode(content: bytes | None) -> tuple[dict[str, Any], list[np.ndarray], list[bytes]]:
    """Raises ValueError if it is damaged."""
    if not (content and chunks.is_intact(content)):
        raise ValueError("it fails its checksum")
    at = _LENGTH.size + _LENGTH.unpack_from(content)[0]
    header, parts = json.loads(content[_LENGTH.size : at]), []
    for size in header["sizes"]:
        parts.append(content[at : (at := at + size)])
    arrays = [
        chunks.unpack(part, shape, "<i8") if part else np.zeros(shape, np.int64)
        for part, shape in zip(parts, header["shapes"], strict=False)
    ]
    if arrays[0].shape[1:] != (STATE_FIELDS,):
        raise ValueError("its states have another form")
    return header, arrays, parts[len(arrays) :]


class Unfinished:
    """Replicas start .. stop-1 of one point.

    `head`, if there is one, holds final sums for the first samples, whatever the legs add there.
    """

    def __init__(
        self, start: int, stop: int, shape: tuple[int, int, int], waiting: Pending, head: Any = None
    ) -> None:
        self.start, self.stop, self.waiting = start, stop, waiting
        self.away: list[Pending] = []  # as they were when their legs began
        self.ended: list[States] = []
        self.is_saved = False
        self._shape, self._rows = shape, np.zeros((shape[0] * shape[1], shape[2]), np.int64)
        self._head = None if head is None else (head.shape[1], chunks.pack(head))
        self._page_rows = max(1, PAGE_BYTES // self._rows[0].nbytes)
        self._pages: dict[int, bytes | None] = {}  # None where it has changed

    @property
    def pending(self) -> Pending:
        return Pending.joined([self.waiting, *self.away])

    @property
    def is_finished(self) -> bool:
        return not (len(self.waiting) or self.away)

    def add(self, rows: np.ndarray, differences: np.ndarray) -> None:
        """To those rows of (batch, sample), counted in C order."""
        self._rows[rows] += differences
        self._pages |= dict.fromkeys(np.unique(rows // self._page_rows).tolist())
        self.is_saved = False

    def sums(self, held: int) -> np.ndarray:
        """Once, when it has finished."""
        sums = integrate(self._rows.reshape(self._shape), held)
        if self._head:
            (batches, _, channels), (samples, packed) = self._shape, self._head
            sums[:, :samples] = chunks.unpack(packed, (batches, samples, channels), "<i8")
        return sums

    def _page(self, number: int) -> np.ndarray:
        return self._rows[number * self._page_rows :][: self._page_rows]

    def encoded(self, header: dict[str, Any]) -> bytes:
        pages = {n: packed or chunks.pack(self._page(n)) for n, packed in self._pages.items()}
        self._pages.update(pages)
        pending, ended = self.pending, States.joined(self.ended)
        arrays = pending.states.table, pending.states.entries, pending.runs
        samples, head = self._head or (0, b"")
        header = header | {"pages": list(pages), "head": samples}
        return encode(header, [*arrays, ended.table, ended.entries], [head, *pages.values()])

    @classmethod
    def decoded(cls, start: int, stop: int, shape: tuple[int, int, int], parts: Any) -> Self:
        """From what `decode` gives."""
        header, (table, entries, runs, *ended), (head, *pages) = parts
        found = cls(start, stop, shape, Pending(States(table, entries), runs))
        found.ended, found.is_saved = [States(*ended)], True
        found._head = (header["head"], head) if head else None
        for number, packed in zip(header["pages"], pages, strict=True):
            page = found._page(number)
            page[...], found._pages[number] = chunks.unpack(packed, page.shape, "<i8"), packed
        return found
