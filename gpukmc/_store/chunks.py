"""Chunks: their bytes, their files, and lazy arrays over them.

Chunk files are written here and not through zarr, which would neither sync them to disk nor keep
its temporary files out of the way. The bytes are what the zarr metadata in `layout` declares.
"""

import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc
from xarray.backends import BackendArray
from xarray.core import indexing

from .._study.study import Index

BLOSC: dict[str, Any] = {"cname": "lz4", "clevel": 5}  # zstd is a fifth smaller, thrice as slow
_CODEC = Blosc(**BLOSC, shuffle=Blosc.SHUFFLE)
_CHECKSUM_BYTES = 4


def _checksum(payload: bytes) -> bytes:
    return bytes(google_crc32c.value(payload).to_bytes(_CHECKSUM_BYTES, "little"))


def pack(array: np.ndarray) -> bytes:
    payload = _CODEC.encode(np.ascontiguousarray(array, array.dtype.newbyteorder("<")))
    return bytes(payload + _checksum(payload))


def is_intact(packed: bytes) -> bool:
    payload, checksum = packed[:-_CHECKSUM_BYTES], packed[-_CHECKSUM_BYTES:]
    return bool(payload) and _checksum(payload) == checksum


def unpack(packed: bytes, shape: Index, dtype: str) -> np.ndarray:
    array = np.empty(shape, dtype)
    _CODEC.decode(packed[:-_CHECKSUM_BYTES], out=array)
    return array


def write_atomically(path: Path, content: bytes, scratch: Path, durable: bool) -> None:
    """A reader, or a kill, sees the old file or the new. A durable one also survives power loss."""
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with scratch.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        scratch.replace(path)
    except OSError:
        scratch.unlink(missing_ok=True)
        raise


class _Lazy(BackendArray):
    def __init__(self, shape: Index, block: Index, dtype: str, read: Callable) -> None:
        self.shape, self.dtype, self._block, self._read = shape, np.dtype(dtype), block, read

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return np.asarray(indexing.explicit_indexing_adapter(key, self.shape, support, self._get))

    def _get(self, key: tuple[Any, ...]) -> np.ndarray:
        chosen = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        picks = [np.atleast_1d(pick) for pick in chosen]
        result = np.empty([len(pick) for pick in picks], self.dtype)
        leading = list(zip(picks, self._block, strict=False))
        for block in itertools.product(
            *(np.unique(pick // size).tolist() for pick, size in leading)
        ):
            inside = [pick // size == at for (pick, size), at in zip(leading, block, strict=True)]
            local = [pick[hit] % size for (pick, size), hit in zip(leading, inside, strict=True)]
            values = self._read(block)
            for axis, pick in enumerate((*local, *picks[len(local) :])):
                if not np.array_equal(pick, np.arange(values.shape[axis])):
                    values = values.take(pick, axis)
            result[np.ix_(*inside)] = values
        return result.reshape([len(pick) for pick in chosen if np.ndim(pick)])


def lazy_array(shape: Index, block: Index, dtype: str, read: Callable[[Index], np.ndarray]) -> Any:
    """An array for xarray, cut into blocks along its leading axes and read only when used."""
    return indexing.LazilyIndexedArray(_Lazy(shape, block, dtype, read))
