"""`gpukmc plot`."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .. import _checks, plots
from .._model.parameters import FIELDS
from .._store.reader import load
from .._study import result as _result
from . import values
from .outputs import replacing

SWEEP_SCALARS = ("adatoms", "flux_correction_plus", "pile_up", "step_velocity")
FIT_SAMPLES = 5  # fewer points would say nothing about a quadratic


def panels(result: xr.Dataset) -> list[Callable[..., Any]]:
    """One point: profiles, flux and the step. A sweep: lines or maps of the main scalars."""
    if dims := _result.sweep_dims(result):
        draw = plots.sweep_line if len(dims) == 1 else plots.sweep_map
        return [partial(draw, result, name) for name in SWEEP_SCALARS]
    times = result["time"].values
    shown = times[times > 0] if times[-1] else times
    picks = np.linspace(0, len(shown) - 1, min(3, len(shown))).round().astype(int)
    chosen: list[Callable[..., Any]] = [partial(plots.density, result, shown[i]) for i in picks]
    if len(times) > 1:
        if _result.parameter(result, "k"):
            chosen.append(
                partial(plots.flux, result, order=2 if len(times) >= FIT_SAMPLES else None)
            )
        chosen += [partial(plots.step_position, result), partial(plots.step_variance, result)]
    return chosen


def _narrow(result: xr.Dataset, selections: list[str]) -> tuple[xr.Dataset, str]:
    """Apply --select, and keep at most two swept dimensions. Also say what was fixed."""
    swept = _result.sweep_dims(result)
    if selections and not swept:
        raise ValueError("--select chooses points of a sweep, and this store has none")
    chosen = values.table(
        "--select", dict(values.assignment("--select", s) for s in selections), swept
    )
    for dim, text in chosen.items():
        wanted = _checks.real(dim, values.number(dim, text))
        result = result.isel({dim: int(np.abs(result[dim].values - wanted).argmin())})
    varied = [dim for dim in _result.sweep_dims(result) if result.sizes[dim] > 1]
    result = result.isel({dim: 0 for dim in _result.sweep_dims(result) if dim not in varied[-2:]})
    fixed = [name for name in FIELDS if name not in result.dims]
    return result, ", ".join(
        f"{name} = {float(_result.parameter(result, name)):g}" for name in fixed
    )


def main(args: argparse.Namespace) -> None:
    result, title = _narrow(load(args.store), args.select)
    output = Path(args.output or Path(args.store).expanduser().resolve().with_suffix(".png"))
    _checks.one_of(
        "file type", output.suffix[1:].lower(), FigureCanvasBase.get_supported_filetypes()
    )
    if not result[_result.DONE].any():
        raise ValueError(f"{args.store} has no replicas here yet; `gpukmc info` shows its progress")
    chosen = panels(result)
    columns = len(chosen) if len(chosen) <= 3 else -(-len(chosen) // 2)
    rows = -(-len(chosen) // columns)
    figure = Figure(figsize=(4.8 * columns, 3.7 * rows), layout="constrained")
    for i, draw in enumerate(chosen):
        draw(ax=figure.add_subplot(rows, columns, i + 1))
    figure.suptitle(title, fontsize="medium", wrap=True)
    with replacing(output, args.store) as path:
        figure.savefig(path, dpi=130)
    print(f"Plot: {output}")
