#!/usr/bin/env python3
"""The laws by which bunches grow under an inverse barrier, with a stable train as the control."""

import dataclasses

import _driver as driver
import numpy as np
from matplotlib.figure import Figure

import gpukmc
from gpukmc import analysis, plots

# So dilute that no pile forms, and repulsive enough that no steps touch.
TRAIN = gpukmc.Model(20, 1e-4, 1e-5, phi_plus=0.03, steps=64, repulsion=300)
CONTROL = dataclasses.replace(TRAIN, phi_plus=1, phi_minus=0.03)
MONOLAYER = TRAIN.N / TRAIN.F  # the time in which one is deposited
LAST, REPLICAS = 150, 32


def main() -> None:
    args = driver.study_parser(__doc__, "coarsening").parse_args()
    times = np.round(np.geomspace(LAST / 1000, LAST, 19) * MONOLAYER * args.scale)
    bunching, control = (
        gpukmc.simulate(
            model, times, REPLICAS, seed=1, store=args.stores / name, backend=args.backend
        )
        for model, name in ((TRAIN, "bunching.zarr"), (CONTROL, "control.zarr"))
    )
    last = bunching.isel(time=-1)
    for name in ("bunch_size", "narrowest_terrace", "pile_up", "adatoms"):
        value = f"{last[name]:.3g} +- {last[f'{name}_se']:.2g}"
        print(f"{name} at the end: {value}; the control has {control[name][-1]:.3g}")
    print(f"share of terraces of 2 sites: {last.width_distribution[0]:.2g}")
    for name, against, published in (
        ("bunch_size", "time", "1/3"),
        ("bunch_width", "bunch_size", "1/3"),
        ("narrowest_terrace", "bunch_size", "-2/3"),
    ):
        law = analysis.power_law(bunching, name, start=times[-7], against=against)
        exponent = f"{law.exponent:.3f} +- {law.exponent_se:.3f}"
        print(f"{name} against {against}: exponent {exponent}; published {published}")

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    sizes, widths, narrowest = figure.subplots(1, 3)
    plots.coarsening(bunching, "bunch_size", ax=sizes, label="inverse barrier")
    plots.coarsening(control, "bunch_size", ax=sizes, color="black", label="normal barrier")
    line = float(last.bunch_size) * (times[-7:] / times[-1]) ** (1 / 3)
    sizes.plot(times[-7:], line, ":", color="grey", label="$t^{1/3}$")
    sizes.legend(fontsize="small")
    plots.by_size(bunching.isel(time=slice(-7, None)), ax=widths)
    plots.by_size(bunching.isel(time=slice(-7, None)), "narrowest_by_size", ax=narrowest)
    driver.save(figure, args.output)


if __name__ == "__main__":
    driver.run(main)
