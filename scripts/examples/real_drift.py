#!/usr/bin/env python3
"""Bunching under a real electric drift, on a surface like Si(111), by step flow.

The effective charge, at this temperature, was measured by Thuermer, Liu, Williams and Weeks (Phys.
Rev. Lett. 83, 5531). The spacing is that of the lattice. All other values are our choice.
"""

import _driver as driver
import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure

import gpukmc
from gpukmc import analysis, plots, theory

TEMPERATURE, CHARGE, SPACING = 1543, 0.13, 3.84  # K, e, angstrom
FIELD, STRENGTH = 3e-8, 0.2  # V per angstrom; A of the repulsion A / w^2, in eV angstrom
SILICON = gpukmc.Model.from_arrhenius(
    300,
    temperature=TEMPERATURE,
    E_hop=1.1,
    E_bond=0.5,
    E_plus=0.9,
    E_minus=0.9,
    E_drift=CHARGE * FIELD * SPACING,
    E_repulsion=STRENGTH / SPACING,
    steps=512,
)
LAST, SEEDS = 1e5, 8  # the former in seconds


def main() -> None:
    args = driver.study_parser(__doc__, "real_drift").parse_args()
    times = np.geomspace(LAST / 1000, LAST, 61) * args.scale
    print(SILICON)
    flows = [theory.step_flow(SILICON, times, seed=seed) for seed in range(SEEDS)]
    names = ["bunch_size", "narrowest_terrace"]
    mean = xr.concat([flow[names] for flow in flows], "seed").mean("seed", keep_attrs=True)
    print(mean.isel(time=slice(None, None, 10)).to_dataframe().to_string(float_format="%.3g"))
    for name, against, published in (
        ("bunch_size", "time", "1/2"),
        ("narrowest_terrace", "bunch_size", "-2/3"),
    ):
        found = [
            float(analysis.power_law(flow, name, times[-31], against=against).exponent)
            for flow in flows
        ]
        exponent = f"{np.mean(found):.3f} +- {np.std(found, ddof=1) / SEEDS**0.5:.3f}"
        print(f"{name} against {against}: exponent {exponent}; published {published}")

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    paths, sizes, narrowest = figure.subplots(1, 3)
    plots.steps(flows[0], ax=paths)
    plots.coarsening(mean, "bunch_size", ax=sizes, color=driver.BCF, label="step flow")
    late = mean.isel(time=slice(-31, None))
    sizes.plot(
        late.time, late.bunch_size[-1] * (late.time / times[-1]) ** 0.5, ":k", label="$t^{1/2}$"
    )
    narrowest.loglog(
        late.bunch_size, late.narrowest_terrace, "o", color=driver.BCF, ms=3.5, label="step flow"
    )
    law = late.narrowest_terrace[-1] * (late.bunch_size / late.bunch_size[-1]) ** (-2 / 3)
    narrowest.plot(late.bunch_size, law, ":k", label="size$^{-2/3}$")
    narrowest.set(xlabel="steps in a bunch", ylabel="narrowest terrace [a]")
    for axis in (narrowest.xaxis, narrowest.yaxis):
        axis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    sizes.legend(fontsize="small")
    narrowest.legend(fontsize="small")
    driver.save(figure, args.output)


if __name__ == "__main__":
    driver.run(main)
