"""`gpukmc plot`."""

import argparse
import dataclasses
import os
import re
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .. import _checks, plots
from .._measures.observables import OBSERVABLES
from .._model.conditions import Conditions
from .._model.parameters import FIELDS, is_in_use
from .._model.table import Models
from .._running.costs import events_until
from .._running.trajectories import trajectories
from .._store.reader import load
from .._study import reading, steadiness
from .._study.result import DONE
from .._study.verdicts import DRIFTING
from . import tables, values
from .outputs import checked_output, writing

POINT_SCALARS = ("step_position", "step_variance")
STEADY_PROFILES = ("excess_density", "adatom_distribution")
REPLAY_EVENTS, REPLAY_TIMES, REPLAY_SITES = 2e8, 400, 10**7
FILLING_STAYS = 3
FIT_SAMPLES = 5  # fewer points would say nothing about a quadratic

Panel = Callable[..., Any]


def _sweep_panels(result: xr.Dataset, dims: list[str]) -> list[Panel]:
    draw: Panel = plots.sweep_map
    if len(dims) == 1:
        draw = partial(plots.sweep_line, arrhenius=dims == ["temperature"])
    preferred = reading.geometry(result).mapped
    names = tables.chosen_scalars(result, preferred)
    chosen: list[Panel] = [partial(draw, result, name) for name in names]
    if not reading.time_dim(result):  # a steady state
        compared = [name for name in ("adatoms", "flux_plus") if name in result]
        chosen += (partial(plots.bcf_deviation, result, name) for name in compared)
    return chosen


def _point_panels(result: xr.Dataset) -> list[Panel]:
    if not reading.time_dim(result):  # a steady state
        both = partial(plots.density, result), partial(plots.bcf_deviation, result, "density")
        return [*both] if "density" in result else []
    times = result["time"].values
    shown = times[times > 0] if times[-1] else times
    chosen: list[Panel] = []
    picks = np.linspace(0, len(shown) - 1, min(3, len(shown))).round().astype(int)
    if "density" in result:
        chosen += [partial(plots.density, result, shown[i]) for i in picks]
    has_law = {"flux_plus", "supersaturation_plus"} <= set(result) and reading.model_of(result).k
    if len(times) > 1 and has_law:
        chosen.append(partial(plots.flux, result, order=2 if len(times) >= FIT_SAMPLES else None))
    if len(times) > 1 or not chosen:
        chosen += [
            partial(plots.sweep_line, result, n)
            for n in tables.chosen_scalars(result, POINT_SCALARS)
        ]
    return chosen


