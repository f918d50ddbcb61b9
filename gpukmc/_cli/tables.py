"""Short tables for the terminal."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._study import result as _result
from .._study.study import Study

COLUMNS = ("adatoms", "supersaturation_plus", "flux_plus", "step_position")
MAX_ROWS = 8


def with_error(value: float, error: float) -> str:
    """The value to the second digit of its error."""
    if not math.isfinite(value):
        return "-"
    if not (value and 0 < error < math.inf):
        return f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:.{min(max(digits, 1), 15)}g} +- {error:.2g}"


def results(result: xr.Dataset) -> str:
    """A few times of one point, or the last time of a few points."""
    dims = _result.sweep_dims(result) or ["time"]
    shape = [result.sizes[dim] for dim in dims]
    count = math.prod(shape)
    rows = [[*dims, *COLUMNS]]
    for flat in np.linspace(0, count - 1, min(count, MAX_ROWS)).round().astype(int):
        row = result.isel(
            {"time": -1, **dict(zip(dims, np.unravel_index(flat, shape), strict=True))}
        )
        values = [with_error(float(row[name]), float(row[f"{name}_se"])) for name in COLUMNS]
        rows.append([*(f"{float(row[dim]):.6g}" for dim in dims), *values])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    if dims != ["time"]:
        lines.insert(0, f"At the last time, {float(result['time'][-1]):g}:")
    if count > MAX_ROWS:
        lines.append(f"({MAX_ROWS} of {count:,} rows; `gpukmc export` gives all)")
    return "\n".join(lines)


def _span(values: Sequence[float] | np.ndarray) -> str:
    if len(values) <= 5:
        return ", ".join(f"{value:g}" for value in values)
    return f"{len(values):,} values from {values[0]:g} to {values[-1]:g}"


def study_facts(study: Study) -> dict[str, Any]:
    return {
        "model": ", ".join(f"{name}={value:g}" for name, value in study.fixed_fields.items()),
        **{f"sweep {name}": _span(values) for name, values in study.sweep.items()},
        "points": f"{study.points:,}",
        "times": _span(study.times),
        "initial": study.initial if isinstance(study.initial, str) else f"{study.initial!r:.70}",
        "replicas": f"{study.replicas:,} at each point",
    }


def facts(pairs: Mapping[str, Any]) -> str:
    width = max(map(len, pairs))
    return "\n".join(f"{name:<{width}}  {value}" for name, value in pairs.items())
