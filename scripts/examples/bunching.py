#!/usr/bin/env python3
"""The README's figure: steps that bunch under an inverse barrier, and how fast, beside BCF."""

import dataclasses

import _driver as driver
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import gpukmc
from gpukmc import analysis, plots

TRAIN = gpukmc.Model(N=40, k=1e-3, F=1e-3, phi_plus=0.02, steps=32)


def main() -> None:
    args = driver.study_parser(__doc__, "bunching").parse_args()
    figure = Figure(figsize=(9.5, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    times = np.linspace(0, 5e5 * args.scale, 500)
    plots.steps(gpukmc.trajectories(TRAIN, times, seed=1, backend=args.backend), ax=left)
    left.set_title("one replica of 32 steps")

    found = []
    for mode in (1, 2, 3, 4):
        result = gpukmc.simulate(
            dataclasses.replace(TRAIN, steps=8),
            np.linspace(0, 1.2e4, 13),
            max(200, round(2e4 * args.scale)),
            widths=gpukmc.Waves({mode: 8}),
            observables="terrace_width",
            seed=1,
            store=args.stores / f"mode-{mode}.zarr",
            backend=args.backend,
        )
        found.append(analysis.growth_rates(result, start=4e3).sel(mode=[mode]))
    plots.growth_rates(xr.concat(found, "mode"), ax=right)
    right.set_title("how fast a wave in the widths grows")
    driver.save(figure, args.output)


if __name__ == "__main__":
    driver.run(main)
