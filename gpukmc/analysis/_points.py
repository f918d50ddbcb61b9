"""Going through a result one point at a time, so that a large store is never loaded whole."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from .._measures import statistics
from .._measures.statistics import Batches
from .._model.parameters import FIELDS, Model
from .._study import result as _result
from .._study.study import Index


def checked_series(result: Any, needs_sums: bool) -> xr.Dataset:
    if not isinstance(result, xr.Dataset):
        raise TypeError(f"result must be a whole Dataset, not a {type(result).__name__}")
    if "flux_plus" not in result or "time" not in result.dims:
        raise ValueError("result must keep its variables and its time dimension; select by slices")
    if needs_sums and _result.SUMS not in result:
        raise ValueError(f"result has no {_result.SUMS}; pass one from simulate or load")
    return result


def sweep_shape(result: xr.Dataset) -> Index:
    return tuple(result.sizes[dim] for dim in _result.sweep_dims(result))


def sweep_coords(result: xr.Dataset) -> dict[str, Any]:
    return {name: result[name] for name in FIELDS if name in result.coords}


def points(result: xr.Dataset) -> Iterator[tuple[Index, xr.Dataset, Model]]:
    dims = _result.sweep_dims(result)
    for index in np.ndindex(*sweep_shape(result)):
        point = result.isel(dict(zip(dims, index, strict=True)))
        yield index, point, _result.model_of(point)


def batches_of(point: xr.Dataset, model: Model) -> Batches | None:
    """None if the point has not begun."""
    sums = point[_result.SUMS].transpose(*_result.SUMS_QUANTITY.dims).values
    return statistics.batches(sums, model) if statistics.replicas_in(sums) else None
