"""The Dataset that a run gives: its variables and attributes."""

import math
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from .._measures import tally
from .._measures.observables import (
    ERRORS,
    OBSERVABLES,
    Quantity,
    as_dataset,
    lattice_axes,
    variable,
)
from .._model import initial as starts
from .._model.parameters import FIELDS, Model
from .._version import FORMAT_VERSION, STREAM_VERSION, __version__
from .study import Study

SUMS = "batch_sums"
DONE = "replicas_done"
DERIVED = OBSERVABLES | ERRORS
SUMS_QUANTITY = Quantity("integer sums over each batch", "1", ("batch", "time", "channel"))
DONE_QUANTITY = Quantity("replicas in the means")


def point_shapes(study: Study) -> dict[str, tuple[int, ...]]:
    """The shape of each derived variable at one point."""
    axes = lattice_axes(study.longest)
    return {
        name: (len(study.times), *(len(axes[dim]) for dim in quantity.dims))
        for name, quantity in DERIVED.items()
    }


def derived_bytes(study: Study) -> int:
    """Of all means and errors at one point."""
    return 8 * sum(math.prod(shape) for shape in point_shapes(study).values())


def sums_shape(study: Study) -> tuple[int, int, int]:
    return tally.sums_shape(study.longest, len(study.times))


def attributes(study: Study, backend: str) -> dict[str, Any]:
    """Parameters and provenance. Swept parameters are coordinates instead."""
    return {
        **study.fixed_fields,
        "initial": starts.to_attribute(study.initial),
        "replicas": study.replicas,
        "seed": study.seed,
        "backend": backend,
        "gpukmc_version": __version__,
        "numba_version": metadata.version("numba"),
        "numpy_version": np.__version__,
        "format_version": FORMAT_VERSION,
        "stream_version": STREAM_VERSION,
    }


def assemble(
    study: Study, derived: Mapping[str, Any], done: Any, sums: Any, attrs: Mapping[str, Any]
) -> xr.Dataset:
    result = as_dataset(derived, {**study.sweep, "time": study.times}, study.longest, attrs)
    result[DONE] = variable(study.sweep, done, DONE_QUANTITY)
    result[SUMS] = variable((*study.sweep, *SUMS_QUANTITY.dims), sums, SUMS_QUANTITY)
    return result


def sweep_dims(result: xr.Dataset) -> list[str]:
    """The swept fields that are still dimensions, in order."""
    return [str(dim) for dim in result["flux_plus"].dims if dim in FIELDS]


def parameter(result: xr.Dataset, name: str) -> Any:
    """A field of the model: a coordinate if it was swept, else an attribute."""
    if name in result.coords:
        return result[name]
    if name in result.attrs:
        return result.attrs[name]
    raise ValueError(f"the result has lost its parameter {name}; select points without drop=True")


def model_of(point: xr.Dataset) -> Model:
    """The model of a result at one point."""
    return Model(**{name: parameter(point, name) for name in FIELDS})
