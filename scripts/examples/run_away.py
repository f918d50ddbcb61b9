#!/usr/bin/env python3
"""One replica running away: a pile forms on site 1, and the step all but stops."""

import _driver as driver
import numpy as np
from matplotlib.figure import Figure

import gpukmc

MODEL, ESCAPED = gpukmc.Model(N=50, k=0.0025, F=0.08), 200


def main() -> None:
    args = driver.figure_parser(__doc__, "run_away.png").parse_args()
    options = {"seed": 1, "backend": args.backend}

    # Find the first replica that has escaped by then, and replay it closely.
    end = 8000
    ends = gpukmc.trajectories(MODEL, end, range(200), **options)
    number = int(ends["replica"][ends["adatoms"][:, 0] > ESCAPED][0])
    replica = gpukmc.trajectories(MODEL, np.linspace(0, end, 1601), [number], **options)

    figure = Figure(figsize=(10, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    gpukmc.plots.trajectory(replica, ax=above).set_xlabel("")
    below.plot(replica["time"], replica["adatoms"][0], color="#0072B2", label="on the terrace")
    below.plot(replica["time"], replica["counts"][0].sel(site=1), color="black", label="on site 1")
    below.set(xlabel="D t", ylabel="adatoms")
    below.legend(fontsize="small")
    driver.save(figure, args.output)


if __name__ == "__main__":
    driver.run(main)
