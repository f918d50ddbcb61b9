#!/usr/bin/env python3
"""How steps of two kinds pair up, from sublimation to growth, by atoms and by step flow."""

import dataclasses

import _driver as driver
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import gpukmc
from gpukmc import theory

# Even steps take adatoms faster from both sides. The terraces above them are the odd ones.
TRAIN = gpukmc.Model(
    20,
    0.01,
    0,
    1,
    0.05,
    0.05,
    desorption=1.6e-3,
    steps=4,
    repulsion=1000,
    odd_plus=0.3,
    odd_minus=0.3,
)
RATES, END = np.arange(9) / 1e4, 3e5
ONE_SLOW_SIDE = gpukmc.Model(40, 1e-4, 2e-4, phi_minus=0.01, steps=4, odd_plus=0.03)


def main() -> None:
    args = driver.study_parser(__doc__, "pairing").parse_args()
    replicas = max(16, round(512 * args.scale))
    options = {
        "seed": 1,
        "backend": args.backend,
        "observables": ["odd_fraction", "step_position", "pile_up"],
    }
    atoms = gpukmc.simulate(
        TRAIN,
        [END / 2, END],
        replicas,
        sweep={"F": RATES},
        store=args.stores / "sweep.zarr",
        **options,
    )
    flows = [theory.step_flow(dataclasses.replace(TRAIN, F=F), [END / 2, END]) for F in RATES]
    per_move = 1e6 / (TRAIN.N * END / 2)  # in 1e-6 monolayers per 1/D
    table = pd.DataFrame(
        {
            "growth": atoms.step_position.diff("time").squeeze() * per_move,
            "halfway": atoms.odd_fraction[:, 0],
            "odd_fraction": atoms.odd_fraction[:, -1],
            "error": atoms.odd_fraction_se[:, -1],
            "flow_growth": [
                float(one.step_position.diff("time").mean()) * per_move for one in flows
            ],
            "step_flow": [float(one.odd_fraction[-1]) for one in flows],
        },
        index=pd.Index(RATES, name="F"),
    )
    print(table.round(4).to_string())

    store = args.stores / "one-slow-side.zarr"
    other = gpukmc.simulate(ONE_SLOW_SIDE, 2.4e6, replicas // 4, store=store, **options).squeeze()
    flow = theory.step_flow(ONE_SLOW_SIDE, 2.4e6).squeeze()
    print(
        f"one slow side, no repulsion: {other.odd_fraction:.3f} +- {other.odd_fraction_se:.3f} by "
        f"atoms, {flow.odd_fraction:.4f} by step flow"
    )

    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    ax = figure.subplots()
    ax.axhline(0.5, color="grey", lw=0.6)
    ax.axvline(0, color="grey", lw=0.6)
    ax.plot(table.flow_growth, table.step_flow, color=driver.BCF, label="step flow")
    ax.errorbar(
        table.growth, table.odd_fraction, table.error, fmt="o", color=driver.ATOMS, label="KRSOS"
    )
    ax.set(
        xlabel="growth rate [$10^{-6}$ D monolayers]",
        ylabel="share of the terraces above the fast steps",
    )
    ax.legend()
    driver.save(figure, args.output)


if __name__ == "__main__":
    driver.run(main)
