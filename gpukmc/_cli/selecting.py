"""Choosing points of a store with --select, and replaying a replica of one."""

from typing import Any

import numpy as np
import xarray as xr

from .. import _checks
from .._model.conditions import Conditions
from .._model.parameters import one_terrace, with_origin
from .._running.trajectories import replay
from .._study import reading, steadiness
from .._study.checking import make_study
from . import values

FILLING_STAYS = 3


def selected(result: xr.Dataset, selections: list[str]) -> xr.Dataset:
    """Fix swept parameters at the values nearest to those of --select."""
    swept = reading.sweep_dims(result)
    if selections and not swept:
        raise ValueError("--select chooses points of a sweep, and this store has none")
    given = values.table("--select", values.assignments("--select", selections), swept)
    for dim, text in given.items():
        wanted = _checks.real(dim, values.number(dim, text))
        result = result.isel({dim: int(np.abs(result[dim].values - wanted).argmin())})
    return result


def replayed(
    point: xr.Dataset, number: int, times: np.ndarray, seconds: float = np.inf
) -> xr.Dataset:
    """One replica of a result at one point, at those of the times that it passes so soon."""
    model, widths = with_origin(reading.model_of(point), reading.origin(point)), None
    if reading.is_train(point) and (start := reading.start_widths(point)) is not None:
        widths = start.values[: model.steps]
    options: Any = {
        name: point.attrs.get(name) for name in ("seed", "initial", "F_schedule", "stop_at")
    }
    study = make_study(model, times, 1, widths=widths, observables="step_position", **options)
    return replay(study, [number], "cpu", 1, None, seconds)


def filled_by(result: xr.Dataset) -> Any:
    """A function of a point's model: when its terraces have filled, if a fit can start so late."""
    factor = Conditions.from_attributes(result.attrs).schedule.first_factor
    times, fields = result["time"].variable, reading.parameter(result, "D")
    scaled = (times * fields).transpose(..., reading.time_dim(result)).values
    latest = np.minimum(scaled[..., -1] / 4, scaled[..., -min(2, scaled.shape[-1])]).min() * (
        1 - 1e-13
    )
    return lambda m: (
        min(FILLING_STAYS * steadiness.scales(one_terrace(m), factor).stay, latest) / m.D
    )
