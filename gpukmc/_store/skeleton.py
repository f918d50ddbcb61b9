"""The zarr metadata and coordinates that let other programs open a store."""

import json
from typing import Any

import numpy as np

from .. import _result
from .._observables import COORDINATES, Quantity, lattice_axes
from .._result import DERIVED, DONE, SUMS
from .._study import Index
from . import chunks
from .layout import DEFINITION, METADATA, Layout


def axes(layout: Layout) -> dict[str, np.ndarray]:
    study = layout.study
    return {**study.sweep, "time": study.times, **lattice_axes(study.longest)}


def root_metadata(layout: Layout) -> bytes:
    group = {"zarr_format": 3, "node_type": "group", "attributes": layout.attrs}
    return json.dumps(group, indent=2).encode()


def definition(layout: Layout) -> dict[str, bytes]:
    return {DEFINITION: json.dumps({**layout.study.definition(), "block": layout.block}).encode()}


def coordinate_chunks(layout: Layout) -> dict[str, bytes]:
    return {f"{name}/c.0": chunks.pack(values) for name, values in axes(layout).items()}


def array_names(layout: Layout) -> list[str]:
    return [*axes(layout), *DERIVED, DONE, SUMS]


def array_metadata(layout: Layout) -> dict[str, bytes]:
    import zarr  # slow to import, and only a new store needs it
    from zarr.codecs import BloscCodec, Crc32cCodec

    files: dict[str, Any] = {}
    study, store = layout.study, zarr.storage.MemoryStore(files)

    def declare(
        name: str, about: Quantity, dims: Any, shape: Index, chunk: Index, dtype: Any
    ) -> None:
        zarr.create_array(
            store,
            name=name,
            shape=shape,
            chunks=chunk,
            dtype=dtype,
            fill_value=np.nan if np.dtype(dtype).kind == "f" else 0,
            compressors=[BloscCodec(**chunks.BLOSC, shuffle="shuffle", typesize=8), Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=dims,
            attributes={**about.attrs},
        )

    for name, values in axes(layout).items():
        declare(name, COORDINATES[name], [name], values.shape, values.shape, values.dtype)
    for name, about in DERIVED.items():
        dims, shape = [*study.sweep, "time", *about.dims], layout.shapes[name]
        declare(name, about, dims, study.shape + shape, layout.block + shape, "f8")
    declare(DONE, _result.DONE_QUANTITY, list(study.sweep), study.shape, layout.block, "i8")
    about, shape, one = _result.SUMS_QUANTITY, _result.sums_shape(study), (1,) * len(study.shape)
    declare(SUMS, about, [*study.sweep, *about.dims], study.shape + shape, one + shape, "i8")
    return {key: buffer.to_bytes() for key, buffer in files.items() if key != METADATA}
