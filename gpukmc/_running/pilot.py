"""How long a study will take and how large it will be, from short runs of a few of its points."""

import dataclasses
import time
from typing import NamedTuple

import numpy as np

from .._measures.observables import OBSERVABLES
from .._store import chunks
from .._store.sink import summarise
from .._study import precision
from .._study.grid import Grid
from .._study.study import Study
from .costs import replica_costs
from .tasks import Piece, Task
from .workers import Slot, Workers

POINTS = 5
SECONDS = 8.0  # in all, about
FIRST_COST = 5e4  # of a replica in the first stage
GROWTH = 4  # of the time reached, from stage to stage
STEADY_GROWTH = 1.2 * GROWTH  # of the events, if the terrace has stopped filling
SAFE_ADATOMS = 3  # with fewer, no pile is to be expected later
RESOLVED = 0.3  # a larger relative error says too little about the replicas needed


class Forecast(NamedTuple):
    """`least` and `most` differ where the pilot cannot know."""

    least: float
    most: float
    doubts: frozenset[str]
    replicas: float  # still to run
    size: float


class _Trial(NamedTuple):
    seconds: float  # a replica
    replicas: int
    values: dict[str, np.ndarray]
    sums: np.ndarray


class _Pilot:
    """Of one point."""

    def __init__(self, study: Study, row: int, workers: Workers, key: object, slot: Slot) -> None:
        self._workers, self._key, self._lanes = workers, key, slot.capacity.lanes
        part, self._whole = study.part([row]), study
        names = tuple(
            n for n in OBSERVABLES if n in (*study.recipe.observables, "events", "adatoms")
        )
        self._study = dataclasses.replace(
            study,
            grid=Grid({}, {name: values[0, ...] for name, values in part.models.fields.items()}),
            times=part.times[0],
            own_times=False,
            recipe=dataclasses.replace(study.recipe, observables=names),
            seed=0,
        )

    def _trial(self, share: float, replicas: int) -> _Trial:
        part = dataclasses.replace(self._study, times=self._study.times * share).part([0])
        future = self._workers.submit(Task(part, [Piece(0, 0, replicas, 1.0)]), self._key)
        if not (outcome := self._workers.collect(future)):
            return self._trial(share, replicas)
        return _Trial(
            outcome.seconds / replicas, replicas, part.summarise([outcome.sums[0]]), outcome.sums[0]
        )

    def forecast(self, done: float, seconds: float) -> Forecast:
        study = self._study
        share, count = (
            min(1.0, FIRST_COST / replica_costs(study)[0]),
            min(2 * self._lanes, study.replicas),
        )
        self._trial(share / GROWTH, 1)  # compiles
        deadline = time.monotonic() + seconds
        earlier, trial = self._trial(share / GROWTH, count), self._trial(share, count)
        while share < 1:
            step = min(GROWTH, 1 / share)
            if time.monotonic() + trial.seconds * count * step * 1.5 > deadline:
                break
            share = min(1.0, share * GROWTH)
            earlier, trial = trial, self._trial(share, count)
        if share == 1:
            spare = deadline - time.monotonic() if study.precision else min(0.3, seconds)
            if (more := min(int(spare / trial.seconds), study.replicas)) > count:
                trial = self._trial(1.0, more)

        least = most = trial.seconds / share
        doubts = set()
        if share < 1 and (slowing := self._possible_slowing(earlier, trial, share)) > 1:
            least, most = (least * slowing**0.5,) * 2 if slowing < 4 else (least, least * slowing)
            doubts |= (
                {"terraces may go on filling after the pilot's end"} if most > least else set()
            )
        if share < 1 and study.recipe.conditions.stop_at:
            least = trial.seconds
            doubts.add("replicas may stop at any time after the pilot's end")
        fewest = needed = float(study.replicas)
        if study.precision:
            shortfall = precision.shortfall(trial.values, study.precision, study.models.k)[0]
            fewest = study.next_stop(0)
            if share == 1 and shortfall * min(study.precision.values()) < RESOLVED:
                wanted = min(int(trial.replicas * shortfall**2), study.replicas)
                fewest = needed = study.next_stop(wanted)
            elif fewest < needed:
                doubts.add("the pilot is too short to tell the replicas that the precision needs")
        saving, size = self._storage(trial, needed)
        left = max(needed - done, 0)
        least, most = least * max(fewest - done, 0) + saving, most * left + saving
        return Forecast(least, most, frozenset(doubts), left, size)

    def _possible_slowing(self, earlier: _Trial, trial: _Trial, share: float) -> float:
        """How many times the pilot's rate of events the rest of the run could have."""
        model, conditions = self._study.grid.model(0), self._study.recipe.conditions
        before, events = (float(one.values["events"][0, -1]) for one in (earlier, trial))
        end = float(self._study.times[-1])
        filling = events > STEADY_GROWTH * before or conditions.schedule.begins[-1] > share * end
        may_run_away = model.F > 0 and not trial.values["adatoms"][0, -1] < SAFE_ADATOMS
        if not (filling or may_run_away):
            return 1.0
        gained = model.F * float(conditions.schedule.exposure(end)) + np.nan_to_num(
            trial.values["adatoms"][0, -1]
        )
        fullest = min(model.N - 1, conditions.stop_at or np.inf, gained + model.N * model.k)
        return float(max(1.0, 2 * fullest * share * end * model.D / max(1.0, events)))

    def _storage(self, trial: _Trial, replicas: float) -> tuple[float, float]:
        """The seconds to summarise the point, and its bytes."""
        study, N = dataclasses.replace(self._study, recipe=self._whole.recipe), self._study.longest
        sums = study.recipe.tally.converted(trial.sums, self._study.recipe.tally, N)
        began = time.perf_counter()
        summary = summarise(study.part([0]), [sums])
        seconds = time.perf_counter() - began
        # Sums of the full run's size and noise compress as the real ones will.
        scale = replicas / trial.replicas
        drawn = np.random.default_rng(0).normal(
            sums.mean(axis=0) * scale, sums.std(axis=0) * scale**0.5
        )
        batch = chunks.pack(np.clip(np.abs(drawn), 0, 1e18).astype(np.int64))
        derived = sum(len(chunks.pack(values)) for values in summary.values.values())
        return seconds, derived + len(sums) * len(batch)


