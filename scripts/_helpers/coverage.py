"""How often errors miss the exact value, over many independent runs of one case."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from gpukmc import (
    AccuracyWarning,
    Fixed,
    Model,
    SteadyStateWarning,
    analysis,
    simulate,
    steady,
    theory,
)

from .agreement import FALSE_ALARM
from .workloads import near

ERRORS, MISS_SHARE = 3, 0.03  # at most this share of runs may miss by so many errors
SCATTER_TOLERANCE = 0.1


class Case(NamedTuple):
    model: Model
    times: list[float]
    replicas: int
    exact: Callable[..., xr.Dataset]  # given the model, the times and the options
    options: dict[str, Any] = {}  # noqa: RUF012
    settled: float = 0  # the exact values hold from then on


def _equilibrium(model: Model, times: list[float], **_: Any) -> xr.Dataset:
    return theory.equilibrium(model).expand_dims(time=times)


def _steady(model: Model, times: list[float], **_: Any) -> xr.Dataset:
    # The lab frame settles only once the step has gone round the ring.
    return theory.steady_state(model, 2).drop_dims("lab_site").expand_dims(time=times)


def _transient(model: Model, times: list[float], **options: Any) -> xr.Dataset:
    options.pop("precision", None)
    return theory.master_equation(model, times, 16 if model.N < 6 else 4, **options)


_BUSY = Model(4, 0.3, 0.3, 1, 0.7, 0.4)
_EXTENDED = Model(4, 0.02, 0.05, desorption=0.02, drift=0.5, permeability=0.01)
_STOPPING = {"F_schedule": [(2, 4), (3, 0)], "stop_at": 3}
CASES = {
    "rare piles": Case(
        Model(50, 0.0025), [5, 10, 20], 20_000, _equilibrium, {"initial": "equilibrium"}
    ),
    "a real terrace": Case(Model(200, 1e-5, 1e-6), [5e4, 7e4, 1e5], 2000, _steady, settled=5e4),
    "first arrivals": Case(Model(10, 0.001, 0.002), [0.01, 0.3, 3, 30], 1000, _transient),
    "few replicas": Case(_BUSY, [0.1, 1, 5], 20, _transient),
    "rare escapes": Case(_EXTENDED, [0.5, 2.5, 6], 300, _transient, _STOPPING),
    "few survivors": Case(Model(4, 0.1, 0.6), [2, 10, 30], 60, _transient, {"stop_at": 4}),
    "well sampled": Case(_BUSY, [1, 2, 5], 10_000, _transient),
    "stopped early": Case(_BUSY, [1, 2, 5], 10**6, _transient, {"precision": {"flux_plus": 0.15}}),
}


class SteadyCase(NamedTuple):
    model: Model
    precision: dict[str, float]
    max_adatoms: int = 0  # that its exact steady state needs, unless that is the equilibrium
    initial: Any = "steady"
    estimator: str = "plain"


STEADY_CASES = {
    "strong barriers": SteadyCase(Model(5, 0.01, 1e-4, 1, 0.002, 0.01), {"adatoms": 0.05}, 7),
    "rare adatoms": SteadyCase(Model(12, 1e-5, 1e-6), {"flux_plus": 0.1}, 3),
    "a loose precision": SteadyCase(Model(4, 0.02, 0.005, 1, 0.7, 0.4), {"adatoms": 0.5}, 12),
    "a tight precision": SteadyCase(
        Model(5, 0.02, 0.02, 1, 1, 1, 1, 0.02, 0.3, 0.2), {"adatoms": 0.003}, 10
    ),
    "high k": SteadyCase(Model(4, 0.6), {"adatoms": 0.05}),
    "high k, from empty": SteadyCase(Model(3, 0.6), {"adatoms": 0.05}, initial="empty"),
    "from a pile": SteadyCase(Model(4, 0.1, 0.005), {"adatoms": 0.05}, 24, Fixed([0, 12, 0])),
}
_LOOSE = {"adatoms": 0.5}  # which 32 replicas meet
STEADY_CASES |= {
    f"balanced, {name}": SteadyCase(model, precision, max_adatoms, estimator="balanced")
    for name, (model, precision, max_adatoms) in {
        "k = 1e-6": (Model(12, 1e-6, 1e-6), _LOOSE, 3),
        "k = 2e-5": (Model(20, 2e-5, 1e-5), _LOOSE, 3),
        "k = 1e-3": (Model(10, 1e-3, 1e-3, 1, 1, 0.1), _LOOSE, 6),
        "k = 1e-3, tight": (Model(8, 1e-3, 1e-3), {"adatoms": 1e-4}, 6),
        "all options": (Model(5, 0.02, 0.02, 1, 0.5, 1, 1, 0.02, 0.3, 0.2), _LOOSE, 10),
        "k = 0.1": (Model(4, 0.1, 0.005), {"flux_plus": 0.02}, 24),
        "k = 0.5": (Model(4, 0.5), _LOOSE, 0),
    }.items()
}


def exact_steady(model: Model, max_adatoms: int) -> xr.Dataset:
    is_driven = model.F or model.desorption or model.drift
    return theory.steady_state(model, max_adatoms) if is_driven else theory.equilibrium(model)


class Trials(NamedTuple):
    """Over (run, value) for each variable. Its means over the window follow its samples."""

    gaps: dict[str, np.ndarray]  # from the exact value
    errors: dict[str, np.ndarray]


def trials(case: Case, sampling: str, runs: int, **machine: Any) -> Trials:
    options = {**case.options, "sampling": sampling}
    sweep = near(case.model, runs)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SteadyStateWarning)
        warnings.simplefilter("ignore", AccuracyWarning)
        result = simulate(case.model, case.times, case.replicas, sweep=sweep, **options, **machine)
        average = analysis.time_average(result, start=case.settled)
    exact = case.exact(case.model, case.times, **options)

    times, begins = np.array(case.times), np.append(0, case.times[:-1])
    inside = (begins if sampling == "interval" else times) >= case.settled
    weights = (times - begins if sampling == "interval" else np.ones(len(times)))[inside]
    found = Trials({}, {})
    for name in (str(name) for name in exact if f"{name}_se" in result):
        truth = exact[name].values[inside]
        truth = np.append(truth, np.average(truth, axis=0, weights=weights))
        means, found.errors[name] = (
            np.hstack(
                [
                    part.reshape(runs, -1)
                    for part in (result[key].values[:, inside], average[key].values)
                ]
            )
            for key in (name, f"{name}_se")
        )
        # The exact values have about eight digits.
        found.gaps[name] = np.where(
            np.abs(means - truth) > 1e-8 * np.abs(truth).max(), means - truth, 0
        )
    return found


def train_trials(case: dict[str, Any], replicas: int, runs: int, **machine: Any) -> Trials:
    """Of a case of tests/data/trains.json."""
    model, found = Model(**case["model"]), Trials({}, {})
    options = case["options"] | {"sweep": near(model, runs)}
    result = simulate(model, case["times"], replicas, **options, **machine)
    for name, truth in case["expected"].items():
        gaps = (result[name].values - truth).reshape(runs, -1)
        found.gaps[name] = np.where(np.abs(gaps) > 1e-6 * np.abs(truth).max(), gaps, 0)
        found.errors[name] = result[f"{name}_se"].values.reshape(runs, -1)
    return found


def steady_trials(name: str, runs: int, **machine: Any) -> Trials:
    """A run that is `drifting` counts as a miss of every value."""
    model, precision, max_adatoms, initial, estimator = STEADY_CASES[name]
    machine |= {"estimator": estimator}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SteadyStateWarning)
        result = steady(
            model, precision=precision, initial=initial, sweep=near(model, runs), **machine
        )
    exact, found = exact_steady(model, max_adatoms), Trials({}, {})
    for key in (str(key) for key in exact if f"{key}_se" in result):
        gaps = (result[key] - exact[key]).where(~result["drifting"], np.inf).values
        is_rounding = np.abs(gaps) <= 1e-8 * np.abs(exact[key].values).max()
        found.gaps[key] = np.where(is_rounding, 0, gaps).reshape(runs, -1)
        found.errors[key] = result[f"{key}_se"].values.reshape(runs, -1)
    return found


def worst_misses(found: Trials) -> tuple[str, float, float]:
    """The variable with the value that misses most, its share of runs, and the limit for that.

    NaN, as where no replica survives, claims nothing.
    """
    shares = {
        name: (np.abs(gaps) > ERRORS * found.errors[name]).mean(axis=0)
        for name, gaps in found.gaps.items()
    }
    worst = max(shares, key=lambda name: shares[name].max())
    runs, values = len(found.gaps[worst]), sum(map(len, shares.values()))
    limit = stats.binom.isf(FALSE_ALARM / values, runs, MISS_SHARE) / runs
    return worst, float(shares[worst].max()), float(limit)


def worst_scatter(found: Trials) -> tuple[str, float, float]:
    """Likewise for how far a scalar's error is from its scatter. For a well-sampled case."""
    scalars = min(gaps.shape[1] for gaps in found.gaps.values())
    off = {
        name: np.abs(np.sqrt((found.errors[name] ** 2).mean(axis=0) / (gaps**2).mean(axis=0)) - 1)
        for name, gaps in found.gaps.items()
        if gaps.shape[1] == scalars
    }
    worst = max(off, key=lambda name: off[name].max())
    noise = stats.norm.isf(FALSE_ALARM / (2 * scalars * len(off))) / np.sqrt(
        2 * len(found.gaps[worst])
    )
    return worst, float(off[worst].max()), SCATTER_TOLERANCE + float(noise)
