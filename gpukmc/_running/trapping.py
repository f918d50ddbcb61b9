"""Noticing a train that spends its time on adatoms which are trapped between touching steps.

Such an adatom can neither hop nor attach, yet it is offered both, and each offer takes a draw.
"""

import logging
import math

import numpy as np

from .._measures.dwell_times import DwellTimes
from .._model.events import cell_total
from .._model.parameters import Model, is_train
from .._model.table import Models
from .._model.widths import NARROWEST
from .._study.states import Field, States
from .._study.study import Study

log = logging.getLogger("gpukmc")

WASTEFUL = 10  # idle draws for each event
STATES_SEEN = 32
DILUTE = 0.03  # adatoms on a site, up to which a train depends on F and k only through their ratio


def _trapped_and_widest(model: Model, states: States) -> tuple[np.ndarray, int]:
    """Each replica's occupied cells that are a whole terrace, and the widest terrace of all."""
    trapped, widest = [], NARROWEST
    for entries in np.split(states.entries, states.column(Field.ENTRIES).cumsum()[:-1]):
        cells, (firsts, widths) = entries[: -model.steps, 0], entries[-model.steps :].T
        trapped.append(np.isin(cells, firsts[widths == NARROWEST]).sum())
        widest = max(widest, int(widths.max()))
    return np.array(trapped), widest


def room_to_scale(model: Model, widest: int, peak_factor: float) -> int:
    """The largest power of 10 by which F and k may grow and leave the train dilute."""
    life = DwellTimes(Models({**vars(model), "N": widest}), 1e100).after_landing()
    density = model.k + peak_factor * model.epsilon / (model.N - 1) * float(life)
    return int(10 ** math.floor(math.log10(max(DILUTE / max(density, 1e-30), 1))))


class TrapWatch:
    """A watch on the states that legs hand back. It gives notice once."""

    def __init__(self, study: Study) -> None:
        self._study, self._is_watching = study, is_train(study.longest)

    def look(self, row: int, states: States) -> None:
        if not (self._is_watching and len(states)):
            return
        model, states = self._study.grid.model(row), states[:STATES_SEEN]
        trapped, widest = _trapped_and_widest(model, states)
        # Their number has grown from 0, so it was about half as large on average.
        idle = cell_total(model) * (trapped @ states.clocks) / 2
        if (ratio := idle / max(states.column(Field.EVENTS).sum(), 1)) < WASTEFUL:
            return
        self._is_watching = False
        remedy = "More repulsion would keep the steps apart"
        factor = room_to_scale(model, widest, self._study.recipe.conditions.schedule.peak_factor)
        if factor > 1 and (model.F or model.k):
            remedy = (
                "So dilute a train depends on F and k only through their ratio: multiply both by "
                f"{factor:g} and divide all times by {factor:g} for the same widths, far sooner"
            )
        log.warning(
            "gpukmc: adatoms are trapped between touching steps%s, and their idle draws make the "
            "run about %.0f times slower, and rising. %s",
            f" at {self._study.grid.describe(row)}" if self._study.shape else "",
            ratio,
            remedy,
        )
