"""Letting a call go on with work that a store holds, where the two differ in nothing that matters.

C libraries differ in the last bit of exp and tanh, so the same energies can give other rates on
another machine. And a train's default observables have grown since format 3.
"""

import contextlib
import dataclasses
import logging
from pathlib import Path

import numpy as np

from .._errors import StoreError
from .._study import steadiness
from .._study.checking import without_bunches
from .._study.definition import differences
from .._study.study import Study
from .layout import open_layout
from .snapshot import Snapshot

log = logging.getLogger("gpukmc")

ROUNDING = 2e-15  # about ten units in the last place


def _snapped(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Our values, each replaced by one of theirs that differs only by rounding."""
    known = np.unique(theirs)
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, ours)]
    is_near = (np.abs(nearest - ours) <= ROUNDING * np.abs(ours)) & ~np.isin(ours, known)
    found = np.where(is_near, nearest, ours)
    return found if len(np.unique(found)) == len(np.unique(ours)) else ours


def _with_values_of(study: Study, other: Study, with_axes: bool) -> Study:
    """The study with the other's parameters and times, where they differ only by rounding."""
    grid = study.grid
    axes = {
        name: _snapped(values, other.grid.axes.get(name, values)) if with_axes else values
        for name, values in grid.axes.items()
    }
    fields = {
        name: _snapped(values, other.grid.fields[name]) if with_axes or name not in axes else values
        for name, values in grid.fields.items()
    }
    has_changed = any((fields[name] != values).any() for name, values in grid.fields.items())
    grid, times = grid._replace(axes=axes, fields=fields), study.times
    if study.steady and has_changed:
        models = map(grid.model, range(study.points))
        times = np.array([steadiness.times(m, study.recipe, study.steady) for m in models])
    elif not study.steady and (has_changed or with_axes):
        times = _snapped(times, other.times)
    return dataclasses.replace(study, grid=grid, times=times.reshape(study.times.shape))


def _with_observables_of(study: Study, other: Study) -> Study:
    earlier = without_bunches(study)
    if earlier.recipe.observables != other.recipe.observables:
        return study
    return earlier


def adapted(study: Study, root: Path | None, sources: list[Snapshot], by_default: bool) -> Study:
    """The study as its store has it, or else as its sources do.

    `by_default` says whether its observables were left to the default.
    """
    others, is_store = [source.layout.study for source in sources], False
    if root is not None:
        with contextlib.suppress(StoreError):  # it is new, or will be refused in due course
            others, is_store = [open_layout(root).study], True
    if is_store and not differences(others[0], study):
        return study
    found = study
    for other in others:
        found = _with_values_of(found, other, with_axes=is_store)
        found = _with_observables_of(found, other) if by_default else found
    if is_store and differences(others[0], found):
        return study
    if found.identities() != study.identities():
        log.warning("gpukmc: some values differ from the stored ones only by rounding; using those")
    if found.recipe.observables != study.recipe.observables:
        log.warning(
            "gpukmc: the stored work has no bunch statistics, so this result has none; to get "
            "them, run into a new store and without reuse"
        )
    return found
