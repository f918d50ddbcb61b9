"""The truncated master equation in time."""

import dataclasses
import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse, special

from .. import _checks
from .._measures import tally
from .._measures.observables import as_dataset, from_means
from .._model import initial as starts
from .._model.initial import Initial
from .._model.parameters import Model, checked_model
from ._expectations import Expectations, with_truncation
from ._states import StateSpace, Transitions, generator

MAX_OPERATIONS = 3e12  # hours of work
MAX_STEP = 1e6  # in jumps of the uniformised chain
MAX_TERM = 30  # a larger term in the series would cost digits
SHIFT, SHIFT_SQUARED, EVENTS = -3, -2, -1


class _Chain:
    """The uniformised chain, acting on a table with a row for each state.

    The first N columns split the state's probability by s mod N. The last three hold its share
    of the means of s, s^2 and the number of events, whose equations close on these columns.
    """

    def __init__(self, transitions: Transitions) -> None:
        hops, deposits, attachments, detachments = transitions
        full = generator(*transitions)
        self.rate = max(1.0, -full.diagonal().min())
        self.entries = full.nnz
        self._activity = -full.diagonal() / self.rate
        self._stay = (hops + deposits) / self.rate + sparse.diags_array(1 - self._activity)
        self._moves = []
        for way, moves in ((1, attachments), (-1, detachments)):
            reached = np.flatnonzero(moves.sum(axis=1))
            self._moves.append((way, reached, moves[reached] / self.rate))

    def jump(self, table: np.ndarray) -> np.ndarray:
        result = self._stay @ table
        result[:, EVENTS] += self._activity * table[:, :SHIFT].sum(axis=1)
        for way, reached, moves in self._moves:
            moved = moves @ table
            probability = moved[:, :SHIFT].sum(axis=1)
            moved[:, SHIFT_SQUARED] += 2 * way * moved[:, SHIFT] + probability
            moved[:, SHIFT] += way * probability
            moved[:, :SHIFT] = np.roll(moved[:, :SHIFT], way, axis=1)
            result[reached] += moved
        return result

    def series(self, table: np.ndarray, jumps: float) -> np.ndarray | None:
        """exp(jumps (P - 1)) table, or None if the step is too long to be accurate.

        A Chebyshev series (Tal-Ezer and Kosloff, 1984) needs about sqrt(jumps) terms.
        """
        before, current, order = table, self.jump(table), 1
        total = special.ive(0, jumps) * table
        while True:
            weight = 2 * special.ive(order, jumps)
            total += weight * current
            if order % 4 == 0:
                size = np.abs(current[:, :SHIFT]).sum()
                if weight * size > MAX_TERM or size > 1e200:
                    return None
                if weight * max(size, 1) < 1e-19:
                    return total
            following = self.jump(current)
            following *= 2
            following -= before
            before, current, order = current, following, order + 1


def master_equation(
    model: Model,
    times: ArrayLike,
    max_adatoms: int = 16,
    initial: Initial = "empty",
    *,
    probabilities: bool = False,
) -> xr.Dataset:
    """Solve the master equation on the states of at most `max_adatoms` adatoms.

    Returns the variables of `simulate`, without errors. `edge_probability` is that of exactly
    `max_adatoms` adatoms: the truncation is harmless while it is small. With `probabilities`,
    `probability` holds each state's, and `adatom_sites` says which state it is.
    """
    model = checked_model(model)
    times = _checks.sample_times(times, model.D)
    start, space = starts.profile(initial, model), StateSpace(model.N, max_adatoms)
    what = f"the master equation on {space.size:,} states with N = {model.N:,}"
    width = 6 * (model.N + 3) + probabilities * len(times)
    _checks.fits_in_memory(what, 8 * space.size * width, "Lower max_adatoms")
    table = np.zeros((space.size, model.N + 3))
    table[:, 0] = space.distribution(start)

    chain = _Chain(space.transitions(model))
    intervals = np.diff(times, prepend=0) * model.D * chain.rate
    terms = 9 * np.maximum(np.sqrt(intervals), intervals / math.sqrt(MAX_STEP)).sum()
    if (operations := terms * (chain.entries * table.shape[1] + 1e5)) > MAX_OPERATIONS:
        raise ValueError(
            f"{what} needs about {operations:.0e} operations for these times; the limit is "
            f"{MAX_OPERATIONS:.0e}. Lower max_adatoms or the last time, or use steady_state"
        )

    expectations, step = Expectations(space), MAX_STEP
    means, edge, kept = [], [], []
    for jumps in intervals:
        while jumps > 0:
            taken = min(jumps, step)
            if (later := chain.series(table, taken)) is None:
                step = taken / 2
            else:
                table, jumps, step = later, jumps - taken, min(1.1 * step, MAX_STEP)
        probability = table[:, :SHIFT].sum(axis=1)
        means.append(expectations.means(probability, table[:, :SHIFT]))
        channels = [tally.SHIFT, tally.SHIFT_SQUARED, tally.EVENTS]
        means[-1][channels] = table[:, [SHIFT, SHIFT_SQUARED, EVENTS]].sum(axis=0)
        edge.append(probability[space.adatoms == space.M].sum())
        if probabilities:
            kept.append(probability)

    attrs = {**dataclasses.asdict(model), "initial": starts.to_attribute(initial)}
    result = as_dataset(from_means(np.array(means), model), {"time": times}, model.N, attrs)
    return with_truncation(result, space, edge, kept if probabilities else None)
