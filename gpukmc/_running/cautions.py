"""What a user should know about a study before it runs, and about its result afterwards."""

import logging
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

from .._errors import AccuracyWarning, SteadyStateWarning
from .._measures import intervals, labels
from .._model.criteria import outruns_removal
from .._model.parameters import PARAMETERS, is_train
from .._study import jams, steadiness, verdicts
from .._study.result import DONE, UNFINISHED, time_dim
from .._study.study import Study
from .._study.verdicts import CONVERGED, DRIFTING
from . import noise
from .costs import replica_costs

log = logging.getLogger("gpukmc")

LONG_RUN, FAR_SHORTER = 2e9, 2.5  # in events, and as a ratio

CLOCK_RESOLUTION = 2.0**-48  # of the time reached
FINEST_WAIT = 10  # in units of that; rounding then biases the clock by 4e-4
FINEST_SPAN = 1000
NEGLIGIBLE = 1e-9  # adatoms that arrive
MOST_SURVIVE = 0.9
UNREACHABLE = 1e13  # events of one replica

Caution = tuple[str, type[Warning]]


def _where(study: Study, count: int) -> str:
    return f" at {count:,} of {study.points:,} points" if study.shape else ""


def _run_away(study: Study) -> Iterator[Caution]:
    """Judge by the run's second half, which a pulse that is long over does not reach."""
    conditions, end = study.recipe.conditions, study.times[..., -1]
    factor = conditions.schedule.mean_factor(end / 2, end)
    count = np.count_nonzero(study.flat(outruns_removal(study.models, factor)))
    if count and conditions.stop_at is None and not study.steady:
        yield (
            f"epsilon = F / D exceeds phi_plus + phi_minus{_where(study, int(count))}, so there is "
            "no steady state: adatoms pile up without end",
            SteadyStateWarning,
        )


def _unsteady(study: Study) -> Iterator[Caution]:
    for row in (rows := np.flatnonzero(study.unsteady))[:1]:
        yield (
            f"there is no steady state{_where(study, len(rows))}, which are not run and stay NaN. "
            f"At {study.grid.describe(row)}, "
            f"{steadiness.obstacle(study.grid.model(row), study.recipe, study.steady)}",
            SteadyStateWarning,
        )


def _vanishing(study: Study) -> Iterator[Caution]:
    if not (study.steady and study.precision):
        return
    zeros = steadiness.certain_zeros(study.models, study.recipe.conditions.schedule.last_factor)
    outcome = f"the run will go on to {study.replicas:,} replicas"
    if study.skips_zeros:
        outcome = "the run does not wait for it"
    for name in study.precision:
        if count := int((study.flat(zeros.get(name, False)) & ~study.unsteady).sum()):
            yield (
                f"{name} is certainly 0{_where(study, count)}, as it is 0 in equilibrium or "
                f"wherever no adatoms are gained or lost. No relative precision can be met, and "
                f"{outcome}; ask for the precision of another observable",
                AccuracyWarning,
            )


def _drifting(study: Study, result: xr.Dataset) -> Iterator[Caution]:
    if not study.steady:
        return
    drifting, stop_at = result[DRIFTING].values.ravel(), study.recipe.conditions.stop_at
    deserted = np.isnan(result["events"].values[..., -1].ravel()) & ~study.unsteady
    if count := int(deserted.sum()):
        yield (
            f"stop_at = {stop_at} ended every replica before the window closed"
            f"{_where(study, count)}, so there are no steady means. Raise stop_at or drop it; or "
            "measure how long replicas last, with simulate and analysis.lifetime",
            SteadyStateWarning,
        )
    if count := int((drifting & ~deserted & ~study.unsteady).sum()):
        yield (
            f"the terrace was still drifting, or piles were blocking the step{_where(study, count)}"
            " (see `drifting`), so those means are no steady state. To run longer, pass "
            f"stretch={4 * study.steady:g} (--stretch); if it drifts then too, growth runs away, "
            "and a lower F is needed",
            SteadyStateWarning,
        )
    if "survival" in result:
        thinned = result["survival"].values[..., -1].ravel() < MOST_SURVIVE
        if count := int((thinned & ~drifting).sum()):
            yield (
                f"stop_at = {stop_at} ended over {1 - MOST_SURVIVE:.0%} of the replicas"
                f"{_where(study, count)}, so the means are those of the survivors alone; raise it",
                SteadyStateWarning,
            )
    if study.replicas == 1 and not drifting.all():
        yield (
            "one replica has no errors, so only a gross drift would be seen; use 32 or more",
            AccuracyWarning,
        )


