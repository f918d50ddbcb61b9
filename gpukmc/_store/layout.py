"""The files of a store, and reading them. docs/store.md describes the format."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from .._errors import StoreError
from .._measures import tally
from .._measures.statistics import replicas_in, summarise
from .._study import result as _result
from .._study import study as _study
from .._study.result import DONE, SUMS
from .._study.study import Index, Study
from .._version import FORMAT_VERSION
from . import chunks

METADATA = "zarr.json"

# Inside an array's folder, where zarr ignores files that it does not know.
DEFINITION = f"{SUMS}/study.json"
LOCK = f"{SUMS}/writer.lock"
SCRATCH = f"{SUMS}/writing.tmp"
UNPUBLISHED = f"{SUMS}/unpublished"

BLOCK_POINTS = 32
BLOCK_BYTES = 8_000_000


def checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"store must be a path, not a {type(path).__name__}")
    if not str(path) or "://" in str(path):
        raise ValueError(f"store must name a folder on a mounted file system, not {path!r}")
    return Path(path).expanduser().absolute()


def choose_block(study: Study) -> Index:
    """Neighbouring points share the chunks of the derived arrays, to keep the files few."""
    room = max(1, min(BLOCK_POINTS, BLOCK_BYTES // _result.derived_bytes(study)))
    block: list[int] = []
    for size in reversed(study.shape):
        block.insert(0, min(size, room))
        room = max(1, room // size)
    return tuple(block)


def pack_sums(study: Study, sums: np.ndarray) -> bytes:
    missing = _result.sums_shape(study)[-1] - sums.shape[-1]
    return chunks.pack(np.pad(sums, [(0, 0), (0, 0), (0, missing)]) if missing else sums)


class DamagedChunk(StoreError):
    """A chunk fails its checksum, or is missing where there should be one."""

    def __init__(self, path: Path, fault: str) -> None:
        super().__init__(path, fault)
        self.finding = f"chunk {path} {fault}"

    def __str__(self) -> str:
        return f"{self.finding}. Run the same study again to recompute it"


class Layout:
    def __init__(self, root: Path, study: Study, block: Index, attrs: Mapping[str, Any]) -> None:
        self.root, self.study, self.block, self.attrs = root, study, block, dict(attrs)
        self.shapes = {**_result.point_shapes(study), DONE: ()}

    def blocks(self) -> Iterator[Index]:
        return np.ndindex(*(-(-n // b) for n, b in zip(self.study.shape, self.block, strict=True)))

    def locate(self, index: Index) -> tuple[Index, Index]:
        """A point's block, and its place in it."""
        pairs = [divmod(i, size) for i, size in zip(index, self.block, strict=True)]
        return tuple(pair[0] for pair in pairs), tuple(pair[1] for pair in pairs)

    def members(self, block: Index) -> Iterator[tuple[Index, Index]]:
        """Each point of a block, with its place in it."""
        for local in np.ndindex(*self.block):
            index = tuple(b * n + i for b, n, i in zip(block, self.block, local, strict=True))
            if all(i < size for i, size in zip(index, self.study.shape, strict=True)):
                yield index, local

    def chunk_path(self, name: str, chunk: Index) -> Path:
        trailing = 3 if name == SUMS else len(self.shapes[name])
        return self.root / name / ".".join(["c", *map(str, chunk), *"0" * trailing])

    def marker(self, block: Index) -> Path:
        """Exists while a block's derived arrays may lag behind its sums."""
        return self.root / UNPUBLISHED / ".".join(["block", *map(str, block)])

    def read_packed(self, name: str, chunk: Index, required: bool) -> bytes | None:
        path = self.chunk_path(name, chunk)
        try:
            packed = path.read_bytes()
        except FileNotFoundError:
            if not required:
                return None
            fault = "is missing"
        else:
            if chunks.is_intact(packed):
                return packed
            fault = "is damaged: it fails its checksum"
        raise DamagedChunk(path, fault)

    def inspect(self, done: np.ndarray) -> tuple[int, list[DamagedChunk]]:
        """The bytes in the data's chunks, and those that are damaged."""
        size, faults = 0, []
        for block in self.blocks():
            points = [index for index, _ in self.members(block)]
            published = any(done[index] for index in points) and not self.marker(block).exists()
            wanted = [(name, block, published) for name in self.shapes]
            for name, chunk, required in wanted + [(SUMS, i, done[i] > 0) for i in points]:
                try:
                    size += len(self.read_packed(name, chunk, required) or b"")
                except DamagedChunk as fault:
                    faults.append(fault)
        return size, faults

    def unpack_sums(self, packed: bytes | None) -> np.ndarray:
        shape = _result.sums_shape(self.study)
        return chunks.unpack(packed, shape, "<i8") if packed else np.zeros(shape, "<i8")

    def unpadded(self, index: Index, sums: np.ndarray) -> np.ndarray:
        return sums[..., : tally.sums_shape(self.study.model_at(index).N, 0)[-1]]

    def derive(self, index: Index, sums: np.ndarray) -> dict[str, np.ndarray]:
        """A point's entry in every derived array, and in the count of replicas."""
        replicas = replicas_in(sums)
        values = summarise(sums, self.study.model_at(index)) if replicas else {}
        return {**values, DONE: np.array(replicas)}

    def blank_block(self, name: str) -> np.ndarray:
        shape = self.block + self.shapes[name]
        return np.zeros(shape, "<i8") if name == DONE else np.full(shape, np.nan, "<f8")

    def read_block(self, name: str, block: Index, required: bool) -> np.ndarray:
        packed, blank = self.read_packed(name, block, required), self.blank_block(name)
        return chunks.unpack(packed, blank.shape, blank.dtype.str) if packed else blank


def _checksum(definition: dict[str, Any]) -> int:
    return int(google_crc32c.value(json.dumps(definition).encode()))


def definition_file(layout: Layout) -> bytes:
    definition = {**layout.study.definition(), "seed": layout.study.seed, "block": layout.block}
    return json.dumps({**definition, "crc32c": _checksum(definition)}).encode()


def is_store(root: Path) -> bool:
    return (root / METADATA).is_file() and (root / DEFINITION).is_file()


def open_layout(root: Path) -> Layout:
    if not root.exists():
        raise StoreError(f"there is no store at {root}: the path does not exist")
    if not is_store(root):
        lacking = DEFINITION if (root / METADATA).is_file() else METADATA
        raise StoreError(f"{root} is not a gpukmc store: it has no {lacking}. Choose another path")
    damaged = "{} is damaged ({!r}); restore it from a copy".format
    try:
        attrs = json.loads((root / METADATA).read_bytes())["attributes"]
        version, replicas = attrs["format_version"], attrs["replicas"]
    except (ValueError, KeyError, TypeError) as error:
        raise StoreError(damaged(root / METADATA, error)) from error
    if version != FORMAT_VERSION:
        raise StoreError(
            f"{root} has format version {version}, and this gpukmc reads version "
            f"{FORMAT_VERSION}. Upgrade gpukmc"
        )
    try:
        definition = json.loads((root / DEFINITION).read_bytes())
        if definition.pop("crc32c") != _checksum(definition):
            raise ValueError("it fails its checksum")
        study = _study.from_definition(definition, replicas, definition["seed"])
        # The attributes have no checksum, so they only repeat the study for other programs.
        attrs |= {**study.fixed_fields, "seed": study.seed}
        return Layout(root, study, tuple(definition["block"]), attrs)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise StoreError(damaged(root / DEFINITION, error)) from error
