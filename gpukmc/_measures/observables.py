"""Every observable: its label, its formula from the channels' means, and its grain.

Means have the axes (estimate, point, time) and then the channel's own. Estimate 0 is the mean over
all replicas; the others are that mean, nudged by one batch each. Every formula is linear but for
factors taken from estimate 0, which is what makes the errors from batches exact.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from .._model.parameters import Model
from .._model.table import Models
from .rarity import Grains
from .tally import COUNT_BINS, COUNT_CLASSES, LIMB_BITS, LIMBS, WIDTHS, Channel, Tally
from .visits import Visits

C = Channel

# The suffix of each side's variables, and the sign that turns its flux into the step's uptake.
SIDES = {"+": ("plus", -1), "-": ("minus", 1)}


class Means:
    """What formulas read. `m` holds arrays over (point, 1).

    With `lengths`, the channels are those of intervals, and counts are per interval.
    """

    def __init__(
        self, read: Callable[[Channel], Any], m: Models, lengths: Any = None, bessel: Any = 1.0
    ) -> None:
        self._read, self.m, self.lengths, self.bessel = read, m, lengths, bessel

    def __getitem__(self, channel: Channel) -> Any:
        return self._read(channel)


class Observable(NamedTuple):
    long_name: str
    units: str
    formula: Callable[[Means], Any]
    grain: Callable[[Grains, Any], Any]  # given the intervals' lengths, or None
    dims: tuple[str, ...] = ()
    at_instant: bool = False  # even with interval sampling
    needs: str = ""  # the field or option without which it is left out
    is_variance: bool = False

    def unseen(self, grain: Any, mean: np.ndarray, share: Any) -> Any:
        """What one unseen episode would add to a mean, of which a replica has this share."""
        if not self.is_variance:
            return grain * share
        # A variance that is low by chance has a low scatter too. So allow for a replica two
        # deviations out, and among very few replicas for the 2% tail of chi-squared.
        few = 9 * share
        return np.maximum(grain, 4 * np.abs(mean)) * share * (1 + few * few * few)


def _per_length(values: Any, m: Models, axes: int = 1) -> Any:
    return values / m.a.reshape(*m.a.shape, *[1] * axes)


def _edge_excess(x: Means, side: str) -> Any:
    """Intervals only: adatoms beyond the first on an edge site."""
    return x[C.FIRST_PILED] + x[C.ON_FIRST] if side == "plus" else x[C.LAST_PILED] + x[C.ON_LAST]


def _edge_count(x: Means, side: str) -> Any:
    if x.lengths is None:
        return x[C.ON_FIRST if side == "plus" else C.ON_LAST]
    return x[C.FIRST_OCCUPIED if side == "plus" else C.LAST_OCCUPIED] + _edge_excess(x, side)


def _profile(x: Means, channel: Channel, at_edge: Callable[[Means, str], Any]) -> Any:
    values = _per_length(x[channel][..., 1:], x.m)
    if x.lengths is not None:
        values[..., 0], values[..., -1] = at_edge(x, "plus") / x.m.a, at_edge(x, "minus") / x.m.a
    return values


def _by_count(x: Means) -> Any:
    values = _per_length(np.swapaxes(x[C.BY_CLASS][..., 1:, :], -1, -2), x.m, 2)
    if x.lengths is not None:
        # Scale the probed parts at the edges to the timed whole.
        for side, at in (("plus", 0), ("minus", -1)):
            parts = values[..., at]
            whole = parts.cumsum(axis=-1)[..., -1:]
            shares = np.where(whole[:1] > 0, parts[:1] / whole[:1], np.arange(COUNT_CLASSES) == 0)
            parts += shares * ((_edge_count(x, side) / x.m.a)[..., None] - whole)
    return values


def _distribution(x: Means) -> Any:
    if x.lengths is None:
        return x[C.COUNT]
    values = x[C.COUNT].copy()  # an empty terrace is never probed
    values[..., 0] = 1 - values[..., 1:].cumsum(axis=-1)[..., -1]  # in one order, unlike sum
    values[0, ..., 0] = np.maximum(values[0, ..., 0], 0)
    return values


def _step_variance(x: Means) -> Any:
    shift, limbs = x[C.SHIFT], x[C.SHIFT_SQUARED]
    squared = sum(limbs[..., i] * 2.0 ** (LIMB_BITS * i) for i in range(LIMBS))
    return x.m.a * x.m.a * (squared - shift[:1] * (2 * shift - shift[:1])) * x.bessel


def _net_attachment(x: Means, side: str) -> Any:
    """In units of D phi, from the states of the edge."""
    ready = x[C.FIRST_OCCUPIED] - x[C.FIRST_PILED] if side == "plus" else x[C.LAST_ALONE]
    return ready - x.m.k * (1 - x[C.LAST_OCCUPIED])


def _counting_weight(m: Models, lengths: Any, side: str) -> Any:
    """Counted events and the integral of their rate have one mean, so any blend is unbiased.

    The best weight for the count is the chance that an event is undone within the interval.
    """
    visits = Visits(m, lengths / 2)
    if side == "through":
        returns = m.permeability * (visits.on_edge("plus") + visits.on_edge("minus"))
        return returns / (1 + returns)
    return getattr(m, f"phi_{side}") * visits.on_edge(side)


def _blend(x: Means, integral: Any, count: Channel, side: str) -> Any:
    if x.lengths is None:
        return x.m.D * integral
    weight = _counting_weight(x.m, x.lengths, side)
    return x.m.D * ((1 - weight) * integral + weight / np.maximum(x.lengths, 1e-100) * x[count])


def _blend_grain(g: Grains, lengths: Any, integral: Any, side: str) -> Any:
    if lengths is None:
        return g.m.D * integral
    weight = _counting_weight(g.m, lengths, side)
    return g.m.D * ((1 - weight) * integral + weight * g.counted())


def _uptake(x: Means, side: str) -> Any:
    count = C.UPTAKE_PLUS if side == "plus" else C.UPTAKE_MINUS
    return _blend(x, getattr(x.m, f"phi_{side}") * _net_attachment(x, side), count, side)


def _uptake_grain(g: Grains, lengths: Any, side: str) -> Any:
    integral = getattr(g.m, f"phi_{side}") * np.maximum(g.edge(side), g.m.k * g.edge("minus"))
    return _blend_grain(g, lengths, integral, side)


def _through(x: Means) -> Any:
    b = x.m.drift
    rate = (1 + b) * x[C.LAST_OCCUPIED] - (1 - b) * x[C.FIRST_OCCUPIED]
    return _blend(x, x.m.permeability * rate, C.CROSSED, "through")


def _through_grain(g: Grains, lengths: Any) -> Any:
    rate = np.maximum((1 + g.m.drift) * g.edge("minus"), (1 - g.m.drift) * g.edge("plus"))
    return _blend_grain(g, lengths, g.m.permeability * rate, "through")


def supersaturation(density: Any, m: Model | Models) -> Any:
    return _over_equilibrium(density, m) - 1


def _over_equilibrium(density: Any, m: Model | Models) -> Any:
    with np.errstate(over="ignore"):
        return density / np.where(m.c_eq > 0, m.c_eq, np.nan)


def _supersaturation(side: str, where: str) -> Observable:
    return Observable(
        f"supersaturation {where} of the step",
        "1",
        lambda x: supersaturation(_edge_count(x, side) / x.m.a, x.m),
        lambda g, _: _over_equilibrium(g.edge(side) / g.m.a, g.m),
    )


def _correction(side: str, where: str) -> Observable:
    """A small difference of large terms, so all come from the same integrals."""
    return Observable(
        f"correction f to the linear law, {where}",
        "1/length",
        lambda x: (_net_attachment(x, side) - _edge_count(x, side)) / x.m.a + x.m.c_eq,
        lambda g, _: np.maximum(2 * g.edge_pile(side), g.m.k * g.edge("minus")) / g.m.a,
    )


# "length" is the unit of a, and "time" is the unit of 1/D.
OBSERVABLES = {
    "density": Observable(
        "adatom density in the step's frame",
        "1/length",
        lambda x: _profile(x, C.ON_SITE, _edge_count),
        lambda g, _: _per_length(g.sites(), g.m),
        ("site",),
    ),
    "density_lab": Observable(
        "adatom density in the lab frame",
        "1/length",
        lambda x: _per_length(x[C.LAB], x.m),
        lambda g, _: _per_length(g.lab(piles=False), g.m),
        ("lab_site",),
    ),
    "density_by_count": Observable(
        "density from states of 1, 2, and 3 or more adatoms",
        "1/length",
        _by_count,
        lambda g, _: _per_length(g.classes(), g.m, 2),
        ("count_class", "site"),
    ),
    "excess_density": Observable(
        "density beyond a site's first adatom",
        "1/length",
        lambda x: _profile(x, C.EXCESS, _edge_excess),
        lambda g, _: _per_length(g.piles(), g.m),
        ("site",),
    ),
    "excess_density_lab": Observable(
        "excess density in the lab frame",
        "1/length",
        lambda x: _per_length(x[C.LAB_EXCESS], x.m),
        lambda g, _: _per_length(g.lab(piles=True), g.m),
        ("lab_site",),
    ),
    "adatoms": Observable(
        "number of adatoms", "1", lambda x: x[C.ADATOMS], lambda g, _: g.adatoms()
    ),
    "adatom_distribution": Observable(
        "probability of each number of adatoms",
        "1",
        _distribution,
        lambda g, _: g.counts(),
        ("count",),
    ),
    "pile_up": Observable(
        "probability of more than one adatom on site 1",
        "1",
        lambda x: x[C.FIRST_PILED],
        lambda g, _: g.edge_pile("plus"),
    ),
    "step_position": Observable(
        "step position",
        "length",
        lambda x: x.m.a * x[C.SHIFT],
        lambda g, _: g.m.a * g.step,
        at_instant=True,
    ),
    "step_variance": Observable(
        "variance of the step position",
        "length^2",
        _step_variance,
        lambda g, _: g.m.a * g.m.a * g.step,
        at_instant=True,
        is_variance=True,
    ),
    "flux_plus": Observable(
        "flux right of the step",
        "1/time",
        lambda x: 0.0 - _uptake(x, "plus"),
        lambda g, lengths: _uptake_grain(g, lengths, "plus"),
    ),
    "flux_minus": Observable(
        "flux left of the step",
        "1/time",
        lambda x: _uptake(x, "minus"),
        lambda g, lengths: _uptake_grain(g, lengths, "minus"),
    ),
    "step_velocity": Observable(
        "step velocity",
        "length/time",
        lambda x: x.m.a * (_uptake(x, "minus") + _uptake(x, "plus")),
        lambda g, lengths: (
            g.m.a
            * np.maximum(_uptake_grain(g, lengths, "plus"), _uptake_grain(g, lengths, "minus"))
        ),
    ),
    "supersaturation_plus": _supersaturation("plus", "right"),
    "supersaturation_minus": _supersaturation("minus", "left"),
    "flux_correction_plus": _correction("plus", "right"),
    "flux_correction_minus": _correction("minus", "left"),
    "events": Observable(
        "number of events so far",
        "1",
        lambda x: x[C.EVENTS],
        lambda g, _: g.events(),
        at_instant=True,
    ),
    "flux_through": Observable(
        "flux across the step", "1/time", _through, _through_grain, needs="permeability"
    ),
    "desorption_flux": Observable(
        "rate of desorption",
        "1/time",
        lambda x: x.m.desorption * x[C.OCCUPIED],
        lambda g, _: g.m.desorption * g.occupied(),
        needs="desorption",
    ),
    "survival": Observable(
        "share of replicas still running",
        "1",
        lambda x: x[C.RUNNING],
        lambda g, _: 1.0 * g.can_end,
        at_instant=True,
        needs="stop_at",
    ),
}


def available(m: Model | Models, stop_at: int | None) -> tuple[str, ...]:
    """The observables that mean something for at least one of the models."""

    def is_on(need: str) -> bool:
        return stop_at is not None if need == "stop_at" else bool(np.any(getattr(m, need)))

    return tuple(
        name for name, about in OBSERVABLES.items() if not about.needs or is_on(about.needs)
    )


def lattice_axes(N: int, names: Collection[str] = tuple(OBSERVABLES)) -> dict[str, np.ndarray]:
    """Those that the observables use."""
    axes = {
        "site": np.arange(1, N),
        "lab_site": np.arange(N),
        "count_class": np.arange(1, COUNT_CLASSES + 1),
        "count": np.arange(COUNT_BINS),
    }
    used = {dim for name in names for dim in OBSERVABLES[name].dims}
    return {dim: values for dim, values in axes.items() if dim in used}


@functools.cache
def channels_of(name: str, interval: bool) -> frozenset[Channel]:
    """Found by trying the formula, so that no list can fall out of step with it."""
    seen, N = set(), 3

    def read(channel: Channel) -> np.ndarray:
        seen.add(channel)
        own = (N,) * (channel >= C.BY_CLASS) + (WIDTHS[channel],) * (WIDTHS[channel] > 1)
        return np.ones((1, 1, 1, *own))

    models = Models.of([Model(N, 0.1)])[:, None]
    OBSERVABLES[name].formula(Means(read, models, np.ones((1, 1)) if interval else None))
    return frozenset(seen)


@functools.cache
def tally_for(names: tuple[str, ...], interval: bool, stops: bool) -> Tally:
    needed = {channel for name in names for channel in channels_of(name, interval)}
    return Tally.covering(needed, interval, stops)