def _lingering_start(study: Study, result: xr.Dataset) -> Iterator[Caution]:
    if not study.recipe.is_balanced:
        return
    part = study.part(rows := np.flatnonzero(~result[DRIFTING].values))
    values = {
        name: result[name].values.reshape(study.points, -1)[rows]
        for name in ("adatoms", "adatoms_se")
    }
    if count := int(steadiness.start_shows(values, part.models, part.times, study.recipe).sum()):
        yield (
            f"the errors are so small{_where(study, count)} that what is left of the start may "
            f"show; pass stretch={2 * study.steady:g} (--stretch), which needs half the replicas",
            AccuracyWarning,
        )


def _suggest_balance(study: Study) -> None:
    """Give notice where a plain steady run will be long, and a balanced one far shorter."""
    if study.recipe.is_balanced or study.recipe.conditions.stop_at or not study.steady:
        return
    plain, balanced = noise.steady_costs(study)
    if plain > LONG_RUN and plain > FAR_SHORTER * balanced:
        log.warning(
            'gpukmc: by estimate this takes %.0e events; estimator="balanced" (--estimator '
            "balanced) would give the same precision about %s times sooner",
            plain,
            f"{float(f'{plain / balanced:.1g}'):,.0f}",
        )


def _idle_options(study: Study) -> Iterator[Caution]:
    if not (study.recipe.conditions.schedule.is_steady or study.models.F.any()):
        yield (
            "F_schedule does nothing, since it multiplies F and F is 0; set F to the rate that a "
            "factor of 1 stands for",
            AccuracyWarning,
        )


def _lone_repulsion(study: Study) -> Iterator[Caution]:
    for name, about in PARAMETERS.items() if not is_train(study.longest) else ():
        if about.only_in_trains and (study.grid.fields[name] != about.default).any():
            yield f"{name} does nothing to one step alone; set steps to 2 or more", AccuracyWarning


def _repeats(study: Study) -> Iterator[Caution]:
    if study.grid.axes.keys() <= study.grid.fields.keys():  # whose values are all distinct
        return
    first: dict[bytes, int] = {}
    for row, identity in enumerate(study.identities()):
        if (earlier := first.setdefault(identity, row)) != row:
            yield (
                f"the points {study.grid.describe(earlier)} and {study.grid.describe(row)} have "
                "the same model and times, so they give identical numbers and are no independent "
                "repeats. For those, call again with another seed=, or raise replicas",
                AccuracyWarning,
            )
            return


def _unresolved(study: Study, row: int) -> float | None:
    """A time at which things happen faster than the point's clock can tell."""
    part, schedule = study.part([row]), study.recipe.conditions.schedule
    m, times = part.models.model(0), part.times[0]
    begins, ends, factors = np.array(schedule.stretches(0, times[-1])).T
    lengths, exchange = (ends - begins) * m.D, m.phi_plus + m.phi_minus
    arrivals = factors * m.epsilon + m.k * exchange
    load = np.minimum(m.N, 1 + arrivals * np.minimum(lengths, m.N**2 / 12))
    with np.errstate(divide="ignore"):
        briefest = np.minimum(
            1 / (FINEST_WAIT * m.steps * (2 * load + arrivals + exchange)), lengths / FINEST_SPAN
        )
    late = [ends[(arrivals * lengths > NEGLIGIBLE) & (briefest < CLOCK_RESOLUTION * ends * m.D)]]
    if study.recipe.interval and arrivals @ lengths > NEGLIGIBLE:
        spans = intervals.lengths(intervals.bounds(times), m.D)
        late.append(times[spans < FINEST_SPAN * CLOCK_RESOLUTION * times * m.D])
    return min(np.concatenate(late).tolist(), default=None)