def _replay(result: xr.Dataset, widths: Any) -> xr.Dataset:
    """Replica 0, to the last time or as far as some seconds allow."""
    model, conditions = reading.model_of(result), Conditions.from_attributes(result.attrs)
    end = float(result["time"].max())
    while events_until(Models.of([model]), conditions, end)[0] > REPLAY_EVENTS:
        end /= 2
    times = np.linspace(0, end, np.clip(REPLAY_SITES // (model.steps * model.N), 2, REPLAY_TIMES))
    options: Any = {
        name: result.attrs.get(name) for name in ("seed", "initial", "F_schedule", "stop_at")
    }
    widths = None if widths is None else widths.values[: model.steps]
    return trajectories(model, times, widths=widths, backend="cpu", **options)


def _filled_by(result: xr.Dataset) -> float:
    """When a train's terraces have filled, or else the last time from which a fit can start."""
    model = dataclasses.replace(reading.model_of(result), steps=1)
    factor = Conditions.from_attributes(result.attrs).schedule.first_factor
    times, stay = result["time"].values, steadiness.scales(model, factor).stay
    return float(min(FILLING_STAYS * stay / model.D, times[-1] / 4, times[-2]))


def _train_panels(result: xr.Dataset) -> list[Panel]:
    chosen: list[Panel] = []
    times, widths = result["time"].values, reading.start_widths(result)
    if times[-1] > 0:
        replayed = _replay(result, widths)
        chosen += [partial(plots.steps, replayed), partial(plots.surface, replayed)]
    if widths is not None and "terrace_width" in result and len(times) > 1:
        chosen.append(partial(plots.growth_rates, result, _filled_by(result)))
    names = ("width_distribution", "structure_factor")
    chosen += (partial(getattr(plots, name), result) for name in names if name in result)
    if "height_variance" in result and len(times) > 1:
        chosen.append(partial(plots.coarsening, result))
    return chosen


def panels(result: xr.Dataset) -> list[Panel]:
    """Choose the panels: of one point its profiles and motion, of a sweep its main scalars."""
    dims = reading.sweep_dims(result)
    of_point = _train_panels if reading.is_train(result) else _point_panels
    chosen = _sweep_panels(result, dims) if dims else of_point(result)
    if chosen and not (dims or reading.time_dim(result)):
        extra = (name for name in STEADY_PROFILES if name in result)
        chosen += (partial(plots.sweep_line, result, name) for name in extra)
    if chosen:
        return chosen
    if dims:
        raise ValueError("the store has profiles alone; choose one point with --select")
    lines = (name for name, about in OBSERVABLES.items() if name in result and len(about.dims) == 1)
    chosen += (partial(plots.sweep_line, result, name) for name in lines)
    if chosen:
        return chosen
    raise ValueError("the store has nothing that this command draws; add density to observables")


def _narrow(result: xr.Dataset, selections: list[str]) -> tuple[xr.Dataset, str]:
    """Apply --select, and keep at most two swept dimensions. Also say what was fixed."""
    swept = reading.sweep_dims(result)
    if selections and not swept:
        raise ValueError("--select chooses points of a sweep, and this store has none")
    for dim, text in values.table(
        "--select", values.assignments("--select", selections), swept
    ).items():
        wanted = _checks.real(dim, values.number(dim, text))
        result = result.isel({dim: int(np.abs(result[dim].values - wanted).argmin())})
    varied = [dim for dim in reading.sweep_dims(result) if result.sizes[dim] > 1]
    result = result.isel({dim: 0 for dim in reading.sweep_dims(result) if dim not in varied[-2:]})
    known = {name: result[name] for name in swept} | {
        n: reading.parameter(result, n) for n in FIELDS
    }
    fixed = {name: float(value.values) for name, value in known.items() if not value.ndim}
    return result, ", ".join(f"{n} = {x:g}" for n, x in fixed.items() if is_in_use(n, x))


def _default_output(store: str) -> Path:
    """Only a store's own suffix is replaced: the .04 of k0.04 is part of its name."""
    root = Path(os.path.normpath(_checks.path("store", store)))
    return root.with_name((re.sub(r"(?i)(\.zarr)?(\.zip)?$", "", root.name) or root.name) + ".png")


def main(args: argparse.Namespace) -> None:
    output = checked_output(args.output or _default_output(args.store), args.store)
    is_stream = re.fullmatch(r"/dev/(stdout|stderr|fd/\d+)", str(output))
    kind = "png" if is_stream else output.suffix[1:].lower()
    _checks.one_of(
        "file type", kind, sorted(FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"})
    )
    result, title = _narrow(load(args.store), args.select)
    if not result[DONE].any() and DRIFTING in result and result[DRIFTING].all():
        raise ValueError(f"there is no steady state at {title}, so nothing was run there")
    if not result[DONE].any():
        raise ValueError(f"{args.store} has no replicas here yet; `gpukmc info` shows its progress")
    chosen = panels(result)
    columns = len(chosen) if len(chosen) <= 3 else -(-len(chosen) // 2)
    rows = -(-len(chosen) // columns)
    figure = Figure(figsize=(4.8 * columns, 3.7 * rows), layout="constrained")
    for i, draw in enumerate(chosen):
        draw(ax=figure.add_subplot(rows, columns, i + 1))
    figure.suptitle(title, fontsize="medium", wrap=True)
    with writing(output) as file:
        figure.savefig(file, format=kind, dpi=130)
    print(f"Plot: {output}", file=sys.stderr if is_stream else sys.stdout)
