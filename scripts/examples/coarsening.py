#!/usr/bin/env python3
"""How bunches grow under an inverse barrier, on rings of three sizes."""

import dataclasses

import _driver as driver
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import gpukmc
from gpukmc import plots

COARSENING = gpukmc.Model(10, 0.02, 1e-3, phi_plus=0.03, steps=64, repulsion=10)
REPLICAS = {32: 64, 64: 64, 256: 32}  # for each number of steps


def exponent(result: xr.Dataset, first: int, last: int) -> str:
    """Of a bunch's size, sqrt(12 height_variance), between two samples.

    They are taken as independent, which can only overstate the error.
    """
    ends = result.isel(time=[first, last])
    span = 2 * np.diff(np.log(ends["time"]))[0]
    slope = np.diff(np.log(ends["height_variance"]))[0] / span
    error = np.hypot(*(ends["height_variance_se"] / ends["height_variance"]).values) / span
    return f"{slope:.3f} +- {error:.3f}"


def main() -> None:
    args = driver.study_parser(__doc__, "coarsening").parse_args()
    times = np.round(np.geomspace(1e3, 1e6, 13)) * args.scale
    figure = Figure(figsize=(9.5, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    print("steps; height_variance at the end; exponent over two decades, and over the last")
    for colour, (steps, replicas) in enumerate(REPLICAS.items()):
        result = gpukmc.simulate(
            dataclasses.replace(COARSENING, steps=steps),
            times,
            replicas,
            seed=1,
            store=args.stores / f"steps-{steps}.zarr",
            backend=args.backend,
        )
        last = result.isel(time=-1)
        height = f"{float(last['height_variance']):.3g} +- {float(last['height_variance_se']):.2g}"
        print(steps, height, exponent(result, -9, -1), exponent(result, -5, -1), sep="; ")
        plots.coarsening(result, ax=left, color=f"C{colour}", label=f"{steps} steps")
    for power, name, style in ((1 / 3, "1/3", ":"), (1 / 2, "1/2", "--")):
        line = float(last["height_variance"]) * (times[4:] / times[-1]) ** (2 * power)
        left.plot(times[4:], line, style, color="grey", label=f"size as $t^{{{name}}}$")
    left.legend(fontsize="small")
    plots.structure_factor(result, ax=right).set_title("256 steps", fontsize="medium")
    driver.save(figure, args.output)


if __name__ == "__main__":
    driver.run(main)
