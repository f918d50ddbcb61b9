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


def _identities(study: Study, with_times: bool = True) -> list[bytes]:
    part = study.part(np.arange(study.points))
    table = np.column_stack([*part.models.fields.values(), *[part.times] * with_times])
    return [row.tobytes() for row in table]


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
    if set(_identities(theirs, with_times=False)) & set(_identities(ours, with_times=False)):
        return "its times differ"
    apart = [n for n in FIELDS if not np.isin(ours.grid.fields[n], theirs.grid.fields[n]).any()]
    return "none of its models match" + f": no value of {' or '.join(apart)} is the same" * bool(
        apart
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
    rows = {identity: row for row, identity in enumerate(_identities(source.layout.study))}
    found: dict[int, int] = {}
    reasons: collections.Counter[str] = collections.Counter()
    for row, identity in enumerate(_identities(study)):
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
    if found or reasons:
        return found, "; ".join(reasons)
    return {}, _why_no_match(source.layout.study, study)


def copy_points(sources: list[Snapshot], sink: Sink) -> None:
    study, reasons = sink.study, []
    copied: set[int] = set()
    step = max(1, POINTS_AT_ONCE_BYTES // study.point_bytes)
    for source in sources:
        found, reason = matches(source, study, np.where(unsettled(sink), sink.done, study.replicas))
        reasons.append(f"{source.layout.root}: {reason}")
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
        why = "" if copied else f" ({'. '.join(reasons)})"
        log.warning(
            "gpukmc: reused %s of %s points%s", f"{len(copied):,}", f"{study.points:,}", why
        )
