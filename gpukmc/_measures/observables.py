"""Every observable, and the channels and axes that a choice of them needs."""

import functools
from collections.abc import Collection

import numpy as np

from .._model.parameters import Model
from .._model.table import Lattice, Models
from .._model.widths import NARROWEST
from .formulas import Means, Observable
from .one_step import OF_ONE_STEP
from .tally import COUNT_BINS, COUNT_CLASSES, WIDEST_BIN, Channel, Tally, group_width
from .trains import NEED_INTERVALS, OF_TRAINS

# For labels, which a name has whatever the model. Its formula is in `observables_of`.
OBSERVABLES = OF_ONE_STEP | {name: OF_TRAINS[name] for name in OF_TRAINS if name not in OF_ONE_STEP}


def observables_of(is_train: bool) -> dict[str, Observable]:
    return OF_TRAINS if is_train else OF_ONE_STEP


def available(m: Model | Models, stop_at: int | None, interval: bool = False) -> tuple[str, ...]:
    """The observables that mean something for at least one of the models."""
    is_train = bool(np.any(m.steps > 1))

    def is_on(need: str) -> bool:
        return stop_at is not None if need == "stop_at" else bool(np.any(getattr(m, need)))

    return tuple(
        name
        for name, about in observables_of(is_train).items()
        if (not about.needs or is_on(about.needs))
        and (interval or not is_train or name not in NEED_INTERVALS)
    )


def lattice_axes(
    lattice: Lattice, names: Collection[str] = tuple(OBSERVABLES)
) -> dict[str, np.ndarray]:
    """Those that the observables use."""
    ranges = {
        "site": (1, lattice.N),
        "lab_site": (0, lattice.N),
        "count_class": (1, COUNT_CLASSES + 1),
        "count": (0, COUNT_BINS),
        "terrace": (0, lattice.steps),
        "width": (NARROWEST, WIDEST_BIN * lattice.N + 1),
        "mode": (1, lattice.steps // 2 + 1),
    }
    used = own_dims(names)
    return {dim: np.arange(*ends) for dim, ends in ranges.items() if dim in used}


def own_dims(names: Collection[str]) -> set[str]:
    return {dim for name in names for dim in OBSERVABLES[name].dims}


@functools.cache
def channels_of(name: str, interval: bool, is_train: bool = False) -> frozenset[Channel]:
    """Found by trying the formula, so that no list can fall out of step with it."""
    seen, model = set(), Model(3, 0.1, steps=1 + is_train)

    def read(channel: Channel) -> np.ndarray:
        seen.add(channel)
        width = group_width(channel, Lattice.of(model))
        return np.ones(
            (1, 1, 1, *[model.N] * (channel >= Channel.BY_CLASS), *[width] * (width > 1))
        )

    means = Means(read, Models.of([model])[:, None], np.ones((1, 1)) if interval else None)
    observables_of(is_train)[name].formula(means)
    return frozenset(seen)


@functools.cache
def tally_for(names: tuple[str, ...], interval: bool, stops: bool, is_train: bool = False) -> Tally:
    needed = {channel for name in names for channel in channels_of(name, interval, is_train)}
    return Tally.covering(needed, interval, stops)
