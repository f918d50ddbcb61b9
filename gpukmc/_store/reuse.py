"""Copying the points that other stores have already run."""

import collections
import logging
import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .. import _checks
from .._errors import StoreError
from .._measures.observables import channels_of
from .._measures.tally import Channel
from .._model.parameters import FIELDS
from .._study import definition, precision
from .._study.study import Study
from .._version import STREAM_VERSION
from .layout import open_layout
from .sink import Sink, summarise, unsettled
from .snapshot import POINTS_AT_ONCE_BYTES, Snapshot

log = logging.getLogger("gpukmc")

# These channels are 0 wherever their field is, so a source need not have kept them there.
_IDLE_WITHOUT = {Channel.OCCUPIED: "desorption", Channel.CROSSED: "permeability"}


def open_sources(reuse: Any) -> list[Snapshot]:
    if reuse is None:
        return []
    single = isinstance(reuse, str | os.PathLike) or not isinstance(reuse, Iterable)
    return [
        Snapshot(open_layout(_checks.path("reuse", path)))
        for path in ([reuse] if single else reuse)
    ]


def _obstacles(source: Snapshot, study: Study) -> Iterator[str]:
    """What rules out the whole source."""
    theirs, ours = definition.options(source.layout.study), definition.options(study)
    for name in (name for name in ours if ours[name] != theirs[name]):
        yield definition.contrast(name, theirs[name], ours[name])
    if source.layout.made_by["stream_version"] != STREAM_VERSION:
        yield "its random-stream version is another"
    tally = source.layout.study.recipe.tally
    for name in study.recipe.observables if theirs["sampling"] == ours["sampling"] else ():
        lacking = {c for c in channels_of(name, tally.interval) if not tally.offers(c)}
        idle = {
            c
            for c, field in _IDLE_WITHOUT.items()
            if not source.layout.study.grid.fields[field].any()
        }
        if lacking - idle:
            yield f"it did not record {name}"
            return


def _why_no_match(theirs: Study, ours: Study) -> str:
    if set(theirs.identities(0)) & set(ours.identities(0)):
        return "its times differ"
    apart = [n for n in FIELDS if not np.isin(ours.grid.fields[n], theirs.grid.fields[n]).any()]
    return "none of its models match" + f": no value of {' or '.join(apart)} is the same" * bool(
        apart
    )


def _near_misses(theirs: Study, ours: Study) -> Iterator[str]:
    exact = set(theirs.identities())
    near = {identity: row for row, identity in enumerate(theirs.identities(rounded=True))}
    pairs = zip(ours.identities(), ours.identities(rounded=True), strict=True)
    missed = [(i, near[a]) for i, (b, a) in enumerate(pairs) if a in near and b not in exact]
    for row, other in missed[:1]:
        old, new = (
            {**part.models.fields, "times": part.times[0]}
            for part in (theirs.part([other]), ours.part([row]))
        )
        name = next(name for name in old if (old[name] != new[name]).any())
        at = np.argmax(old[name] != new[name])
        yield (
            f"{len(missed):,} more differ only by rounding, as in "
            f"{definition.contrast(name, old[name][at].item(), new[name][at].item())}. A point's "
            "random stream depends on every bit, so to get them pass the store's own values, from "
            "gpukmc.load; and make grids with np.round(values, 12)"
        )


def matches(source: Snapshot, study: Study, done: np.ndarray) -> tuple[dict[int, int], str]:
    """The source's row for each row that it would advance; and why not, if there is none.

    A point must be one that a fresh run would pass through.
    """
    if obstacles := list(_obstacles(source, study)):
        return {}, "; ".join(obstacles)
    on_ladder = not study.precision or (
        precision.tightest(source.layout.ladder, study.precision) == study.precision
    )
    rows = {identity: row for row, identity in enumerate(source.layout.study.identities())}
    found: dict[int, int] = {}
    reasons: collections.Counter[str] = collections.Counter()
    for row, identity in enumerate(study.identities()):
        if (other := rows.get(identity)) is None:
            continue
        if source.done[other] > study.replicas:
            reasons["its points have more replicas than are asked for"] += 1
        elif source.done[other] > precision.LADDER[0] and not on_ladder:
            reasons["its points were not run to this precision or a looser one"] += 1
        elif source.done[other] <= done[row]:
            reasons["its points are no further on"] += 1
        else:
            found[row] = other
    remarks = [f"{reason} ({count:,})" for reason, count in reasons.items()]
    remarks += _near_misses(source.layout.study, study)
    if found or remarks:
        return found, "; ".join(remarks)
    return {}, _why_no_match(source.layout.study, study)


def copy_points(sources: list[Snapshot], sink: Sink) -> None:
    study, reasons = sink.study, []
    copied: set[int] = set()
    step = max(1, POINTS_AT_ONCE_BYTES // study.point_bytes)
    for source in sources:
        found, reason = matches(source, study, np.where(unsettled(sink), sink.done, study.replicas))
        reasons.append(reason and f"{source.layout.root}: {reason}")
        pairs = list(found.items())
        for at in range(0, len(pairs), step):
            sums = {}
            for row, other in pairs[at : at + step]:
                try:
                    sums[row] = source.sums(other)
                except StoreError as error:
                    reasons[-1] = str(error)
            if sums:
                part, theirs = study.part(list(sums)), source.layout.study.recipe.tally
                sizes = zip(sums.values(), part.models.N.tolist(), strict=True)
                converted = [study.recipe.tally.converted(one, theirs, N) for one, N in sizes]
                sink.save(np.array(list(sums)), summarise(part, converted))
                copied.update(sums)
    if sources:
        sink.publish()
        told = ". ".join(filter(None, reasons))
        why = f" ({told})" if told and len(copied) < study.points else ""
        log.warning(
            "gpukmc: reused %s of %s points%s", f"{len(copied):,}", f"{study.points:,}", why
        )
