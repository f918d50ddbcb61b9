#!/usr/bin/env python3
"""How long step flow lasts before a pile blocks the step, against epsilon."""

import _driver as driver
import numpy as np
from matplotlib.figure import Figure

import gpukmc

EPSILONS = [0.04, 0.05, 0.06, 0.07, 0.08, 0.1, 0.12]
ESCAPED = 100  # adatoms; step flow holds a few dozen
FILLED = 4000  # by then the terrace has filled, and an early pile has had time to grow


def main() -> None:
    parser = driver.figure_parser(__doc__, "lifetime.png")
    parser.add_argument("--scale", type=float, default=1, help="multiply the ensemble's size")
    args = parser.parse_args()
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    result = gpukmc.simulate(
        gpukmc.Model(N=50, k=0.0025),
        np.linspace(FILLED, 3e4, 53),
        max(100, round(4000 * args.scale)),
        seed=1,
        sweep={"F": EPSILONS},
        stop_at=ESCAPED,
        observables=["survival"],
        backend=args.backend,
    )
    found = gpukmc.analysis.lifetime(result, start=FILLED)
    print(found.to_dataframe())

    for F in EPSILONS:
        survival = result["survival"].sel(F=F)
        left.semilogy(result["time"], survival.where(survival > 0), label=f"{F:g}")
    left.set(xlabel="D t", ylabel=f"share of replicas below {ESCAPED} adatoms")
    left.legend(title=r"$\epsilon$", fontsize="small", ncols=2, loc="lower right")
    measured, bounds = (found.isel(F=found["lower_bound"].values == is_) for is_ in (False, True))
    right.errorbar(measured["F"], measured["lifetime"], measured["lifetime_se"], fmt="o-", ms=4)
    if bounds.sizes["F"]:
        right.plot(bounds["F"], bounds["lifetime"], "k^", label="none escaped: 95% lower bound")
        right.legend(fontsize="small")
    right.set(xlabel=r"$\epsilon$ = F / D", ylabel="lifetime of step flow, times D", yscale="log")
    driver.save(figure, args.output)


if __name__ == "__main__":
    driver.run(main)
