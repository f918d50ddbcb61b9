"""From probabilities of states to the simulator's observables."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from .._measures import tally
from .._measures.observables import Quantity, as_dataset, from_means
from .._model.events import EDGE_STATES, FIRST_OCCUPIED, FIRST_PILED, LAST_OCCUPIED
from .._model.parameters import Model
from ._states import StateSpace

EDGE_PROBABILITY = Quantity("probability of max_adatoms adatoms, where the states are cut off")
GROW_WITHOUT_END = ("step_position", "step_variance", "events")
LAB_FRAME = ("density_lab", "excess_density_lab")


def blank_means(N: int) -> tuple[np.ndarray, np.ndarray]:
    """The channels, and a view of those for each site."""
    means = np.zeros(tally.sums_shape(N, 1)[-1])
    return means, means[tally.SITES :].reshape(N, tally.PER_SITE)


def edge_state(on_first: Any, on_last: Any) -> Any:
    first = FIRST_OCCUPIED * (on_first > 0) + FIRST_PILED * (on_first > 1)
    return first + LAST_OCCUPIED * (on_last > 0)


def spread_over_lab(per_site: np.ndarray) -> None:
    """In steady growth the step is anywhere on the ring with equal probability."""
    per_site[:, tally.LAB] = per_site[:, tally.BY_CLASS :][:, : tally.COUNT_CLASSES].sum()
    per_site[:, tally.LAB_EXCESS] = per_site[:, tally.EXCESS].sum()
    per_site[:, [tally.LAB, tally.LAB_EXCESS]] /= len(per_site)


class Expectations:
    def __init__(self, space: StateSpace) -> None:
        self._space, self._counts = space, space.counts()
        self._excess = self._counts - self._counts.sign()

    def means(self, probability: np.ndarray, by_step_site: np.ndarray | None = None) -> np.ndarray:
        """The channels' means, those of the step's motion apart.

        `by_step_site` splits each state's probability by s mod N; None is a steady state.
        """
        space = self._space
        means, per_site = blank_means(space.N)
        edges = edge_state(space.on_first, space.on_last)
        means[tally.EDGE :][:EDGE_STATES] = np.bincount(edges, probability, EDGE_STATES)
        bins = np.minimum(space.adatoms, tally.COUNT_BINS - 1)
        means[tally.COUNT :][: tally.COUNT_BINS] = np.bincount(bins, probability, tally.COUNT_BINS)
        classes = np.minimum(space.adatoms, tally.COUNT_CLASSES)
        for i in range(tally.COUNT_CLASSES):
            per_site[:, tally.BY_CLASS + i] = self._counts @ (probability * (classes == i + 1))
        per_site[:, tally.EXCESS] = self._excess @ probability

        if by_step_site is None:
            spread_over_lab(per_site)
            return means
        for channel, values in ((tally.LAB, self._counts), (tally.LAB_EXCESS, self._excess)):
            for step_site, profile in enumerate((values @ by_step_site).T):
                per_site[:, channel] += np.roll(profile, step_site)
        return means


def steady_dataset(means: np.ndarray, model: Model) -> xr.Dataset:
    values = from_means(means, model)
    # Only a step that deposition drives round the ring forgets where it began.
    circles = model.F > 0 and model.phi_plus + model.phi_minus > 0
    unsteady = GROW_WITHOUT_END if circles else GROW_WITHOUT_END + LAB_FRAME
    kept = {name: value for name, value in values.items() if name not in unsteady}
    return as_dataset(kept, {}, model.N, dataclasses.asdict(model))


def with_truncation(
    result: xr.Dataset, space: StateSpace, edge: Any, probability: Any | None
) -> xr.Dataset:
    dims = result["adatoms"].dims
    result["edge_probability"] = (dims, np.maximum(edge, 0), EDGE_PROBABILITY.attrs)
    if probability is not None:
        about = Quantity("site of each adatom; 0 is no adatom")
        result.coords["adatom_sites"] = (("state", "adatom"), space.sites, about.attrs)
        result["probability"] = ((*dims, "state"), probability, Quantity("probability").attrs)
    return result.assign_attrs(max_adatoms=space.M)
