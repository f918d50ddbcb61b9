"""Opening a store, also while a run writes to it."""

import functools
import os

import numpy as np
import xarray as xr

from .._measures.statistics import NOT_COMPUTED, place
from .._study import result as _result
from .._study.result import DERIVED, DONE, SUMS
from .._study.study import Index
from . import chunks
from .layout import Layout, checked_path, open_layout

PINNED_BYTES = 100_000_000
PINNED_POINTS = 200


class Snapshot:
    """A store as it stood when opened.

    A commit changes many files. So the points in progress are pinned: their sums, which one file
    holds, are read at once, and their means come from those. Points not yet begun stay NaN.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, study = layout, layout.study
        self.done = np.zeros(study.shape, np.int64)
        self._packed: dict[Index, bytes] = {}
        self._derived: dict[Index, dict[str, np.ndarray]] = {}

        unpublished, unfinished = [], []
        for block in layout.blocks():
            marked = layout.marker(block).exists()
            counts = layout.read_block(DONE, block, required=False)
            for index, local in layout.members(block):
                self.done[index] = counts[local]
                if marked:
                    unpublished.append(index)
                elif 0 < counts[local] < study.replicas:
                    unfinished.append(index)

        room = max(1, min(PINNED_POINTS, PINNED_BYTES // _result.derived_bytes(study)))
        for index in unpublished + unfinished[:room]:
            if packed := layout.read_packed(SUMS, index, required=self.done[index] > 0):
                self._packed[index] = packed
                self._derived[index] = layout.derive(index, layout.unpack_sums(packed))
                self.done[index] = self._derived[index][DONE]

    def read_derived(self, name: str, block: Index) -> np.ndarray:
        members = list(self.layout.members(block))
        settled = {index for index, _ in members if self.done[index] and index not in self._derived}
        if settled:
            values = self.layout.read_block(name, block, required=True)
        else:
            values = self.layout.blank_block(name)
        for index, local in members:
            if index not in settled:
                place(self._derived.get(index, {}).get(name, NOT_COMPUTED), values, local)
        return values

    def read_sums(self, index: Index) -> np.ndarray:
        packed = self._packed.get(index)
        if packed is None and self.done[index]:
            packed = self.layout.read_packed(SUMS, index, required=True)
        return self.layout.unpack_sums(packed)[(None,) * len(index)]


def load(store: str | os.PathLike[str]) -> xr.Dataset:
    """Open a store lazily, as the Dataset that `simulate` returns.

    It works while a run is writing: `replicas_done` tells how far each point is, and points not
    yet begun are NaN. Call it again to see later work.

    Raises:
        StoreError: The path is no store, or a chunk that is read is damaged.
    """
    layout = open_layout(checked_path(store))
    snapshot, shape = Snapshot(layout), layout.study.shape
    derived = {
        name: chunks.lazy_array(
            shape + layout.shapes[name],
            layout.block,
            "<f8",
            functools.partial(snapshot.read_derived, name),
        )
        for name in DERIVED
    }
    sums_shape = shape + _result.sums_shape(layout.study)
    sums = chunks.lazy_array(sums_shape, (1,) * len(shape), "<i8", snapshot.read_sums)
    return _result.assemble(layout.study, derived, snapshot.done.copy(), sums, layout.attrs)
