#!/usr/bin/env python3
"""A sweep to copy: how the kinetic law depends on detachment and deposition.

Stop it whenever you like. Run it again to resume, or with more replicas to extend it.
"""

import numpy as np

import gpukmc

result = gpukmc.simulate(
    gpukmc.Model(N=50, k=0.01),
    times=np.geomspace(0.1, 300, 20),
    replicas=2e4,
    seed=1,
    sweep={"k": [0.01, 0.04, 0.2], "F": [0, 0.01]},
    store="results/sweep.zarr",
)
fit = gpukmc.analysis.fit_kinetic_law(result, side="+", order=2)
print(fit[["kappa", "kappa_se"]].to_dataframe())
