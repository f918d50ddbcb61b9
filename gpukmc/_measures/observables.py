"""Every observable, the geometry that offers it, and the channels and axes that it needs."""

import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from .._model.parameters import Model, is_train
from .._model.table import Lattice, Models
from .._model.widths import NARROWEST
from . import one_step
from .balanced import BALANCE_CHECKS, BALANCED
from .formulas import Means, Observable
from .sums_layout import COUNT_BINS, COUNT_CLASSES, WIDEST_BIN, Channel, SumsLayout, group_width
from .trains import EVEN_STEPS, TRAIN_OBSERVABLES

STEP_OBSERVABLES = one_step.STEP_OBSERVABLES | BALANCE_CHECKS

# For labels, which a name has whatever the model. Its formula is that of the geometry.
OBSERVABLES = STEP_OBSERVABLES | {
    name: TRAIN_OBSERVABLES[name] for name in TRAIN_OBSERVABLES if name not in STEP_OBSERVABLES
}


class Geometry(NamedTuple):
    """What tells the results of one step from those of a train."""

    name: str
    fewest_steps: int
    headlines: tuple[str, ...]  # the scalars that tables show first
    mapped: tuple[str, ...]  # and those that plots of sweeps show

    @property
    def observables(self) -> dict[str, Observable]:
        return TRAIN_OBSERVABLES if self == TRAIN else STEP_OBSERVABLES

    def lacks(self, name: str, m: Any, stop_at: int | None, interval: bool) -> str:
        """What a run would need to have that observable; empty if it has it."""
        if name not in self.observables:
            return f"is an observable of {(ONE_STEP if self == TRAIN else TRAIN).name}"
        about, needs = self.observables[name], []
        if about.needs == BALANCED:
            needs.append('steady with estimator="balanced"')
        elif about.needs == EVEN_STEPS:
            needs += [EVEN_STEPS] if np.all(m.steps % 2) else []
        elif about.needs and not np.any(
            stop_at if about.needs == "stop_at" else getattr(m, about.needs)
        ):
            needs.append(about.needs)
        if about.is_counted and not interval:
            needs.append('sampling="interval" in a train, where it is counted')
        return f"needs {' and '.join(needs)}; set it" if needs else ""


ONE_STEP = Geometry(
    "one step alone, not a train",
    1,
    ("adatoms", "supersaturation_plus", "flux_plus", "step_position"),
    ("adatoms", "flux_correction_plus", "pile_up", "step_velocity"),
)
_OF_WIDTHS = "height_variance", "width_variance", "bunch_size", "adatoms"
TRAIN = Geometry("a train; set steps to 2 or more", 2, _OF_WIDTHS, _OF_WIDTHS)


def geometry_of(m: Model | Models | Lattice) -> Geometry:
    return TRAIN if is_train(m) else ONE_STEP


def available(m: Model | Models, stop_at: int | None, interval: bool = False) -> tuple[str, ...]:
    """The observables that mean something for at least one of the models."""
    geometry = geometry_of(m)
    return tuple(n for n in geometry.observables if not geometry.lacks(n, m, stop_at, interval))


def before_bunches(names: tuple[str, ...]) -> tuple[str, ...]:
    """Those of the names that a train recorded by default up to format 3."""
    return tuple(name for name in names if OBSERVABLES[name].since <= 3)


def lattice_axes(
    lattice: Lattice, names: Collection[str] = tuple(OBSERVABLES)
) -> dict[str, np.ndarray]:
    """The labels of the dimensions that these observables use."""
    ranges = {
        "site": (1, lattice.N),
        "lab_site": (0, lattice.N),
        "count_class": (1, COUNT_CLASSES + 1),
        "count": (0, COUNT_BINS),
        "terrace": (0, lattice.steps),
        "width": (NARROWEST, WIDEST_BIN * lattice.N + 1),
        "mode": (1, lattice.steps // 2 + 1),
        "size": (2, lattice.steps + 1),
    }
    used = own_dims(names)
    return {dim: np.arange(*ends) for dim, ends in ranges.items() if dim in used}


def own_dims(names: Collection[str]) -> set[str]:
    return {dim for name in names for dim in OBSERVABLES[name].dims}


@functools.cache
def channels_of(name: str, interval: bool, geometry: Geometry) -> frozenset[Channel]:
    """The channels that a formula reads. Trying it keeps any list from falling out of step."""
    seen, model = set(), Model(3, 0.1, steps=geometry.fewest_steps)

    def read(channel: Channel) -> np.ndarray:
        seen.add(channel)
        width = group_width(channel, Lattice.of(model))
        sites = (model.N,) if channel >= Channel.BY_CLASS else ()
        return np.ones((1, 1, 1, *sites, width) if width > 1 else (1, 1, 1, *sites))

    means = Means(read, Models.of([model])[:, None], np.ones((1, 1)) if interval else None)
    geometry.observables[name].formula(means)
    return frozenset(seen)


@functools.cache
def layout_for(
    names: tuple[str, ...], interval: bool, stops: bool, geometry: Geometry
) -> SumsLayout:
    needed = {channel for name in names for channel in channels_of(name, interval, geometry)}
    return SumsLayout.covering(needed, interval, stops)
