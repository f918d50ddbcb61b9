#!/usr/bin/env python3
"""Where a sublimating train bunches, over the drift and the steps' permeability."""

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
    table["bcf"] = theory.growth_rates(TRAIN, sweep=SWEEP)["growth_rate"].sel(mode=MODE).to_series()
    print((table * 1e6).round(1).to_string(), "in units of 1e-6 D")

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    ax = plots.stability_map(rates, ax=figure.subplots())
    ax.set_ylabel("drift; above 0 is down the steps")
    ax.get_legend().remove()  # type: ignore[union-attr]
    figure.legend(fontsize="small", loc="outside upper center", ncols=2)
    driver.save(figure, args.output)


if __name__ == "__main__":
    driver.run(main)
