"""A study: everything that decides the numbers, checked before any work."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks
from .._measures import tally
from .._model import initial as starts
from .._model.initial import Initial
from .._model.parameters import FIELDS, Model, checked_model
from .streams import MAX_SEED

MAX_REPLICAS = 10**12
MAX_POINTS = 1_000_000
MAX_AXIS = 100_000
MAX_POINT_BYTES = 2 * 10**9  # one point's sums are one chunk, and Blosc stops at 2^31

Index = tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    model: Model  # the first point
    times: np.ndarray
    sweep: dict[str, np.ndarray]
    initial: Initial
    replicas: int
    seed: int | None  # None until it is drawn, or read from the store

    @property
    def shape(self) -> Index:
        return tuple(len(values) for values in self.sweep.values())

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def longest(self) -> int:
        """The largest N."""
        return int(np.max(self.sweep.get("N", self.model.N)))

    @property
    def point_bytes(self) -> int:
        return tally.sums_bytes(self.longest, len(self.times))

    @property
    def fixed_fields(self) -> dict[str, float]:
        return {name: getattr(self.model, name) for name in FIELDS if name not in self.sweep}

    def model_at(self, index: Index) -> Model:
        pairs = zip(self.sweep.items(), index, strict=True)
        return dataclasses.replace(self.model, **{name: values[i] for (name, values), i in pairs})

    def grid(self, name: str) -> np.ndarray:
        """A field of the model at every point."""
        axes = dict(zip(self.sweep, np.ix_(*self.sweep.values()), strict=True))
        return np.broadcast_to(axes.get(name, getattr(self.model, name)), self.shape)

    def definition(self) -> dict[str, Any]:
        """The study as plain data, less the replicas and the seed."""
        return {
            "model": self.fixed_fields,
            "sweep": {name: values.tolist() for name, values in self.sweep.items()},
            "times": self.times.tolist(),
            "initial": starts.describe(self.initial),
        }


def from_definition(definition: Mapping[str, Any], replicas: Any, seed: Any) -> Study:
    """The inverse of Study.definition."""
    sweep, initial = definition["sweep"], starts.from_description(definition["initial"])
    first = {name: values[0] for name, values in sweep.items()}
    model = Model(**{**definition["model"], **first})
    return make_study(model, definition["times"], replicas, seed, initial, sweep)


def make_study(model: Any, times: Any, replicas: Any, seed: Any, initial: Any, sweep: Any) -> Study:
    model, axes = checked_model(model), _checked_axes(sweep)
    model = dataclasses.replace(model, **{name: values[0] for name, values in axes.items()})
    for name, values in axes.items():
        # Every limit on one field is an interval, so the ends of an axis stand for all of it.
        for value in (values.min(), values.max()):
            starts.profile(initial, dataclasses.replace(model, **{name: value}))
    if "F" in axes and "D" in axes:
        dataclasses.replace(model, F=axes["F"].max(), D=axes["D"].min())

    study = Study(
        model=model,
        times=_checks.sample_times(times, float(np.max(axes.get("D", model.D)))),
        sweep=axes,
        initial=initial,
        replicas=_checks.whole("replicas", replicas, 1, MAX_REPLICAS),
        seed=None if seed is None else _checks.whole("seed", seed, 0, MAX_SEED),
    )
    _check_size(study)
    return study


def _checked_axes(sweep: Any) -> dict[str, np.ndarray]:
    if sweep is None:
        return {}
    if not isinstance(sweep, Mapping):
        raise TypeError(f'sweep must be a dict like {{"F": [0, 1]}}, not a {type(sweep).__name__}')
    axes = {}
    for name, given in sweep.items():
        _checks.one_of("sweep key", name, FIELDS)
        values = _checks.real_array(f"sweep of {name}", given, MAX_AXIS)
        distinct, repeats = np.unique(values, return_counts=True)
        if repeats.max() > 1:
            raise ValueError(f"sweep of {name} repeats {distinct[repeats.argmax()]}; list it once")
        if name == "N":
            values = np.array([Model(N, 0).N for N in values.tolist()], np.int64)
        axes[name] = values
    points = math.prod(len(values) for values in axes.values())
    if points > MAX_POINTS:
        raise ValueError(f"sweep has {points:,} points; the limit is {MAX_POINTS:,}")
    return axes


def _check_size(study: Study) -> None:
    what = f"a point with N = {study.longest:,} and {len(study.times):,} times"
    if study.point_bytes > MAX_POINT_BYTES:
        raise ValueError(
            f"{what} needs {_checks.byte_size(study.point_bytes)} of sums; the limit is "
            f"{_checks.byte_size(MAX_POINT_BYTES)}. Ask for fewer times, or split them between runs"
        )
    start = starts.profile(study.initial, dataclasses.replace(study.model, N=study.longest))
    adatoms = float(start.fixed.sum() + start.mean.sum())
    if adatoms * study.replicas > 1e18:
        raise ValueError(
            f"initial holds {adatoms:g} adatoms; times replicas, the limit of the sums is 1e18"
        )
