#!/usr/bin/env python3
"""Where steady states depart from BCF, over k, epsilon and N, and which criterion foretells it."""

import warnings

import _driver as driver
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import gpukmc
from gpukmc import analysis, theory

SWEEP: dict[str, list] = {
    "N": [20, 70, 250],
    "k": [1e-6, 1e-4, 1e-3, 1e-2],
    "F": [1e-6, 1e-5, 1e-4, 1e-3, 1e-2],
}


def main() -> None:
    args = driver.study_parser(__doc__, "bcf_departure").parse_args()
    found = []
    for N in SWEEP["N"]:
        with warnings.catch_warnings(action="ignore", category=gpukmc.AccuracyWarning):
            result = gpukmc.steady(
                gpukmc.Model(N, 0),
                max(32, round(args.scale * 4e8 / N**2)),
                precision={"adatoms": 3e-5 / args.scale * N / 20},
                sweep={name: SWEEP[name] for name in ("k", "F")},
                observables="adatoms",
                estimator="balanced",
                seed=1,
                store=args.stores / f"N-{N}.zarr",
                backend=args.backend,
            )
        plain, crowded = (analysis.bcf_deviation(result, crowding) for crowding in (False, True))
        columns = {
            "departure": plain.adatoms,
            "error": plain.adatoms_se,
            "crowded": crowded.adatoms,
        }
        found.append(xr.Dataset(columns).reset_coords(drop=True).expand_dims(N=[N]))
    table = xr.concat(found, "N").to_dataframe().reset_index()
    models = [gpukmc.Model(*point) for point in table[["N", "k", "F"]].itertuples(index=False)]
    table["paper"] = [theory.bcf_parameter(model) for model in models]
    # The density at which a deposited adatom finds itself: 4 / 5 of the parabola's peak.
    deposited = table.F * table.N / 12
    table["meetings"] = deposited * (2 * table.k + 1.2 * deposited) / (table.k + deposited)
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
