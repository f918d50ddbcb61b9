"""A first guess at how long a replica takes, from BCF's closed forms."""

from typing import Any

import numpy as np

from .._model.conditions import Conditions
from .._model.table import Models
from .._study.study import Study


def _life(m: Models) -> Any:
    """Of a deposited adatom."""
    cells, phi, both = m.N - 1.0, m.phi_plus + m.phi_minus + 1e-30, m.phi_plus * m.phi_minus
    diffusing = cells * (cells * cells * both + 4 * cells * phi + 12) / (12 * (cells * both + phi))
    downwind = np.where(m.drift > 0, m.phi_minus, m.phi_plus) + m.permeability + 1e-30
    drifting = 1 / (cells / (4 * np.abs(m.drift) + 1e-30) + 1 / downwind + 1 / phi)
    return 1 / (m.desorption / m.D + 1 / diffusing + drifting * (m.drift != 0))


def events_until(m: Models, conditions: Conditions, time: Any) -> tuple[Any, Any]:
    """A replica's draws, and its mean number of occupied sites, up to that time."""
    cells, phi, life = m.N - 1.0, m.phi_plus + m.phi_minus, _life(m)
    duration = np.maximum(time * m.D, 1e-100)
    epsilon = m.epsilon * conditions.schedule.mean_factor(0 * time, time)
    released = cells * m.k * np.maximum(1 - life * m.desorption / m.D, 0)
    if conditions.initial == "steady":
        initial = released + m.epsilon * conditions.schedule.factors[0] * life
    elif isinstance(conditions.initial, str):
        initial = cells * m.k * (conditions.initial == "equilibrium")
    else:
        start = conditions.start(m.first())
        initial = cells * (start.fixed + start.mean).mean()
    remaining = 1 / (1 + duration / life)  # of the start, on average
    detached = np.minimum(released, m.k * np.minimum(phi * duration / 2, 1.5 * np.sqrt(duration)))
    adatoms = initial * remaining + detached + epsilon / (1 / life + 2 / duration)
    adatoms = np.minimum(adatoms, np.maximum(initial, released + epsilon * life))
    occupied = np.minimum(
        m.steps * cells * adatoms / (cells + adatoms), conditions.stop_at or np.inf
    )
    slots = np.maximum(m.phi_plus + m.permeability, 1) + np.maximum(m.phi_minus + m.permeability, 1)
    draws = np.where(m.steps > 1, slots, 2) * occupied + 2 * m.steps * (epsilon + m.k * phi)
    return duration * draws, occupied


def replica_costs(study: Study) -> np.ndarray:
    """A rough count of one replica's events in each row, with its sampling and its start."""
    conditions, end = study.recipe.conditions, study.times[..., -1]
    events, occupied = events_until(study.models, conditions, end)
    switches = np.searchsorted(conditions.schedule.begins, end)
    steps = study.models.steps
    widths = (
        (steps > 1) * steps * (1 + steps / 40 * ("structure_factor" in study.recipe.observables))
    )
    sampling = np.minimum(study.samples, 1 + events) * (4 + occupied + widths)
    start = steps * (study.models.N - 1.0) * (conditions.initial != "empty")
    return study.flat(10 + events + sampling + 4 * switches + start)


def shares_done(study: Study, row: int, clocks: np.ndarray) -> np.ndarray:
    """Of a replica's work, by those values of D t."""
    part = study.part([row])
    times = np.minimum(np.append(clocks / part.models.D, np.inf), part.times[0, -1])
    events = events_until(part.models, study.recipe.conditions, times)[0]
    return np.asarray(np.minimum(events[:-1] / max(events[-1], 1e-100), 1))
