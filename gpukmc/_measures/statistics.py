"""From integer sums to means and standard errors. Floats are made here and nowhere else.

All arithmetic is element by element and in a fixed order, so a value does not depend on the
other times or points that it is computed with.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._model.events import EDGE_STATES
from .._model.parameters import Model
from . import tally
from .observables import from_means

NOT_COMPUTED = np.array(np.nan)
SLAB_BYTES = 4_000_000  # sums converted at once; keeps the temporaries small


class Batches(NamedTuple):
    """One point's observables: over all replicas, and for each batch that has any."""

    sizes: np.ndarray
    overall: dict[str, np.ndarray]
    each: dict[str, np.ndarray]

    def standard_error(self, each: np.ndarray, overall: np.ndarray) -> np.ndarray:
        """Of a mean over replicas, from the scatter of its batch means. NaN for one replica."""
        if len(self.sizes) < 2:
            return np.full(np.shape(overall), np.nan)
        total = np.zeros(np.shape(overall))
        with np.errstate(over="ignore", invalid="ignore"):
            for size, means in zip(self.sizes.tolist(), each, strict=True):  # one fits in cache
                square = means - overall
                square *= square
                square *= size
                total += square
        return np.sqrt(total / ((len(self.sizes) - 1) * self.sizes.sum()))

    def summary(self, reduce: Callable[..., np.ndarray] | None = None) -> dict[str, np.ndarray]:
        """Each observable and its error; `reduce(values, axis)` may first collapse the times."""
        overall, each = self.overall, self.each
        if reduce:
            overall = {name: reduce(means, 0) for name, means in overall.items()}
            each = {name: reduce(means, 1) for name, means in each.items()}
        # Side by side in one table, since a sweep pays for every call at every point.
        ends = np.cumsum([np.size(means) for means in overall.values()]).tolist()
        columns = dict(zip(overall, map(slice, [0, *ends], ends), strict=False))
        table = np.empty((len(self.sizes), ends[-1]))
        for name, part in columns.items():
            table[:, part].reshape(each[name].shape)[...] = each[name]
        errors = self.standard_error(table, np.concatenate(list(overall.values()), axis=None))
        values = {}
        for name, means in overall.items():
            values[name], values[f"{name}_se"] = means, errors[columns[name]].reshape(means.shape)
        return values


def batch_sizes(sums: np.ndarray) -> np.ndarray:
    return sums[:, 0, tally.EDGE : tally.EDGE + EDGE_STATES].sum(axis=-1)


def replicas_in(sums: np.ndarray) -> int:
    return int(batch_sizes(sums).sum())


def batches(sums: np.ndarray, model: Model) -> Batches:
    """`sums` holds replicas 0 .. n-1, n >= 1, so any empty batches come last."""
    sizes = batch_sizes(sums)
    sizes = sizes[sizes > 0]
    replicas = int(sizes.sum())
    means = sums.sum(axis=0) / replicas
    overall = from_means(means, model)
    batch_means = sums[: len(sizes)] / sizes[:, None, None].astype(float)
    each = from_means(batch_means, model, means[:, tally.SHIFT])
    for values in (overall, each):
        values["step_variance"] *= replicas / max(replicas - 1, 1)  # Bessel's correction
    return Batches(sizes, overall, each)


def summarise(sums: np.ndarray, model: Model) -> dict[str, np.ndarray]:
    """Every observable and its standard error, at every time."""
    step = max(1, SLAB_BYTES // sums[:, 0].nbytes)
    slabs = [batches(sums[:, i : i + step], model).summary() for i in range(0, sums.shape[1], step)]
    if len(slabs) == 1:
        return slabs[0]
    return {name: np.concatenate([slab[name] for slab in slabs]) for name in slabs[0]}


def place(values: np.ndarray, into: np.ndarray, index: tuple[int, ...]) -> None:
    """Set one point of an array. A terrace shorter than the longest is padded with NaN."""
    if values.shape == into.shape[len(index) :]:
        into[index] = values
    else:
        into[index] = np.nan
        into[index + tuple(slice(size) for size in values.shape)] = values