def _coarse_clock(study: Study) -> Iterator[Caution]:
    m, schedule, end = study.models, study.recipe.conditions.schedule, study.times[..., -1]
    fastest = 2 * m.N + m.epsilon * schedule.peak_factor + 2 * (m.phi_plus + m.phi_minus)
    fastest = fastest * m.steps
    briefest = np.diff(schedule.switches(), prepend=0).min(initial=np.inf)
    if study.recipe.interval:
        briefest = np.minimum(briefest, np.diff(study.times).min(axis=-1, initial=np.inf))
    finest = np.minimum(1 / (FINEST_WAIT * fastest * m.D), briefest / FINEST_SPAN)
    suspects = np.flatnonzero(study.flat(finest < CLOCK_RESOLUTION * end))
    for row in suspects[replica_costs(study)[suspects] < UNREACHABLE] if len(suspects) else ():
        if (time := _unresolved(study, row)) is not None:
            yield (
                f"near t = {time:g} the clock resolves only {CLOCK_RESOLUTION * time:.1g}, which "
                "is too coarse for the events, pulses or intervals there"
                f"{f' at {study.grid.describe(row)}' if study.shape else ''}, so the results are "
                "biased. Begin closer to that time, or shorten the quiet stretches before it",
                AccuracyWarning,
            )
            return


def _ceiling(study: Study, result: xr.Dataset) -> Iterator[Caution]:
    if not study.precision:
        return
    has_stopped = result[CONVERGED].values | (study.steady > 0 and result[DRIFTING].values)
    if not len(rows := np.flatnonzero(~has_stopped)):
        return
    last = result.isel({time_dim(study): [-1]})
    values = {
        name: last[name].values.reshape(study.points, 1, -1)[rows]
        for name in labels.with_errors(study.precision)
    }
    shortfall = verdicts.shortfalls(values, study, rows)
    needed = result[DONE].values.ravel()[rows] * shortfall**2
    where = "the run"
    if study.shape:
        where = f"{len(rows):,} of {study.points:,} points (see `converged`)"
    advice = []
    if np.isfinite(needed).any():
        worst = np.where(np.isfinite(needed), needed, 0).argmax()
        who = f"the worst, {study.grid.describe(rows[worst])}," if study.shape else "it"
        advice.append(f"{who} needs about {needed[worst]:.1e} replicas")
    if not np.isfinite(needed).all():
        advice.append("where a value is 0 or NaN, the replicas needed cannot be told")
    yield (
        f"{where} reached the ceiling of {study.replicas:,} replicas before the precision "
        f"{study.precision}: {'; '.join(advice)}. Raise replicas; a store then carries on",
        AccuracyWarning,
    )


def _jams(study: Study, result: xr.Dataset) -> Iterator[Caution]:
    if message := jams.complaint(jams.jam_times(result).values):
        yield message, SteadyStateWarning


def before(study: Study) -> None:
    checks = _run_away, _unsteady, _vanishing, _idle_options, _lone_repulsion, _repeats
    for check in (*checks, _coarse_clock):
        for message, category in check(study):
            warnings.warn(message, category, stacklevel=4)
    _suggest_balance(study)


def _out_of_time(study: Study, result: xr.Dataset) -> Iterator[Caution]:
    yield (
        f"time_limit stopped the run with {int(result[DONE].sum()):,} replicas finished. The work "
        "of the others is saved, and the same call resumes it",
        AccuracyWarning,
    )


def after(study: Study, result: xr.Dataset) -> None:
    checks = (
        (_out_of_time,) if UNFINISHED in result.attrs else (_drifting, _lingering_start, _ceiling)
    )
    for check in (*checks, _jams):
        for message, category in check(study, result):
            warnings.warn(message, category, stacklevel=4)
