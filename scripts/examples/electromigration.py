#!/usr/bin/env python3
"""Where a sublimating train bunches, over the drift and the steps' permeability."""

import dataclasses

import _driver as driver
import numpy as np
from matplotlib.figure import Figure

import gpukmc
from gpukmc import analysis, plots, theory

TRAIN = gpukmc.Model(12, 0.05, phi_plus=0.05, phi_minus=0.05, desorption=0.004, steps=8)
SWEEP = {
    "permeability": np.geomspace(0.003, 3, 7).round(4),
    "drift": np.array([-0.09, -0.03, 0.03, 0.09]),
}
MODE, END = 2, 1200


def bcf_rate(permeability: float, drift: float) -> float:
    model = dataclasses.replace(TRAIN, permeability=permeability, drift=drift)
    return float(theory.growth_rates(model)["growth_rate"].sel(mode=MODE))


def main() -> None:
    args = driver.study_parser(__doc__, "electromigration").parse_args()
    result = gpukmc.simulate(
        TRAIN,
        np.linspace(0, END, 13),
        max(200, round(5e4 * args.scale)),
        widths=gpukmc.Waves({MODE: 3}),
        sweep=SWEEP,
        observables="terrace_width",
        seed=1,
        store=args.stores / "map.zarr",
        backend=args.backend,
    )
    rates = analysis.growth_rates(result, start=END / 4).sel(mode=MODE)
    table = rates[["growth_rate", "growth_rate_se"]].to_dataframe().drop(columns="mode")
    table["bcf"] = [bcf_rate(*point) for point in table.index]
    print((table * 1e6).round(1).to_string(), "in units of 1e-6 D")

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    ax = plots.sweep_map(rates, "growth_rate", ax=figure.subplots())
    bunching = table[table["growth_rate"] > 2 * table["growth_rate_se"]].reset_index()
    ax.plot(bunching["permeability"], bunching["drift"], "k+", label="bunches, by over two errors")
    across, along = np.geomspace(*ax.get_xlim(), 40), np.linspace(*ax.get_ylim(), 24)
    ax.contour(across, along, [[bcf_rate(p, b) for p in across] for b in along], [0], colors="k")
    ax.plot([], [], "k", label="BCF's boundary")
    ax.set_ylabel("drift; above 0 is down the steps")
    figure.legend(fontsize="small", loc="outside upper center", ncols=2)
    driver.save(figure, args.output)


if __name__ == "__main__":
    driver.run(main)
