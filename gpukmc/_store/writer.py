"""Writing a store so that a kill at any moment leaves one that resumes.

A point's sums are one file and count their own replicas, so replacing that file is the commit.
Everything else is derived from the sums, under a marker that asks for it to be derived again.
"""

import contextlib
import dataclasses
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._measures.statistics import NOT_COMPUTED, place, replicas_in
from .._study import result as _result
from .._study.result import DONE, SUMS
from .._study.streams import draw_seed
from .._study.study import Index, Study
from . import chunks, claim, skeleton
from .layout import (
    DEFINITION,
    METADATA,
    SCRATCH,
    DamagedChunk,
    Layout,
    choose_block,
    definition_file,
    pack_sums,
)

log = logging.getLogger("gpukmc")

PENDING_BLOCKS = 4  # kept in memory before they are published


class StoreSink:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.study = layout, layout.study
        self.done = np.zeros(self.study.shape, np.int64)
        self._pending: dict[Index, dict[Index, dict[str, np.ndarray]]] = {}
        # Points whose save was cut short: their block must keep its marker.
        self._in_doubt: set[tuple[Index, Index]] = set()

    def read(self, index: Index) -> np.ndarray | None:
        if not self.done[index]:
            return None
        layout = self.layout
        sums = layout.unpack_sums(layout.read_packed(SUMS, index, required=True))
        if replicas_in(sums) != self.done[index]:
            self._write(layout.marker(layout.locate(index)[0]), b"", durable=True)
            raise DamagedChunk(layout.chunk_path(SUMS, index), f"disagrees with {DONE}")
        return layout.unpadded(index, sums)

    def save(self, index: Index, sums: np.ndarray) -> None:
        block, local = self.layout.locate(index)
        if block not in self._pending and len(self._pending) >= PENDING_BLOCKS:
            self.publish()
        derived = self.layout.derive(index, sums)
        if not self.layout.marker(block).exists():
            self._write(self.layout.marker(block), b"", durable=True)
        self._in_doubt.add((block, local))
        self._write(self.layout.chunk_path(SUMS, index), pack_sums(self.study, sums), durable=True)
        self._pending.setdefault(block, {})[local] = derived
        self._in_doubt.discard((block, local))
        self.done[index] = derived[DONE]

    def publish(self) -> None:
        for block in list(self._pending):
            self._publish_block(block, self._pending[block], afresh=False)
            del self._pending[block]

    def begin(self, backend: str) -> None:
        """Note what this run asks for and runs on, before it adds anything."""
        attrs = self.layout.attrs
        backends = {*attrs["backend"].split(", "), *backend.split(", ")} - {""}
        attrs.update(replicas=self.study.replicas, backend=", ".join(sorted(backends)))
        self._write(self.layout.root / METADATA, skeleton.root_metadata(self.layout), durable=True)

    def create(self, backend: str) -> None:
        layout = self.layout
        for name in self.study.fixed_fields:
            # Only an earlier attempt at another sweep leaves these.
            shutil.rmtree(layout.root / name, ignore_errors=True)
        self._write(layout.root / DEFINITION, definition_file(layout), durable=True)
        self._write_skeleton()
        self.begin(backend)  # the root's metadata comes last: it is what makes this a store

    def recover(self) -> None:
        """Check every file, and rebuild from the sums whatever lags or is damaged."""
        self._write_skeleton()
        for block in self.layout.blocks():
            if not self._adopt(block):
                self._rebuild(block)

    def _write_skeleton(self) -> None:
        """Leave alone the files that are already right."""
        for name, content in skeleton.array_files(self.layout).items():
            path = self.layout.root / name
            if not (path.is_file() and path.read_bytes() == content):
                self._write(path, content)

    def _adopt(self, block: Index) -> bool:
        """Take over a block's counts if all its files are whole and in step."""
        layout = self.layout
        if layout.marker(block).exists():
            return False
        try:
            counts = layout.read_block(DONE, block, required=False)
            for name in _result.DERIVED:
                layout.read_packed(name, block, required=bool(counts.any()))
            for index, local in layout.members(block):
                if (
                    layout.read_packed(SUMS, index, required=counts[local] > 0)
                    and not counts[local]
                ):
                    return False
                self.done[index] = counts[local]
        except DamagedChunk as error:
            log.warning("gpukmc: %s; recomputing it", error.finding)
            return False
        return True

    def _rebuild(self, block: Index) -> None:
        layout, points = self.layout, {}
        self._write(layout.marker(block), b"", durable=True)
        for index, local in layout.members(block):
            try:
                packed = layout.read_packed(SUMS, index, required=False)
            except DamagedChunk:
                packed = None
                layout.chunk_path(SUMS, index).unlink()
            points[local] = layout.derive(index, layout.unpack_sums(packed))
            self.done[index] = points[local][DONE]
        self._publish_block(block, points, afresh=True)

    def _publish_block(
        self, block: Index, points: dict[Index, dict[str, np.ndarray]], afresh: bool
    ) -> None:
        layout = self.layout
        afresh = afresh or len(points) == len(list(layout.members(block)))
        for name in layout.shapes:  # the count of replicas is last
            values = layout.blank_block(name) if afresh else layout.read_block(name, block, False)
            for local, derived in points.items():
                place(derived.get(name, NOT_COMPUTED), values, local)
            self._write(layout.chunk_path(name, block), chunks.pack(values))
        if all(doubtful != block for doubtful, _ in self._in_doubt):
            layout.marker(block).unlink(missing_ok=True)

    def _write(self, path: Path, content: bytes, durable: bool = False) -> None:
        try:
            chunks.write_atomically(path, content, self.layout.root / SCRATCH, durable)
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot write {path}: {error.strerror}. What was saved is safe: "
                "mend the cause and run the same study again to resume",
            ) from error


@contextlib.contextmanager
def open_sink(root: Path, study: Study, backend: str) -> Iterator[StoreSink]:
    """Lock the store, making it or checking it. The sink's study has the store's seed."""
    claim.find(root, study)  # refuse before anything is touched
    with claim.locked(root):
        if layout := claim.find(root, study):
            claim.check_stream(layout)
            study = dataclasses.replace(study, seed=layout.study.seed)
            sink = StoreSink(Layout(root, study, layout.block, layout.attrs))
            sink.recover()
            if (sink.done < study.replicas).any():
                sink.begin(backend)
        else:
            if study.seed is None:
                study = dataclasses.replace(study, seed=draw_seed())
            attrs = _result.attributes(study, backend)
            sink = StoreSink(Layout(root, study, choose_block(study), attrs))
            sink.create(backend)
        yield sink
