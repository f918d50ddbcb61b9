#!/usr/bin/env python3
"""How a terrace relaxes after the shutter closes, beside BCF."""

from typing import Any

import _driver as driver
import numpy as np
from matplotlib.figure import Figure

import gpukmc
from gpukmc import plots, theory

MODEL, CLOSES = gpukmc.Model(N=50, k=0.0025, F=0.02), 1500
TIMES = np.arange(1, 37) * 75.0


def main() -> None:
    parser = driver.figure_parser(__doc__, "shutter.png")
    parser.add_argument("--scale", type=float, default=1, help="multiply the ensemble's size")
    args = parser.parse_args()
    options: Any = {"sampling": "interval", "F_schedule": [(CLOSES, 0)]}
    result = gpukmc.simulate(
        MODEL, TIMES, round(1e5 * args.scale), seed=1, backend=args.backend, **options
    )
    theories = {
        "BCF": (theory.bcf(MODEL, TIMES, **options), "-", driver.BCF),
        "BCF with crowding": (theory.bcf(MODEL, TIMES, crowding=True, **options), "--", driver.BCF),
    }
    figure = Figure(figsize=(12.6, 3.5), layout="constrained")
    *axes, gap = figure.subplots(1, 3)
    middles = result["time_bounds"].mean("bounds")
    for ax, name in zip(axes, ("adatoms", "flux_plus"), strict=True):
        plots.sweep_line(result, name, ax=ax).containers[0].set_label("KRSOS")
    for label, (curve, line, colour) in theories.items():
        for ax, name in zip(axes, ("adatoms", "flux_plus"), strict=True):
            ax.plot(middles, curve[name], line, color=colour, label=label, zorder=3)
        off = 100 * (curve["adatoms"] / result["adatoms"] - 1)
        error = 100 * result["adatoms_se"] / result["adatoms"]
        gap.errorbar(middles, off, error, fmt=line, color=colour)
        print(f"{label}: adatoms are off by {float(off.min()):.1f}% to {float(off.max()):.1f}%")
    gap.set(xlabel=axes[0].get_xlabel(), ylabel="adatoms: theory less KRSOS [%]")
    for ax in (*axes, gap):
        ax.axvspan(CLOSES, TIMES[-1], color="0.92", zorder=0, label="shutter closed")
    axes[0].set_ylim(0, 6.5)
    axes[0].legend(fontsize="small", loc="upper right")
    driver.save(figure, args.output)


if __name__ == "__main__":
    driver.run(main)
