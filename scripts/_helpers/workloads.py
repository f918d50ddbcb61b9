"""The workloads that speed is measured on. All start empty, with phi = 1 and even samples."""

from typing import NamedTuple

import numpy as np

from gpukmc import Model


class Workload(NamedTuple):
    model: Model
    end: float
    replicas: int  # about a second's worth for one thread
    samples: int = 20

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.end, self.samples + 1)[1:]


WORKLOADS = {
    "dilute": Workload(Model(50, 0.0025, 1e-3), 1e4, 20_000),
    "dense": Workload(Model(50, 0.2), 1e3, 8_000),
    "driven": Workload(Model(50, 0.0025, 0.04), 1e3, 10_000),
    "N=128": Workload(Model(128, 0.02, 1e-3), 5e3, 4_000),
    "N=1000": Workload(Model(1000, 0.01, 1e-4), 1e4, 4_000),
    "run-away": Workload(Model(50, 0.0025, 0.08), 3e4, 160),
    "sampling-bound": Workload(Model(50, 0.0025), 300, 1_500_000, samples=50),
}
