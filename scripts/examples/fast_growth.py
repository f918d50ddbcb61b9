#!/usr/bin/env python3
"""Where quasi-static BCF fails: the spectrum of a train in fast growth, with slow attachment."""

import _driver as driver
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import gpukmc
from gpukmc import analysis, plots, theory

TRAIN = gpukmc.Model(40, 0.002, 0.004, phi_plus=0.05, phi_minus=0.05, steps=16)
REPLICAS = {1: 4000, 2: 6000, 3: 6000, 4: 3000, 6: 2000, 8: 2000}  # for each mode
END = 2e4


def main() -> None:
    args = driver.study_parser(__doc__, "fast_growth").parse_args()
    found = []
    for mode, replicas in REPLICAS.items():
        result = gpukmc.simulate(
            TRAIN,
            np.linspace(0, END, 21),
            max(200, round(replicas * args.scale)),
            widths=gpukmc.Waves({mode: 8}),
            observables="terrace_width",
            seed=1,
            store=args.stores / f"mode-{mode}.zarr",
            backend=args.backend,
        )
        found.append(analysis.growth_rates(result, start=END / 4).sel(mode=[mode]))
    rates = xr.concat(found, "mode")
    table = rates[["growth_rate", "growth_rate_se"]].assign(
        bcf=theory.growth_rates(TRAIN)["growth_rate"],
        quasi_static=theory.growth_rates(TRAIN, quasi_static=True)["growth_rate"],
    )
    print((table.to_dataframe() * 1e6).round(2), "in units of 1e-6 D")

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    plots.growth_rates(rates, ax=figure.subplots()).set_ylabel("growth rate / D")
    driver.save(figure, args.output)


if __name__ == "__main__":
    driver.run(main)
