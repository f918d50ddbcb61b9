"""When a point has reached the precision that was asked for."""

import functools
import reprlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .. import _checks
from .._measures.observables import OBSERVABLES

Precision = dict[str, float]

# The replica counts at which a point may be judged: 32, 48, 64, 96 and so on. It is coarse, since
# each look may catch an error that is low by chance.
LADDER = np.array([base << doublings for doublings in range(36) for base in (32, 48)])
FEWEST = int(LADDER[0])  # so that every batch has a replica
FIRST_RUNG = 1024  # by default


def checked_precision(given: Any, recorded: Collection[str]) -> Precision | None:
    if given is None:
        return None
    given = _checks.from_attribute(given)
    if not isinstance(given, Mapping) or not given:
        raise TypeError(
            f'precision must be a dict like {{"flux_plus": 0.01}}, not {reprlib.repr(given)}; '
            f"the choices are {', '.join(recorded)}"
        )
    checked = {}
    for name, error in given.items():
        if name in OBSERVABLES and name not in recorded:
            raise ValueError(
                f"precision names {name}, which this run does not record; add it to observables, "
                f"or choose from {', '.join(recorded)}"
            )
        _checks.one_of("name in precision:", name, recorded)
        checked[name] = _checks.real(f"the precision of {name}", error)
        if not 0 < checked[name] <= 1:
            raise ValueError(
                f"the precision of {name} is a relative error above 0 and at most 1, such as 0.01 "
                f"for 1%, not {checked[name]:g}"
            )
    return checked


@functools.cache
def rungs(first: int) -> np.ndarray:
    return np.append(first, LADDER[first < LADDER])


def next_rung(done: int, first: int, ceiling: int) -> int:
    return min(int(rungs(first)[np.searchsorted(rungs(first), done, side="right")]), ceiling)


def shared_rung(one: int, other: int) -> int:
    """The first from which on two ladders are the same."""
    return int(np.intersect1d(rungs(one), rungs(other))[0])


def shortfall(
    values: Mapping[str, np.ndarray], precision: Precision, exempt: Mapping[str, Any]
) -> np.ndarray:
    """For each point, its worst error over the one wanted, at the last time. At most 1 is enough.

    `values` are over (point, time, ...). What has no error is met, and so is a name at the points
    that `exempt` marks for it. Any other 0 or NaN falls short without end.
    """

    def largest(array: np.ndarray) -> np.ndarray:
        return np.asarray(np.fmax.reduce(np.abs(array[:, -1]).reshape(len(array), -1), axis=1))

    def ratio(name: str) -> np.ndarray:
        error = largest(values[f"{name}_se"])
        is_certain = (error == 0) | exempt.get(name, False)
        return np.where(is_certain, 0, error / (precision[name] * largest(values[name])))

    with np.errstate(all="ignore"):
        ratios = list(map(ratio, precision))
    return np.asarray(np.where(np.isnan(ratios), np.inf, ratios).max(axis=0))


def tightest(one: Precision | None, other: Precision | None) -> Precision | None:
    """What stops no sooner than either. None never stops early."""
    if one is None or other is None:
        return None
    return {name: min(one.get(name, 1.0), other.get(name, 1.0)) for name in one | other}
