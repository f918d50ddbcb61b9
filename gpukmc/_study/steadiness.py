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
FEWEST_ARRIVALS = 2  # likewise, of adatoms that stay long
LEAST_SETTLING = 0.1  # of the window
# Piles at the step are slower than anything in BCF. They begin to matter once site 1 is this much
# fuller than in equilibrium. Both spans are then made longer, as far as so many events allow.
PILING, MOST_FOR_PILES, EVENTS_FOR_PILES = 0.03, 10.0, 3e7
LONGEST = 1e15  # in 1/D
NO_TIMES = np.zeros(3)

WATCHED = ("adatoms",)
WITHOUT_STEADY_VALUE = ("step_position", "step_variance", "density_lab", "excess_density_lab")
TREND_ERRORS = 4.0
BLOCKED = 3.0  # times BCF's adatoms; only a pile that blocks the step holds so many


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
    if not draws or life == math.inf:
        return stretch * SETTLING * life, stretch * WINDOW * life
    excess = max(float(balance.occupancy[0]) - model.k, 0) / PILING
    affordable = max(1.0, EVENTS_FOR_PILES / (draws * WINDOW * life))
    life *= min(1 + excess * excess * excess, MOST_FOR_PILES, affordable)
    for_rare_ones = max(FEWEST_EVENTS, FEWEST_ARRIVALS * 2 * life) / draws
    window = max(WINDOW * life, min(for_rare_ones, LONGEST / 1e3))
    return stretch * max(SETTLING * life, LEAST_SETTLING * window), stretch * window


def times(model: Model, schedule: Schedule, stretch: float) -> np.ndarray:
    """The ends of the three intervals; NO_TIMES if there is an obstacle."""
    if obstacle(model, schedule, stretch):
        return NO_TIMES
    settling, window = _spans(model, float(schedule.factors[-1]), stretch)
    last_switch = schedule.begins[-1] * (model.F > 0)
    return last_switch + np.array([settling / 2, settling, settling + window]) / model.D


def drifts(
    values: Mapping[str, np.ndarray], done: np.ndarray, m: Models, ends: np.ndarray, factor: float
) -> Any:
    """For each point: whether its adatoms have a trend, are piled up, or have too long a memory.

    A few trapped replicas hide a trend in their own noise. But that noise tells how long the
    number of adatoms stays away from its mean, beside the variance that BCF gives it.
    """
    (earlier, later), errors = values["adatoms"].T[-2:], values["adatoms_se"].T[-2:]
    found = ~(np.abs(later - earlier) <= TREND_ERRORS * np.hypot(*errors))
    window, settling = ends[:, 2] - ends[:, 1], 2 * (ends[:, 1] - ends[:, 0])
    is_driven = m.F * factor + m.desorption + np.abs(m.drift) > 0
    for i in np.flatnonzero(~found).tolist():
        balance, error = steady_balance(m.model(i), factor), errors[1, i]
        expected, variance = (math.fsum(x.tolist()) for x in (balance.density, balance.variances))
        remembers = error * error * done[i] * window[i] > 2 * variance * settling[i]
        is_blocked = later[i] > BLOCKED * expected + TREND_ERRORS * error
        found[i] = is_blocked or (remembers and is_driven[i])
    return found & (done > 1)
