"""A study: everything that decides the numbers."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._measures import intervals, statistics
from .._measures.statistics import Recipe
from .._model.parameters import PARAMETERS
from .._model.table import Lattice, Models
from . import steadiness
from .grid import Grid
from .precision import Goal, Precision

ROUNDED_BITS = 36
STEADY_CEILING = 10**7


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
        return self.recipe.sums_layout.shape(self.models.lattice(point), self.times.shape[1])

    def identities(self, samples: int | None = None, rounded: bool = False) -> list[bytes]:
        """Each point's model, widths and first times, as bytes. Rounding forgives last digits."""
        # Saved states go by these, so a later field counts only where it is in use.
        fields = self.models.fields
        later = [name for name, about in PARAMETERS.items() if about.since > 3]
        columns = [values for name, values in fields.items() if name not in later]
        table = np.column_stack(
            [*columns, self.times[:, :samples], *map(fields.__getitem__, later)]
        )
        is_plain = np.all([fields[name] == PARAMETERS[name].default for name in later], axis=0)
        if rounded:
            fractions, powers = np.frexp(table)
            table = np.ldexp(np.round(fractions * 2.0**ROUNDED_BITS), powers)
        ends = np.broadcast_to(table.shape[1] - len(later) * is_plain, len(table)).tolist()
        found = [row[:end].tobytes() for row, end in zip(table, ends, strict=True)]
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
        recipe, longest = self.recipe, self.longest
        if last or not recipe.is_balanced:
            return statistics.summarise(sums, self.models, spans, recipe, longest, names)
        # The balance holds only in a steady state, so a point that drifts gets plain means.
        names = names and [*dict.fromkeys([*names, *steadiness.watched(recipe)])]
        found = statistics.summarise(sums, self.models, spans, recipe, longest, names)
        done = np.array([recipe.sums_layout.replicas_in(one) for one in sums])
        drifts = steadiness.drifts(found, done, self.models, self.times, recipe)
        if rows := np.flatnonzero(drifts).tolist():
            some = [sums[row] for row in rows]
            plain = dataclasses.replace(recipe, estimator="plain")
            again = statistics.summarise(
                some, self.models[rows], spans[rows], plain, longest, names
            )
            for name, values in again.items():
                found[name][rows] = values
        return found


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """Points are numbered by *rows*, in C order over the grid."""

    grid: Grid
    times: np.ndarray  # with own_times, over the grid and then the samples
    own_times: bool
    recipe: Recipe
    goal: Goal
    seed: int | None  # None until it is drawn, or read from a store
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

    @property
    def replicas(self) -> int:
        return self.goal.replicas

    @property
    def precision(self) -> Precision | None:
        return self.goal.precision

    @property
    def samples(self) -> int:
        return self.times.shape[-1]

    @functools.cached_property
    def longest(self) -> Lattice:
        """The largest N, and the most steps."""
        return Lattice(int(self.grid.fields["N"].max()), int(self.grid.fields["steps"].max()))

    @functools.cached_property
    def sums_shape(self) -> tuple[int, int, int]:
        return self.recipe.sums_layout.shape(self.longest, self.samples)

    @functools.cached_property
    def point_bytes(self) -> int:
        return 8 * math.prod(self.sums_shape)

    @property
    def models(self) -> Models:
        """The models, as arrays that broadcast over the grid."""
        return Models(self.grid.fields)

    def flat(self, values: Any) -> np.ndarray:
        """List by rows something that broadcasts over the grid."""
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
        """A study of one of its points."""
        part = self.part([row])
        grid = Grid({}, {name: values[0, ...] for name, values in part.models.fields.items()})
        own: Any = {"times": part.times[0], "own_times": False, "widths": part.widths_of(0)}
        return dataclasses.replace(self, grid=grid, **own)

    def identities(self, samples: int | None = None, rounded: bool = False) -> list[bytes]:
        return self.part(np.arange(self.points)).identities(samples, rounded)
