#!/usr/bin/env python3
"""A study to copy: the steady step flux of a metal-like terrace at three temperatures, to 1%.

scripts/studies/temperature.toml is the same study for `gpukmc run`.
"""

import gpukmc


def terrace(temperature: float) -> gpukmc.Model:
    """F is a monolayer a second."""
    return gpukmc.Model.from_arrhenius(200, temperature=temperature, E_hop=0.5, E_bond=0.35, F=200)


result = gpukmc.steady(
    terrace,
    sweep={"temperature": [400, 450, 500]},
    precision={"flux_plus": 0.01},
    observables=["flux_plus", "adatoms"],
    estimator="balanced",
    seed=1,
).reset_coords(drop=True)
print(result[["flux_plus", "flux_plus_se", "adatoms", "replicas_done"]].to_dataframe())
