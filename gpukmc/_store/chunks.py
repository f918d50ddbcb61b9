"""Chunks: their bytes, and lazy arrays over them.

The bytes are what the zarr metadata in `skeleton` declares.
"""

import itertools
from collections.abc import Callable
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc
from xarray.backends import BackendArray
from xarray.core import indexing

Index = tuple[int, ...]

BLOSC: dict[str, Any] = {"cname": "lz4", "clevel": 5}  # zstd is a fifth smaller, thrice as slow
_CODEC = Blosc(**BLOSC, shuffle=Blosc.SHUFFLE)
CHECKSUM_BYTES = 4


def sealed(payload: bytes) -> bytes:
    """Append the payload's CRC-32C."""
    return bytes(payload + google_crc32c.value(payload).to_bytes(CHECKSUM_BYTES, "little"))


def checksum(packed: bytes | None) -> int:
    """The one that a chunk ends in; -1 for no chunk."""
    return int.from_bytes(packed[-CHECKSUM_BYTES:], "little") if packed else -1


def is_intact(packed: bytes | None) -> bool:
    payload = (packed or b"")[:-CHECKSUM_BYTES]
    return bool(payload) and google_crc32c.value(payload) == checksum(packed)


def pack(array: np.ndarray) -> bytes:
    return sealed(_CODEC.encode(np.ascontiguousarray(array, array.dtype.newbyteorder("<"))))


def unpack(packed: bytes, shape: Index, dtype: str) -> np.ndarray:
    """Undo `pack`. Raises ValueError if the chunk holds an array of another size."""
    array = np.empty(shape, dtype)
    if int.from_bytes(packed[4:8], "little") != array.nbytes:  # from Blosc's header
        raise ValueError("it has the wrong size")
    _CODEC.decode(packed[:-CHECKSUM_BYTES], out=array)
    return array


def holds(packed: bytes | None, array: np.ndarray) -> bool:
    """Compare by values, since Blosc's threads order a large array's blocks at random."""
    if not (packed and is_intact(packed)):
        return False
    try:
        return np.array_equal(unpack(packed, array.shape, array.dtype.str), array, equal_nan=True)
    except ValueError:
        return False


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
    lazy: Any = indexing.LazilyIndexedArray(_Lazy(shape, block, dtype, read))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))  # as xarray's own files are
