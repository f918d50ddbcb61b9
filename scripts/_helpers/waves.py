"""Five growth rates of trains, by gpukmc and by scripts/yardstick/train.c, in units of 1e-6 D."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpukmc import Model, Waves, analysis, simulate

from . import yardstick

UNIT, SAMPLES = 1e-6, 20
BATCHES = 32  # separate runs of the yardstick, whose scatter gives its error


class Wave(NamedTuple):
    model: Model
    mode: int
    amplitude: int
    end: float

    def measure(self, replicas: float, **options: Any) -> xr.Dataset:
        """Over the last three quarters of the time."""
        options |= {"widths": Waves({self.mode: self.amplitude}), "observables": "terrace_width"}
        result = simulate(self.model, np.linspace(0, self.end, SAMPLES + 1), replicas, **options)
        return analysis.growth_rates(result, start=self.end / 4).sel(mode=self.mode) / UNIT

    def by_yardstick(self, replicas: float) -> dict[str, float]:
        """The same fit, made apart from gpukmc's, with an error by the jackknife."""
        widths = Waves({self.mode: self.amplitude})(self.model).tolist()
        runs = [
            yardstick.run(self.model, self.end, SAMPLES, int(replicas / BATCHES), 0, widths, seed)
            for seed in range(1, BATCHES + 1)
        ]
        means = [[sample["terrace_width"] for sample in run["samples"]] for run in runs]
        waves = np.fft.rfft(means)[:, SAMPLES // 4 - 1 :, self.mode]
        times = np.linspace(self.end / 4, self.end, waves.shape[1])

        def fit(wave: np.ndarray) -> np.ndarray:
            logs = np.stack([np.log(np.abs(wave)), np.unwrap(np.angle(wave))], axis=1)
            return np.asarray(np.polyfit(times, logs, 1, w=np.abs(wave))[0] / UNIT)

        total = waves.sum(axis=0)
        errors = np.std([fit(total - one) for one in waves], axis=0) * np.sqrt(BATCHES - 1)
        names = "growth_rate", "frequency", "growth_rate_se", "frequency_se"
        return dict(zip(names, [*fit(total), *errors], strict=True))


def score(found: xr.Dataset, other: dict[str, float]) -> float:
    """The larger deviation of the rate and the frequency, in errors of both measurements."""
    return max(
        abs(float(found[name]) - other[name])
        / max(np.hypot(float(found[f"{name}_se"]), other[f"{name}_se"]), 1e-9)
        for name in ("growth_rate", "frequency")
        if name in other
    )


WAVES = {
    "Schwoebel barrier": Wave(Model(40, 1e-3, 1e-3, phi_minus=0.02, steps=8), 2, 8, 2e4),
    "inverse barrier": Wave(Model(40, 1e-3, 1e-3, phi_plus=0.02, steps=8), 2, 8, 2e4),
    "drift": Wave(Model(40, 0.01, 0, 1, 0.1, 0.1, drift=-0.02, steps=8), 2, 8, 4e4),
    "repulsion": Wave(Model(20, 0.01, steps=8, repulsion=1000), 2, 4, 2e4),
    "fast growth": Wave(Model(40, 0.002, 0.004, 1, 0.05, 0.05, steps=8), 4, 8, 2e4),
}
