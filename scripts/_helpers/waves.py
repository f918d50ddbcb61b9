"""Five growth rates of trains, as scripts/yardstick/train.c measured them, in units of 1e-6 D."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpukmc import Model, Waves, analysis, simulate

UNIT = 1e-6


class Wave(NamedTuple):
    model: Model
    mode: int
    amplitude: int
    end: float
    rate: float
    error: float
    frequency: float | None = None

    def measure(self, replicas: float, **options: Any) -> xr.Dataset:
        """Over the last three quarters of the time."""
        options |= {"widths": Waves({self.mode: self.amplitude}), "observables": "terrace_width"}
        result = simulate(self.model, np.linspace(0, self.end, 21), replicas, **options)
        return analysis.growth_rates(result, start=self.end / 4).sel(mode=self.mode) / UNIT

    def score(self, found: xr.Dataset) -> float:
        """The larger deviation of the rate and the frequency, in errors of both measurements."""
        wanted = {"growth_rate": self.rate, "frequency": self.frequency}
        return max(
            float(abs(found[name] - value) / np.hypot(found[f"{name}_se"], self.error))
            for name, value in wanted.items()
            if value is not None
        )


WAVES = {
    "Schwoebel barrier": Wave(
        Model(40, 1e-3, 1e-3, phi_minus=0.02, steps=8), 2, 8, 2e4, -7.9, 0.2, 25.9
    ),
    "inverse barrier": Wave(
        Model(40, 1e-3, 1e-3, phi_plus=0.02, steps=8), 2, 8, 2e4, 8.7, 0.2, 25.2
    ),
    "drift": Wave(Model(40, 0.01, 0, 1, 0.1, 0.1, drift=-0.02, steps=8), 2, 8, 4e4, -3.1, 0.2),
    "repulsion": Wave(Model(20, 0.01, steps=8, repulsion=1000), 2, 4, 2e4, -82, 2),
    "fast growth": Wave(Model(40, 0.002, 0.004, 1, 0.05, 0.05, steps=8), 4, 8, 2e4, -14.6, 0.6),
}
