"""How a steady state is measured: the times, and the signs that it was not reached.

A replica has three intervals. The first two are dropped, and the second of them is compared with
the third, which is the measurement.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._model import criteria
from .._model.balance import steady_balance
from .._model.conditions import Schedule
from .._model.parameters import Model
from .._model.table import Models

# In units of the longest stay of an adatom, which is at least the relaxation time.
SETTLING, WINDOW = 7.0, 14.0
FEWEST_EVENTS = 1e5  # in a replica's window, so that even 32 replicas see many of any rare thing
LEAST_SETTLING = 0.1  # of the window
LONGEST = 1e15  # in 1/D
NO_TIMES = np.zeros(3)

WATCHED = ("adatoms", "pile_up", "flux_correction_plus")
WITHOUT_STEADY_VALUE = ("step_position", "step_variance", "density_lab", "excess_density_lab")
TREND_ERRORS = 4.0


def obstacle(model: Model, schedule: Schedule, stretch: float) -> str | None:
    """Why the point can have no steady state to measure."""
    factor = float(schedule.factors[-1])
    if criteria.outruns_removal(model, factor):
        return "F is more than the step and desorption could ever take away; lower it"
    settling, window = _spans(model, factor, stretch)
    if not settling + window < LONGEST:
        return (
            "adatoms hardly ever leave the terrace, so it keeps its start; raise phi_plus, "
            "phi_minus or desorption"
        )
    if model.F and schedule.begins[-1] * model.D > settling + window:
        return (
            f"F_schedule keeps switching until t = {schedule.begins[-1]:g}, long after the terrace "
            "could settle; give the steady rate as F, or average over pulses with simulate"
        )
    return None


def _spans(model: Model, factor: float, stretch: float) -> tuple[float, float]:
    balance = steady_balance(model, factor)
    life = float(balance.lives().max())
    draws = 2 * math.fsum(balance.occupancy.tolist()) + factor * model.epsilon
    window = max(WINDOW * life, min(FEWEST_EVENTS / draws, LONGEST / 1e3) if draws else 0)
    return stretch * max(SETTLING * life, LEAST_SETTLING * window), stretch * window


def times(model: Model, schedule: Schedule, stretch: float) -> np.ndarray:
    """The ends of the three intervals; NO_TIMES if there is an obstacle."""
    if obstacle(model, schedule, stretch):
        return NO_TIMES
    settling, window = _spans(model, float(schedule.factors[-1]), stretch)
    last_switch = schedule.begins[-1] * (model.F > 0)
    return last_switch + np.array([settling / 2, settling, settling + window]) / model.D


def drifts(values: Mapping[str, np.ndarray], done: np.ndarray, m: Models) -> Any:
    """For each point."""
    (earlier, later), errors = values["adatoms"].T[-2:], values["adatoms_se"].T[-2:]
    return ~(np.abs(later - earlier) <= TREND_ERRORS * np.hypot(*errors))
