"""The zarr metadata and coordinates that let other programs open a store.

It is spelt out here, not left to the zarr library, so that the format cannot drift with that
library's defaults, and so that a run need not wait for its import.
"""

import json
from typing import Any

import numpy as np

from .._measures.observables import COORDINATES, Quantity, lattice_axes
from .._study import result as _result
from .._study.result import DERIVED, DONE, SUMS
from .._study.study import Index
from . import chunks
from .layout import METADATA, Layout


def axes(layout: Layout) -> dict[str, np.ndarray]:
    study = layout.study
    return {**study.sweep, "time": study.times, **lattice_axes(study.longest)}


def root_metadata(layout: Layout) -> bytes:
    group = {"zarr_format": 3, "node_type": "group", "attributes": layout.attrs}
    return json.dumps(group, indent=2).encode()


def _declaration(about: Quantity, dims: list[str], shape: Index, chunk: Index, kind: str) -> bytes:
    blosc = {**chunks.BLOSC, "shuffle": "shuffle", "typesize": 8, "blocksize": 0}
    array = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": {"f": "float64", "i": "int64"}[kind],
        "fill_value": {"f": "NaN", "i": 0}[kind],
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "blosc", "configuration": blosc},
            {"name": "crc32c"},
        ],
        "dimension_names": dims,
        "attributes": about.attrs,
    }
    return json.dumps(array, indent=2).encode()


def array_files(layout: Layout) -> dict[str, bytes]:
    """Every array's metadata, and the coordinates' chunks."""
    study, arrays, files = layout.study, {}, {}
    for name, values in axes(layout).items():
        shape, kind = values.shape, values.dtype.kind
        arrays[name] = _declaration(COORDINATES[name], [name], shape, shape, kind)
        files[f"{name}/c.0"] = chunks.pack(values)

    def over_sweep(about: Quantity, dims: Any, shape: Index, block: Index, kind: str) -> bytes:
        return _declaration(about, [*study.sweep, *dims], study.shape + shape, block + shape, kind)

    for name, about in DERIVED.items():
        arrays[name] = over_sweep(
            about, ["time", *about.dims], layout.shapes[name], layout.block, "f"
        )
    arrays[DONE] = over_sweep(_result.DONE_QUANTITY, [], (), layout.block, "i")
    about, single = _result.SUMS_QUANTITY, (1,) * len(study.shape)
    arrays[SUMS] = over_sweep(about, about.dims, _result.sums_shape(study), single, "i")
    return {f"{name}/{METADATA}": content for name, content in arrays.items()} | files
