"""Step flow: BCF's equations for the steps of a train, followed in time.

They are stiff, and are solved by LSODA (Petzold, 1983), through SciPy. Each step feels only its
neighbours, so the ring is folded flat to give the solver a narrow band.
"""

import dataclasses
import json
import logging
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import integrate

from .. import _checks
from .._errors import AccuracyWarning
from .._measures import labels
from .._measures.labels import POSITIONS, QUANTITIES
from .._measures.observables import lattice_axes
from .._measures.one_surface import width_observables
from .._measures.sums_layout import WIDEST_BIN
from .._model.conditions import Conditions
from .._model.parameters import Model, checked_model, has_two_kinds, is_train, origin_of
from .._model.table import Lattice
from .._model.widths import NARROWEST, Waves, checked_widths
from .._progress import Progress
from .._study.grid import EVEN
from .._study.seeds import checked_seed
from ._step_velocities import StepVelocities

log = logging.getLogger("gpukmc")

# The error of a solver's step, over the largest departure from even widths. It is tightest for
# small waves, whose growth may be a tiny part of their turning.
TOLERANCE, TIGHTEST = 1e-5, 1e-9
NARROW_TOLERANCE = 1e-4  # and over the narrowest terrace
FINEST = 1e-14  # of N
LEEWAY = 5  # the tolerance is set anew once it is off by this factor
STEPS_PER_LOOK = 16
ROUGHNESS = 0.01
QUASI_STATIC = 0.3  # the most that a step may move while an adatom diffuses over N sites, over N
MAX_SCALED_TIME = 1e30


class _Flow:
    """The steps' motion at one rate of deposition. Time is in 1/D, from the stretch's beginning."""

    def __init__(self, model: Model, velocities: StepVelocities, factor: float) -> None:
        self._m, self._velocities, self._factor = model, velocities, factor
        places = np.arange(model.steps)
        self._folded = np.argsort(np.minimum(2 * places, 2 * (model.steps - places) - 1))
        self._unfolded = np.argsort(self._folded)
        self._unfolded_next = np.roll(self._unfolded, -1)
        # The motion of an even train is taken out, so that it costs the widths no digits.
        self._velocity = velocities(np.full(model.steps, float(model.N)), factor).mean()
        if abs(self._velocity) * model.N > QUASI_STATIC:
            warnings.warn(
                f"the steps move so fast (v N / (D a) = {abs(self._velocity) * model.N:.2g}) that "
                "adatoms cannot follow them at once, as step flow assumes; use simulate",
                AccuracyWarning,
                stacklevel=4,
            )

    def _tolerance(self, widths: np.ndarray) -> float:
        departure = np.abs(widths / self._m.N - 1).max() or 0.1
        share = departure * np.clip(TOLERANCE * departure, TIGHTEST, TOLERANCE)
        return float(min(max(share, FINEST) * self._m.N, NARROW_TOLERANCE * widths.min()))

    def _widths(self, start: np.ndarray, moves: np.ndarray) -> np.ndarray:
        return np.asarray(start + (moves[self._unfolded_next] - moves[self._unfolded]))

    def _solver(self, start: np.ndarray, span: float) -> Any:
        def rates(_: float, moves: np.ndarray) -> np.ndarray:
            return (
                self._velocities(self._widths(start, moves), self._factor)[self._folded]
                - self._velocity
            )

        band: Any = 2 * self._velocities.reach
        band = band if 2 * band < self._m.steps else None
        options = {"rtol": 1e-13, "atol": self._tolerance(start), "lband": band, "uband": band}
        return integrate.LSODA(rates, 0, np.zeros(len(start)), span, **options)

    def follow(
        self,
        widths: np.ndarray,
        first: float,
        since: float,
        times: np.ndarray,
        show: Callable[[float], None],
    ) -> Iterator[tuple[np.ndarray, float]]:
        """The widths and the place of step 0 at each of these times, from those at `since`."""
        ahead = times.tolist()[::-1]
        while ahead:
            solver, tolerance, count = (
                self._solver(widths, ahead[0] - since),
                self._tolerance(widths),
                0,
            )
            while ahead:
                if solver.t < ahead[0] - since:
                    solver.step()
                now, count = self._widths(widths, solver.y), count + 1
                if solver.status == "failed" or not now.min() >= NARROWEST * (1 - 1e-9):
                    raise self._failure(solver, widths, since)
                while ahead and (elapsed := ahead[-1] - since) <= solver.t:
                    moves = solver.y if elapsed == solver.t else solver.dense_output()(elapsed)
                    yield (
                        self._widths(widths, moves),
                        first + moves[self._unfolded[0]] + self._velocity * elapsed,
                    )
                    ahead.pop()
                if count % STEPS_PER_LOOK == 0:
                    show(since + solver.t)
                    if not 1 / LEEWAY < self._tolerance(now) / tolerance < LEEWAY:
                        break
            first += solver.y[self._unfolded[0]] + self._velocity * solver.t
            widths, since = now, since + solver.t

    def _failure(self, solver: Any, start: np.ndarray, since: float) -> ValueError:
        if solver.status == "failed" or np.isnan(solver.y).any():
            return ValueError(
                f"step flow cannot be followed beyond t = {(since + solver.t) / self._m.D:.4g}, "
                "where its rates are too far apart; lower repulsion, or start from more even widths"
            )
        times = np.linspace(solver.t_old, solver.t, 1000)
        widths = np.array([self._widths(start, moves) for moves in solver.dense_output()(times).T])
        at = int(np.argmax(np.append(widths.min(axis=1)[:-1] < NARROWEST, True)))
        return ValueError(
            f"steps touch at t = {(since + times[at]) / self._m.D:.4g}, when terrace "
            f"{widths[at].argmin()} is down to {NARROWEST} sites, and step flow ends there. Ask "
            f"for earlier times, or raise repulsion, now {self._m.repulsion:g}, to keep them apart"
        )


