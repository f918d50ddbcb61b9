#!/usr/bin/env python3
"""Where steady states depart from BCF, over k, epsilon and N, and which criterion foretells it."""

import argparse
import itertools
import warnings
from typing import Any

import _driver as driver
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import gpukmc
from gpukmc import analysis, theory

SIZES, KS, EPSILONS = [20, 70, 250], [1e-6, 1e-4, 1e-3, 1e-2], [1e-6, 1e-5, 1e-4, 1e-3, 1e-2]
EVENTS = 5e8  # the most at each point


def meetings(model: gpukmc.Model) -> float:
    """The share of adatoms that crowding adds to BCF's parabola, at first order."""
    deposited = model.epsilon * model.N / 12  # the mean density beyond equilibrium
    return deposited * (2 * model.k + 1.2 * deposited) / (model.k + deposited)


def measure(model: gpukmc.Model, args: argparse.Namespace) -> dict[str, float]:
    options: Any = {"observables": "adatoms", "estimator": "balanced", "seed": 1, "progress": False}
    options |= {"backend": args.backend}
    events = float(gpukmc.steady(model, 32, **options).events)
    with warnings.catch_warnings(action="ignore", category=gpukmc.AccuracyWarning):
        result = gpukmc.steady(
            model,
            max(32, round(args.scale * EVENTS / events)),
            precision={"adatoms": meetings(model) / 50},
            store=args.stores / f"{model.N}-{model.k:g}-{model.F:g}.zarr",
            **options,
        )
    plain, crowded = (analysis.bcf_deviation(result, crowding) for crowding in (False, True))
    return {
        **{name: getattr(model, name) for name in ("N", "k", "F")},
        "departure": float(plain.adatoms),
        "error": float(plain.adatoms_se),
        "crowded": float(crowded.adatoms),
        "paper": theory.bcf_parameter(model),
        "meetings": meetings(model),
    }


def main() -> None:
    args = driver.study_parser(__doc__, "bcf_departure").parse_args()
    points = itertools.product(SIZES if args.scale >= 0.1 else SIZES[:1], KS, EPSILONS)
    table = pd.DataFrame([measure(gpukmc.Model(*point), args) for point in points])
    print(table.to_string(float_format="%.2g"))

    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    labels = {
        "paper": r"the paper's $k + \epsilon / 2$",
        "meetings": r"$d\,(2 k + 1.2\,d) / (k + d)$, with $d = \epsilon N / 12$",
    }
    seen = table[table.departure > 3 * table.error]
    for ax, (name, label) in zip(figure.subplots(1, 2, sharey=True), labels.items(), strict=True):
        ratios = seen.departure / seen[name]
        print(
            f"departure over {name}: {ratios.min():.2g} to {ratios.max():.2g}, {len(seen)} points"
        )
        for N, part in seen.groupby("N"):
            ax.errorbar(part[name], part.departure, part.error, fmt="o", ms=4, label=f"N = {N}")
        line = np.array([seen.departure.min(), seen.departure.max()])
        ax.plot(line, line, ":", color="grey", label="equal")
        ax.set(xscale="log", yscale="log", xlabel=label)
    figure.axes[0].set_ylabel("adatoms / BCF - 1")
    figure.axes[0].legend(fontsize="small")
    driver.save(figure, args.output)


if __name__ == "__main__":
    driver.run(main)
