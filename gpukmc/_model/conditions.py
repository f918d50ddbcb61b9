"""What a replica meets beside its model: its start, the shutter, and where it ends."""

import dataclasses
import json
import reprlib
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from .. import _checks
from . import initial as starts
from .balance import OVERLOADED, steady_balance
from .parameters import MAX_RATE, Model

MAX_SWITCHES = 1_000_000
MAX_STOP = 10**9
EXACT_SWITCHES = 4  # that a coarsened schedule keeps


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    """A factor on F that is constant in pieces. Piece i begins at begins[i], the first at 0."""

    begins: np.ndarray
    factors: np.ndarray

    @property
    def is_steady(self) -> bool:
        return self.factors.tolist() == [1.0]

    def pairs(self) -> list[list[float]] | None:
        return None if self.is_steady else np.stack([self.begins, self.factors], axis=1).tolist()

    def factor_at(self, time: Any) -> Any:
        return self.factors[np.searchsorted(self.begins, time, side="right") - 1]

    def exposure(self, time: Any) -> Any:
        """The integral of the factor from 0."""
        piece = np.searchsorted(self.begins, time, side="right") - 1
        before = np.append(0, np.cumsum(np.diff(self.begins) * self.factors[:-1]))
        return before[piece] + (time - self.begins[piece]) * self.factors[piece]

    def mean_factor(self, since: Any, until: Any) -> Any:
        """Over a span; for one of no length, the factor that led up to it."""
        before = self.factors[np.maximum(np.searchsorted(self.begins, until) - 1, 0)]
        dose = self.exposure(until) - self.exposure(since)
        return np.where(until > since, dose / np.maximum(until - since, 1e-300), before)

    def stretches(self, since: float, until: float) -> list[tuple[float, float, float]]:
        """The beginning, end and factor of each part of a span."""
        inside = self.begins[(self.begins > since) & (self.begins < until)].tolist()
        borders = [since, *inside, until]
        return list(zip(borders, borders[1:], self.factor_at(borders[:-1]).tolist(), strict=False))

    def coarsened(self, since: float, until: float) -> "Schedule":
        """For a mean over that span: the last switches, and ever longer averages of earlier ones.

        An average runs between the middles of pieces an even number apart, so that regular pulses
        keep both their dose and their mean time.
        """
        count = int(np.searchsorted(self.begins, until))
        if count <= 2 * EXACT_SWITCHES:
            return self
        back = EXACT_SWITCHES + 4 ** np.arange(1, 11) - 3
        pieces = count - back[back < count]
        middles = (self.begins[pieces] + self.begins[pieces + 1]) / 2
        exact = self.begins[count - EXACT_SWITCHES : count]
        borders = np.unique([0, since, *middles, *exact, until])
        return Schedule(borders[:-1], np.maximum(self.mean_factor(borders[:-1], borders[1:]), 0))

    def check_rate(self, epsilon: float) -> None:
        if (peak := epsilon * float(self.factors.max())) > MAX_RATE:
            raise ValueError(f"F_schedule takes F / D to {peak:g}; the limit is {MAX_RATE:g}")


def checked_schedule(given: Any) -> Schedule:
    """Entries that change nothing are dropped, so that equal schedules are the same study."""
    form = "F_schedule must be a list of (time, factor) pairs, such as [(0, 1), (2e-3, 0)]"
    given = _checks.from_attribute(given)
    try:
        pairs = np.asarray([] if given is None else given)
    except ValueError:
        pairs = np.array([None])
    if pairs.shape == (0,):
        pairs = np.empty((0, 2))
    if pairs.dtype.kind not in "iuf" or pairs.ndim != 2 or pairs.shape[1] != 2:
        raise TypeError(f"{form}, not {reprlib.repr(given)}")
    if len(pairs) > MAX_SWITCHES:
        raise ValueError(f"F_schedule has {len(pairs):,} entries; the limit is {MAX_SWITCHES:,}")
    times, factors = pairs.astype(np.float64).T + 0.0
    for name, values in (("times", times), ("factors", factors)):
        for value in values[~(np.isfinite(values) & (values >= 0))][:1]:
            raise ValueError(f"F_schedule's {name} must be finite and at least 0, not {value}")
    for i in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise ValueError(f"F_schedule's times must increase, but {times[i + 1]} follows {times[i]}")
    if not len(times) or times[0] > 0:
        times, factors = np.append(0.0, times), np.append(1.0, factors)
    changes = np.append(True, np.diff(factors) != 0)
    return Schedule(times[changes], factors[changes])


@dataclasses.dataclass(frozen=True, eq=False)
class Conditions:
    initial: starts.Initial
    schedule: Schedule
    stop_at: int | None

    @classmethod
    def checked(cls, initial: Any = "empty", F_schedule: Any = None, stop_at: Any = None) -> Self:
        """The initial state is checked against each model, by `start`."""
        limit = None if stop_at is None else _checks.whole("stop_at", stop_at, 1, MAX_STOP)
        return cls(starts.from_attribute(initial), checked_schedule(F_schedule), limit)

    @classmethod
    def from_attributes(cls, attrs: Mapping[Any, Any]) -> Self:
        return cls.checked(
            attrs.get("initial", "empty"), *map(attrs.get, ("F_schedule", "stop_at"))
        )

    def start(self, model: Model) -> starts.Profile:
        return starts.profile(self.initial, model, float(self.schedule.factors[0]))

    def check_start(self, model: Model) -> None:
        """Refuse a steady start where BCF has no steady profile to give."""
        if self.initial != "steady" or model.steps > 1:
            return
        if steady_balance(model, float(self.schedule.factors[0])).is_overloaded:
            raise ValueError(f'initial="steady" cannot be used with F = {model.F:g}: {OVERLOADED}')

    def description(self) -> dict[str, Any]:
        return {
            "initial": starts.describe(self.initial),
            "F_schedule": self.schedule.pairs(),
            "stop_at": self.stop_at,
        }

    def attributes(self) -> dict[str, Any]:
        """Those in use, in forms that netCDF holds."""
        attrs: dict[str, Any] = {"initial": starts.to_attribute(self.initial)}
        if not self.schedule.is_steady:
            attrs["F_schedule"] = json.dumps(self.schedule.pairs())
        return attrs if self.stop_at is None else attrs | {"stop_at": self.stop_at}