def _start(model: Model, widths: Any, roughness: float | None, seed: int | None) -> np.ndarray:
    if isinstance(widths, Waves):
        widths = model.N + widths._excess(model)
    elif callable(widths):
        widths = widths(model)
    elif widths is None or (isinstance(widths, str) and widths == EVEN):
        widths = np.full(model.steps, model.N)
    start = checked_widths(widths, model, whole=False)
    if roughness is None:
        roughness = 0 if seed is None else ROUGHNESS
    reach = _checks.real("roughness", roughness, 0, 0.5) * (start.min() - NARROWEST)
    moves = reach * (2 * np.random.default_rng(seed or 0).random(model.steps) - 1)
    return np.asarray(start + (np.roll(moves, -1) - moves))


def step_flow(
    train: Model,
    times: ArrayLike,
    widths: ArrayLike | Callable[[Model], ArrayLike] | None = None,
    *,
    seed: int | None = None,
    roughness: float | None = None,
    F_schedule: ArrayLike | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Follow a train's steps in time by quasi-static BCF, with no noise and at any rates.

    Each terrace has at once the steady density for its two steps, and each step moves by what it
    takes up. Repulsion is BCF's: it changes only the steps' equilibrium density.

    Args:
        times: Increasing sample times >= 0, in the unit of 1/D.
        widths: The sites that each terrace starts with, which need not be whole: a list, `Waves`,
            or a function of the model. The default is even terraces.
        seed: Roughens the start at random, since an even train never leaves by itself.
        roughness: The most by which that moves a step, as a share of the narrowest terrace. The
            default with a seed is 0.01.
        F_schedule: (time, factor) pairs, as for `simulate`.
        progress: Whether to show a bar. The default is for long work, where someone watches.

    Returns:
        `terrace_width` and every observable that follows from it, bunch statistics included; and
        `step_position` over `step`, counted from where step 0 began.

    Raises:
        ValueError: If steps touch. The message says when.

    Warns:
        AccuracyWarning: If the steps move too fast for the adatoms to follow.
    """
    if not is_train(model := checked_model(train)):
        raise ValueError("step_flow needs a train; set steps to 2 or more, or use theory.bcf")
    times = _checks.sample_times(times, model.D, MAX_SCALED_TIME)
    size = 8 * len(times) * (16 * model.steps + 3 * WIDEST_BIN * model.N)
    _checks.fits_in_memory("this step flow", size, "Ask for fewer times")
    conditions = Conditions.checked(F_schedule=F_schedule)
    start, velocities = _start(model, widths, roughness, checked_seed(seed)), StepVelocities(model)
    if not (np.ptp(start) or has_two_kinds(model)):
        log.warning("gpukmc: even terraces stay even in step flow; seed=1 roughens the start")

    state, end = (start, 0.0), times[-1] * model.D
    states: list[tuple[np.ndarray, float]] = []
    with Progress(progress, patient=True) as bar:
        for since, until, factor in conditions.schedule.stretches(0, times[-1]):
            inside = times[len(states) : np.searchsorted(times, until, side="right")]
            marks = np.append(inside, until) * model.D
            flow = _Flow(model, velocities, factor)
            *sampled, state = flow.follow(
                *state, since * model.D, marks, lambda t: bar.show(0, t, end - t, 0)
            )
            states += sampled

    found, first = (np.array(part) for part in zip(*states, strict=True))
    values = width_observables(model, found)
    variables = {
        name: labels.variable(("time", *QUANTITIES[name].dims), data, QUANTITIES[name].attrs)
        for name, data in values.items()
    }
    positions = model.a * (first[:, None] + found.cumsum(axis=1) - found)
    variables["step_position"] = labels.variable(("time", "step"), positions, POSITIONS.attrs)
    axes = {"time": times, "step": np.arange(model.steps)} | lattice_axes(Lattice.of(model), values)
    attrs = dataclasses.asdict(model) | origin_of(model) | conditions.attributes()
    attrs |= {
        "widths": json.dumps(start.tolist()) if np.ptp(start) else EVEN,
        "theory": "step_flow",
    }
    return labels.dataset(variables, labels.axes(axes), attrs)
