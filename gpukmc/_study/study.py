"""A study: everything that decides the numbers, checked before any work."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._measures import intervals, statistics
from .._measures.observables import OBSERVABLES, available, observables_of
from .._measures.statistics import Recipe
from .._measures.trains import NEED_INTERVALS
from .._model.conditions import Conditions
from .._model.parameters import one_step
from .._model.table import Lattice, Models
from . import steadiness
from .grid import Grid, make_grid, times_at_points, widths_at_points
from .precision import FEWEST, FIRST_RUNG, Precision, checked_precision, next_rung
from .seeds import checked_seed

MAX_REPLICAS = 10**12
MAX_POINT_BYTES = 2 * 10**9  # one point's sums are one chunk, and Blosc stops at 2^31
MAX_SUM = 1e18
ROUNDED_BITS = 36
STEADY_PRECISION, STEADY_CEILING = {"adatoms": 0.01}, 10**7


class Part(NamedTuple):
    """Some points of a study: all that a worker needs to run and to summarise them."""

    models: Models
    times: np.ndarray  # (point, sample)
    recipe: Recipe
    seed: int
    longest: Lattice
    widths: np.ndarray | None = None  # (point, terrace), unless all are even

    def pick(self, rows: Any) -> "Part":
        widths = None if self.widths is None else self.widths[rows]
        return self._replace(models=self.models[rows], times=self.times[rows], widths=widths)

    def widths_of(self, point: int) -> np.ndarray:
        N, steps = self.models.lattice(point)
        return np.full(steps, N) if self.widths is None else self.widths[point, :steps]

    def sums_shape(self, point: int) -> tuple[int, int, int]:
        """Without the padding."""
        return self.recipe.tally.shape(self.models.lattice(point), self.times.shape[1])

    def identities(self, samples: int | None = None, rounded: bool = False) -> list[bytes]:
        """For each point, its model, widths and first times. Rounding forgives last digits."""
        table = np.column_stack([*self.models.fields.values(), self.times[:, :samples]])
        if rounded:
            fractions, powers = np.frexp(table)
            table = np.ldexp(np.round(fractions * 2.0**ROUNDED_BITS), powers)
        found = [row.tobytes() for row in table]
        for point in range(len(found)) if self.widths is not None else ():
            if np.ptp(widths := self.widths_of(point)):
                found[point] += widths.tobytes()
        return found

    def summarise(
        self, sums: Sequence[np.ndarray], names: Sequence[str] | None = None, last: bool = False
    ) -> dict[str, np.ndarray]:
        """Each observable and its error, at every time or at the last alone."""
        spans = intervals.bounds(self.times)
        if last:
            sums, spans = [one[:, -1:] for one in sums], spans[:, -1:]
        return statistics.summarise(sums, self.models, spans, self.recipe, self.longest, names)


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """Points are numbered by *rows*, in C order over the grid."""

    grid: Grid
    times: np.ndarray  # with own_times, over the grid and then the samples
    own_times: bool
    recipe: Recipe
    replicas: int
    seed: int | None  # None until it is drawn, or read from a store
    precision: Precision | None = None
    min_replicas: int = FIRST_RUNG
    widths: np.ndarray | None = None  # as `widths_at_points` gives them
    steady: float = 0.0  # if the times are those of `steadiness`, the stretch that they were given

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape

    @functools.cached_property
    def points(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def unsteady(self) -> np.ndarray:
        """The rows that are not run, as they can have no steady state."""
        return self.flat(self.times[..., -1] == 0) & bool(self.steady)

    @property
    def skips_zeros(self) -> bool:
        """Whether a precision lets off values that are certainly 0, as their ceiling is too far."""
        return bool(self.steady) and self.replicas >= STEADY_CEILING

    def next_stop(self, done: int) -> int:
        """Where a point with `done` replicas is next judged, or ends."""
        return (
            next_rung(done, self.min_replicas, self.replicas) if self.precision else self.replicas
        )

    @property
    def samples(self) -> int:
        return self.times.shape[-1]

    @functools.cached_property
    def longest(self) -> Lattice:
        """The largest N, and the most steps."""
        return Lattice(int(self.grid.fields["N"].max()), int(self.grid.fields["steps"].max()))

    @functools.cached_property
    def sums_shape(self) -> tuple[int, int, int]:
        return self.recipe.tally.shape(self.longest, self.samples)

    @functools.cached_property
    def point_bytes(self) -> int:
        return 8 * math.prod(self.sums_shape)

    @property
    def fixed_fields(self) -> dict[str, float]:
        fields = self.grid.fields.items()
        return {
            name: value.item()
            for name, value in fields
            if not value.ndim and name not in self.grid.axes
        }

    @property
    def models(self) -> Models:
        """As arrays that broadcast over the grid."""
        return Models(self.grid.fields)

    def flat(self, values: Any) -> np.ndarray:
        """Something that broadcasts over the grid, by rows."""
        return np.broadcast_to(values, self.shape).reshape(-1)

    def part(self, rows: Any) -> Part:
        rows = np.asarray(rows, np.intp)
        fields = self.grid.fields.items()
        models = Models({name: np.broadcast_to(v, self.shape).flat[rows] for name, v in fields})
        times = np.broadcast_to(self.times.reshape(-1, self.samples), (self.points, self.samples))
        widths = self.widths
        if widths is not None:
            widths = np.broadcast_to(widths, (self.points, self.longest.steps))[rows]
        return Part(models, times[rows], self.recipe, self.seed or 0, self.longest, widths)

    def alone(self, row: int) -> "Study":
        """One of its points."""
        part = self.part([row])
        grid = Grid({}, {name: values[0, ...] for name, values in part.models.fields.items()})
        own: Any = {"times": part.times[0], "own_times": False, "widths": part.widths_of(0)}
        return dataclasses.replace(self, grid=grid, **own)

    def identities(self, samples: int | None = None, rounded: bool = False) -> list[bytes]:
        return self.part(np.arange(self.points)).identities(samples, rounded)


def make_study(
    model: Any,
    times: Any,
    replicas: Any,
    seed: Any = None,
    initial: Any = "empty",
    sweep: Any = None,
    sampling: Any = "instant",
    precision: Any = None,
    observables: Any = None,
    F_schedule: Any = None,
    stop_at: Any = None,
    min_replicas: Any = None,
    widths: Any = None,
    steady: float = 0.0,
) -> Study:
    """With `steady`, the stretch of its times, `times` is not used."""
    interval = _checks.one_of("sampling", sampling, intervals.SAMPLINGS) == "interval"
    conditions = Conditions.checked(initial, F_schedule, stop_at)
    replicas = _checks.whole("replicas", replicas, 1, MAX_REPLICAS)
    grid = make_grid(model, sweep)
    models = Models(grid.fields)
    conditions.schedule.check_rate(float(np.max(models.epsilon)))
    is_train, possible = models.first().steps > 1, available(models, conditions.stop_at, interval)
    for name in precision if isinstance(precision, Mapping) else ():
        _require_possible("precision", name, possible, is_train)
    names = _checked_observables(observables, possible, is_train)
    if steady:
        one_step(models.first(), "steady")
        names = _steady_observables(names, observables is not None)
        points = map(grid.model, range(math.prod(grid.shape)))
        table = np.array([steadiness.times(one, conditions, steady) for one in points])
        table = table.reshape(*grid.shape, -1)
    elif callable(times):
        table = times_at_points(times, grid)
    else:
        table = _checks.sample_times(times, float(np.max(models.D)))
    study = Study(
        grid=grid,
        times=table,
        own_times=bool(steady) or callable(times),
        min_replicas=_checked_first_rung(min_replicas, precision),
        steady=steady,
        recipe=Recipe(conditions, interval, names, is_train),
        widths=widths_at_points(widths, grid),
        replicas=replicas,
        precision=checked_precision(precision, names),
        seed=checked_seed(seed),
    )
    _check_size(study)
    for row in range(study.points if conditions.initial == "steady" and not steady else 0):
        conditions.check_start(grid.model(row))
    return study


def make_steady_study(
    model: Any,
    replicas: Any = None,
    precision: Any = None,
    min_replicas: Any = None,
    initial: Any = "steady",
    stretch: Any = 1.0,
    **options: Any,
) -> Study:
    """Of `gpukmc.steady`."""
    if precision is None and replicas is None:
        precision = STEADY_PRECISION
    study = make_study(
        model,
        None,
        STEADY_CEILING if replicas is None else replicas,
        initial=initial,
        sampling="interval",
        precision=precision,
        min_replicas=FEWEST if min_replicas is None and precision is not None else min_replicas,
        steady=_checks.real("stretch", stretch, 1, 1e6),
        **options,
    )
    reasons = (
        steadiness.can_never_settle(study.grid.model(row), study.recipe.conditions, study.steady)
        for row in range(study.points)
    )
    if study.unsteady.all() and (reason := next(reasons)) and all(reasons):
        raise ValueError(f"there is no steady state{' at any point' * bool(study.shape)}: {reason}")
    return study


def _checked_first_rung(given: Any, precision: Any) -> int:
    if given is None:
        return FIRST_RUNG
    if precision is None:
        raise ValueError(
            "min_replicas is the fewest at which a precision stops; give precision too, or drop it"
        )
    return _checks.whole("min_replicas", given, FEWEST, MAX_REPLICAS)


def _steady_observables(names: tuple[str, ...], are_chosen: bool) -> tuple[str, ...]:
    for name in (name for name in names if are_chosen and name in steadiness.WITHOUT_STEADY_VALUE):
        raise ValueError(f"observables names {name}, which has no steady value; use simulate")
    kept = {*names, *steadiness.WATCHED} - set(steadiness.WITHOUT_STEADY_VALUE)
    return tuple(name for name in OBSERVABLES if name in kept)


def _require_possible(what: str, name: Any, possible: tuple[str, ...], is_train: bool) -> None:
    if name in possible or name not in OBSERVABLES:
        return
    if name not in observables_of(is_train):
        kind = "one step alone, not a train" if is_train else "a train; set steps to 2 or more"
        raise ValueError(f"{what} names {name}, which is an observable of {kind}")
    needs = [OBSERVABLES[name].needs] * bool(OBSERVABLES[name].needs)
    needs += ['sampling="interval" in a train, where it is counted'] * (
        is_train and name in NEED_INTERVALS
    )
    raise ValueError(f"{what} names {name}, which needs {' and '.join(needs)}; set it")


def _checked_observables(given: Any, possible: tuple[str, ...], is_train: bool) -> tuple[str, ...]:
    if given is None:
        return possible
    names = _checks.names_among("observables", given, OBSERVABLES)
    for name in names:
        _require_possible("observables", name, possible, is_train)
    return names


def _check_size(study: Study) -> None:
    what = f"a point with N = {study.longest.N:,} and {study.samples:,} times"
    if study.point_bytes > MAX_POINT_BYTES:
        raise ValueError(
            f"{what} needs {_checks.byte_size(study.point_bytes)} of sums; the limit is "
            f"{_checks.byte_size(MAX_POINT_BYTES)}. Ask for fewer times or fewer observables"
        )
    N, k, adatoms = study.flat(study.models.N), study.flat(study.models.k), 0.0
    cells = study.flat(study.models.steps) * (N - 1)
    for row in {cells.argmin(), cells.argmax(), k.argmax()}:
        start = study.recipe.conditions.start(study.grid.model(int(row)))
        adatoms = max(adatoms, float(start.fixed.sum() + start.mean.sum()))
    if adatoms * study.replicas > MAX_SUM:
        raise ValueError(
            f"initial holds {adatoms:g} adatoms; times replicas, the limit of the sums is 1e18"
        )
    if study.recipe.interval and adatoms:
        lengths = intervals.lengths(intervals.bounds(study.times), study.models.D[..., None])
        probes = intervals.probes(lengths, study.models.N[..., None]).max()
        # Adatoms leave at most at the rate of events, so only a huge pile lasts that long.
        if adatoms * min(probes, adatoms) * study.replicas > MAX_SUM:
            raise ValueError(
                f"initial holds {adatoms:g} adatoms, which is beyond the limit of the sums for "
                "intervals this long; use shorter intervals or fewer replicas"
            )
