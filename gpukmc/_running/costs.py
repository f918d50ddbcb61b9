"""A first guess at how long a replica takes."""

import numpy as np

from .._model import initial as starts
from .._study.study import Study


def replica_costs(study: Study) -> np.ndarray:
    """A rough count of one replica's events in each row, with its sampling and its start."""
    m, conditions, end = study.models, study.recipe.conditions, study.times[..., -1]
    cells, phi, duration = m.N - 1.0, m.phi_plus + m.phi_minus, end * m.D
    epsilon = m.F * conditions.schedule.exposure(end) / np.maximum(duration, 1e-300)
    if conditions.initial == "equilibrium":
        initial = cells * m.k
    else:
        start = starts.profile(conditions.initial, study.grid.model(0))
        initial = cells * (start.fixed + start.mean).mean()
    life = 1 / (m.desorption / m.D + 1 / (cells * (cells / 12 + 1 / (phi + 1e-12))))
    arrivals = epsilon + m.k * phi
    occupied = initial + np.minimum(cells * m.k + epsilon * life, duration * arrivals)
    occupied = np.minimum(np.minimum(cells, conditions.stop_at or np.inf), occupied)
    events = duration * (2 * occupied + 2 * arrivals)
    switches = np.searchsorted(conditions.schedule.begins, end)
    sampling = np.minimum(study.samples, 1 + events) * (4 + occupied)
    return study.flat(10 + events + sampling + 4 * switches + cells * (initial > 0))
