"""Results that stay in memory."""

import functools

import numpy as np
import xarray as xr

from .. import _checks
from .._measures.statistics import place, replicas_in, summarise
from .._study import result as _result
from .._study.study import Index, Study
from . import chunks
from .layout import pack_sums

SUMS_PACKED_FRACTION = 0.15  # typical; only the memory check uses it


def check_fits(study: Study) -> None:
    _checks.fits_in_memory(
        f"a result of {study.points:,} points, {len(study.times):,} times and N = {study.longest}",
        study.points * (_result.derived_bytes(study) + SUMS_PACKED_FRACTION * study.point_bytes),
        "Pass store= to keep it on disk",
    )


def _read_sums(packed: dict[Index, bytes], shape: Index, index: Index) -> np.ndarray:
    return chunks.unpack(packed[index], (1,) * len(index) + shape, "<i8")


class MemorySink:
    """Keeps finished points. Their sums, far larger than the means, stay compressed."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.done = np.zeros(study.shape, np.int64)
        self._packed: dict[Index, bytes] = {}
        self._derived = {
            name: np.full(study.shape + shape, np.nan)
            for name, shape in _result.point_shapes(study).items()
        }

    def read(self, index: Index) -> np.ndarray | None:
        return None

    def save(self, index: Index, sums: np.ndarray) -> None:
        if replicas_in(sums) == self.study.replicas:
            self._packed[index] = pack_sums(self.study, sums)
            for name, values in summarise(sums, self.study.model_at(index)).items():
                place(values, self._derived[name], index)
            self.done[index] = self.study.replicas

    def publish(self) -> None:
        """Nobody reads before the end."""

    def result(self, backend: str) -> xr.Dataset:
        study, shape = self.study, _result.sums_shape(self.study)
        read = functools.partial(_read_sums, self._packed, shape)
        sums = chunks.lazy_array(study.shape + shape, (1,) * len(study.shape), "<i8", read)
        attrs = _result.attributes(study, backend)
        return _result.assemble(study, self._derived, self.done, sums, attrs)
