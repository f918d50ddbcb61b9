#!/usr/bin/env python3
"""Map how far the flux is from BCF's linear law over k and epsilon, at N = 50 and phi = 1.

The deviation is |J - J_linear| / |J|, each summed over the curve that an empty start traces up to
Dt = 600. A second, longer run finds where growth runs away. Both resume.
"""

import warnings
from pathlib import Path

import _driver as driver
import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import gpukmc
from gpukmc import plots, theory

MODEL = gpukmc.Model(N=50, k=0.01)
GRID = {
    "k": [0.001, 0.002, 0.004, 0.008, 0.016, 0.032, 0.064, 0.128, 0.256],
    "F": [0.0005, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032, 0.064, 0.128],
}
DILUTE = {name: values[:4] for name, values in GRID.items()}  # weak signals, but cheap replicas
CURVE_TIMES = [0.1, 0.3, 1, 3, 10, 30, 60, 100, 150, 200, 300, 400, 500, 600]
LATE_TIMES = [10_000, 12_500, 15_000, 17_500, 20_000]


def deviation(curves: xr.Dataset) -> xr.Dataset:
    """J - J_linear is -D phi a f. Summing before taking the size keeps noise from adding to it."""
    sign, size = np.sign(curves.flux_plus), abs(curves.flux_plus).sum("time")
    value = abs((sign * curves.flux_correction_plus).sum("time")) / size
    error = np.sqrt((curves.flux_correction_plus_se**2).sum("time")) / size  # as if uncorrelated
    label = {"long_name": "deviation from the linear law", "units": "1"}
    return xr.Dataset({"deviation": value.assign_attrs(label), "deviation_se": error})


def draw(found: xr.Dataset, path: Path) -> None:
    figure = Figure(figsize=(7, 5.6), layout="constrained")
    ax = plots.sweep_map(found, "deviation", ax=figure.add_subplot(), norm=LogNorm(1e-3, 1, True))
    ax.set_title("N = 50; the scale stops at 0.1% and 100%")
    k, F = xr.broadcast(found.k, found.F)
    for mask, marker, label in (
        (found.runs_away, "X", "runs away by Dt = 20,000"),
        (found.deviation < 2 * found.deviation_se, "o", "within two errors of 0"),
    ):
        where = mask.values
        ax.scatter(
            k.values[where], F.values[where], 45, "w", marker=marker, edgecolors="k", label=label
        )
    limits = ax.axis()
    line = np.linspace(0, theory.BCF_LIMIT, 1000)[1:]
    phi = MODEL.phi_plus + MODEL.phi_minus
    criterion = r"$k + \epsilon / (\phi_+ + \phi_-) = 0.01$"
    ax.plot(line, phi * (theory.BCF_LIMIT - line) + 1e-9, color="#D55E00", lw=3, label=criterion)
    ax.axis(limits)
    ax.set_ylabel(r"$\epsilon$")
    figure.legend(loc="outside lower center", ncols=3, fontsize="small")
    driver.save(figure, path)


def main() -> None:
    parser = driver.parser(__doc__)
    parser.add_argument("--replicas", type=float, default=1e5, help="for each curve")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/bcf-map"))
    args = parser.parse_args()

    def run(name: str, times: list, replicas: float, grid: dict = GRID) -> xr.Dataset:
        store = args.output / f"{name}.zarr"
        return gpukmc.simulate(
            MODEL, times, replicas, seed=1, sweep=grid, store=store, backend=args.backend
        )

    found = deviation(run("curves", CURVE_TIMES, args.replicas))
    corner = deviation(run("dilute", CURVE_TIMES, 30 * args.replicas, DILUTE))
    for name in found:
        found[name].loc[DILUTE] = corner[name]
    late = run("late", LATE_TIMES, max(2, args.replicas // 200))
    with warnings.catch_warnings(action="ignore", category=gpukmc.SteadyStateWarning):
        found["runs_away"] = gpukmc.analysis.time_average(late).drifting
    found.to_dataframe().to_csv(args.output / "bcf_map.csv")
    draw(found, args.output / "bcf_map.png")


if __name__ == "__main__":
    driver.run(main)
