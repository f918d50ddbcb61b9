"""`gpukmc run --dry-run`: the size and the time of a study, from a short pilot."""

from pathlib import Path
from typing import Any

import numpy as np

from .._checks import byte_size
from .._running import cautions, pilot
from .._running.hardware import open_workers
from .._running.simulate import with_seed
from .._store import claim, opening
from .._store import reuse as reusing
from .._store.layout import Damaged
from .._store.snapshot import Snapshot
from .._study import result
from .._study.study import Study
from . import tables


def _duration(seconds: float) -> str:
    for unit, size in (("years", 3.156e7), ("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.1f} s"


def _in_hand(study: Study, root: Path | None, reuse: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each point's replicas in the store or to be reused, and whether it has converged."""
    done, converged = np.zeros(study.points, np.int64), np.zeros(study.points, bool)
    if root and (layout := claim.find(root, study)):
        try:
            snapshot = Snapshot(opening.asking(layout, study))
            done, converged = (
                snapshot.done,
                np.concatenate(list(map(snapshot.converged, layout.blocks))),
            )
        except Damaged as fault:
            print(f"{fault.finding}; the estimate is for the whole study.")
    sources = reusing.open_sources(reuse)
    for source in sources:
        found, _ = reusing.matches(source, with_seed(study, root, sources), done)
        rows, others = list(found), list(found.values())
        done[rows] = source.done[others]
        if study.precision and source.layout.study.precision == study.precision:
            converged[rows] = np.concatenate(list(map(source.converged, source.layout.blocks)))[
                others
            ]
    return done, converged


def report(study: Study, root: Path | None, reuse: Any, machine: dict[str, Any]) -> None:
    cautions.before(study)
    done, converged = _in_hand(study, root, reuse)
    workers = open_workers(**machine, job_bytes=study.point_bytes)
    try:
        found, count = pilot.forecast(study, done, ~converged, workers)
    finally:
        workers.stop()
    largest = study.points * (study.point_bytes + result.derived_bytes(study))
    where = f"on {count} x {workers.name} (estimate from a pilot)"
    if found.most > 3 * found.least:
        time = (
            f"cannot know: from {_duration(found.least)} to {_duration(found.most)} {where}, since "
            + " and ".join(sorted(found.doubts))
        )
    else:
        time = f"about {_duration((found.least * found.most) ** 0.5)} {where}"
    roughly = "" if not study.precision else "at most " if found.doubts else "about "
    estimates = {
        "left to run": f"{roughly}{round(found.replicas):,} replicas",
        "store size": f"about {byte_size(found.size)} (estimate; "
        f"{byte_size(largest)} before compression)",
        "time": time,
    }
    print(tables.facts(tables.study_facts(study) | estimates))