def forecast(
    study: Study, done: np.ndarray, unsettled: np.ndarray, workers: Workers
) -> tuple[Forecast, int]:
    """For all points together; and how many workers share them."""
    while not (slots := workers.slots()):
        time.sleep(0.05)
    key, slot = max(slots.items(), key=lambda item: item[1].capacity.lanes)
    crew = sum(one.size * slot.capacity.pace / one.capacity.pace for one in slots.values())

    work = replica_costs(study) * np.maximum(study.replicas - done, 0) * unsettled
    rows = np.flatnonzero(work) if work.any() else np.zeros(1, int)
    stands_for = np.ones(len(rows)) * work.any()
    if len(rows) > POINTS:  # points at even steps of the cumulative work stand for all of it
        marks = (np.arange(POINTS) + 0.5) / POINTS * work.sum()
        rows, weights = np.unique(np.searchsorted(work.cumsum(), marks), return_counts=True)
        stands_for = weights / POINTS * work.sum() / work[rows]
    found = [
        _Pilot(study, int(row), workers, key, slot).forecast(float(done[row]), SECONDS / len(rows))
        for row in rows
    ]
    least, most, replicas = np.array([(one.least, one.most, one.replicas) for one in found]).T
    left = replicas @ stands_for if study.precision else np.maximum(study.replicas - done, 0).sum()
    total = Forecast(
        least=least @ stands_for / crew,
        most=most @ stands_for / crew,
        doubts=frozenset().union(*(one.doubts for one in found)),
        replicas=float(left),
        size=float(np.mean([one.size for one in found])) * study.points,
    )
    return total, sum(one.size for one in slots.values())
