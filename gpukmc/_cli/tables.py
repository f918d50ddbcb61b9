"""Short tables for the terminal."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._measures.intervals import SAMPLINGS
from .._measures.labels import BOUNDS
from .._measures.observables import OBSERVABLES, available
from .._model.parameters import EXTENSIONS, FIELDS, OF_TRAINS
from .._study import reading
from .._study.result import DONE
from .._study.study import Study
from .._study.verdicts import FLAGS

COLUMNS = ("adatoms", "supersaturation_plus", "flux_plus", "step_position", "step_velocity")
TRAIN_COLUMNS = ("height_variance", "width_variance", "widest_terrace", "adatoms")
MAX_ROWS = 8


def is_in_use(name: str, value: float) -> bool:
    """Whether a field is worth showing."""
    return value != (dict.fromkeys(EXTENSIONS, 0) | OF_TRAINS).get(name)


def with_error(value: float, error: float) -> str:
    """The value to the second digit of its error."""
    if not math.isfinite(value):
        return "-"
    if not 0 < error < math.inf:
        return f"{value:.6g}"
    if not value:
        return f"0 +- {error:.2g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:.{min(max(digits, 1), 15)}g} +- {error:.2g}"


def chosen_scalars(result: xr.Dataset, preferred: Sequence[str], most: int = 0) -> list[str]:
    """As many as are preferred: those with a precision, those of options in use, then the usual."""
    scalars = [
        name for name, about in OBSERVABLES.items() if name in result.data_vars and not about.dims
    ]
    special = [name for name in scalars if OBSERVABLES[name].needs]
    ranked = [
        *json.loads(result.attrs.get("precision", "{}")),
        *special[::-1],
        *preferred,
        *scalars,
    ]
    return [name for name in dict.fromkeys(ranked) if name in scalars][: most or len(preferred)]


def results(result: xr.Dataset) -> str:
    """A few times of one point, or the last time of a few points."""
    swept, time_dim = reading.sweep_dims(result), reading.time_dim(result)
    columns = TRAIN_COLUMNS if reading.is_train(result) else COLUMNS
    dims, names = swept or [str(time_dim)] * bool(time_dim), chosen_scalars(result, columns, 4)
    shape, keys = [result.sizes[dim] for dim in dims], swept or ["time"] * bool(time_dim)
    count, verdicts = math.prod(shape), [name for name in FLAGS if name in result]
    by_point = [DONE, *verdicts] * bool(verdicts)
    rows = [[*keys, *names, *by_point]]
    for flat in np.linspace(0, count - 1, min(count, MAX_ROWS)).round().astype(int):
        place = dict(zip(dims, np.unravel_index(flat, shape), strict=True))
        row = result.isel({time_dim: -1, **place}, missing_dims="ignore")
        values = [with_error(float(row[name]), float(row[f"{name}_se"])) for name in names]
        flags = [str(row[name].values) for name in by_point]
        rows.append([*(f"{float(row[key]):.6g}" for key in keys), *values, *flags])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    if not time_dim:
        lines.insert(0, "In the steady state:")
    elif swept:
        last = f", {float(result['time'][-1]):g}" if time_dim == "time" else ""
        lead = "Over the interval up to" if BOUNDS in result.coords else "At"
        lines.insert(0, f"{lead} the last time{last}:")
    elif BOUNDS in result.coords:
        lines.insert(0, "Over the interval up to each time:")
    if count > MAX_ROWS:
        lines.append(f"({MAX_ROWS} of {count:,} rows; `gpukmc export` gives all)")
    return "\n".join(lines)


def _span(values: Sequence[float] | np.ndarray) -> str:
    if len(values) <= 5:
        return ", ".join(f"{value:g}" for value in values)
    return f"{len(values):,} values from {values[0]:g} to {values[-1]:g}"


def study_facts(study: Study) -> dict[str, Any]:
    conditions, fixed = study.recipe.conditions, study.fixed_fields
    shown = {name: value for name, value in fixed.items() if is_in_use(name, value)}
    varying = [name for name in FIELDS if name not in fixed and name not in study.grid.axes]
    times = _span(study.times.reshape(-1, study.samples)[0])
    switches, initial = len(conditions.schedule.begins) - 1, conditions.initial
    found = {
        "model": ", ".join(f"{name}={value:g}" for name, value in shown.items()),
        **{f"sweep {name}": _span(values) for name, values in study.grid.axes.items()},
        "varying": ", ".join(varying),
        "points": f"{study.points:,}",
        "times": times + " at the first point; each has its own" * study.own_times,
        "steady": f"the last interval is the window; stretch {study.steady:g}" * bool(study.steady),
        "sampling": SAMPLINGS[study.recipe.interval],
        "initial": initial if isinstance(initial, str) else f"{initial!r:.70}",
        "widths": "" if study.widths is None else _span(study.part([0]).widths_of(0)),
        "F_schedule": ""
        if conditions.schedule.is_steady
        else f"{switches:,} switches, factors up to {conditions.schedule.factors.max():g}",
        "stop_at": conditions.stop_at,
        "observables": ", ".join(study.recipe.observables)
        * (
            study.recipe.observables
            != available(study.models, conditions.stop_at, study.recipe.interval)
        ),
        "precision": ", ".join(f"{name}={x:g}" for name, x in (study.precision or {}).items()),
        "replicas": f"{'at most ' * bool(study.precision)}{study.replicas:,} at each point"
        + f", and at least {min(study.min_replicas, study.replicas):,}" * bool(study.precision),
    }
    return {name: fact for name, fact in found.items() if fact}


def facts(pairs: Mapping[str, Any]) -> str:
    width = max(map(len, pairs))
    return "\n".join(f"{name:<{width}}  {value}" for name, value in pairs.items())
