#!/usr/bin/env python3
"""A study to copy: the steady step flux of a real material at three temperatures, to 1%.

scripts/studies/temperature.toml is the same study for `gpukmc run`.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpukmc


def terrace(temperature: float) -> gpukmc.Model:
    """F is a monolayer a second."""
    return gpukmc.Model.from_arrhenius(200, temperature=temperature, E_hop=0.5, E_bond=0.35, F=200)


result = gpukmc.simulate(
    terrace,
    times=lambda model: np.array([1e5, 1e6]) / model.D,  # the first interval lets the terrace fill
    replicas=1e8,
    sweep={"temperature": [400, 450, 500]},
    sampling="interval",
    precision={"flux_plus": 0.01},
    observables=["flux_plus", "adatoms"],
    seed=1,
)
steady = result.isel(sample=-1).reset_coords(drop=True)
print(steady[["flux_plus", "flux_plus_se", "adatoms", "replicas_done"]].to_dataframe())

figure = Figure(figsize=(8, 2.8), layout="constrained")
left, right = figure.subplots(1, 2)
gpukmc.plots.sweep_line(result, "flux_plus", ax=left).set_title("")
left.axhline(-100, color="grey", linestyle=":", label="half of the deposits, -F/2")
left.legend(fontsize="small")
gpukmc.plots.sweep_line(result, "adatoms", ax=right, arrhenius=True).set_title("")
Path("results").mkdir(exist_ok=True)
figure.savefig("results/temperature.png", dpi=100)
print("wrote results/temperature.png")
