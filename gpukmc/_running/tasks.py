"""A worker's unit of work, and doing it."""

import time
from typing import Any, NamedTuple

import numpy as np

from .._engines.contract import Engine, Job, point_of
from .._store.sink import Summary, summarise, unpack_sums
from .._study.study import Part


class Piece(NamedTuple):
    """Replicas start .. stop-1 of a point."""

    row: int
    start: int
    stop: int
    cost: float  # of one replica
    whole: bool = False  # no other piece is needed to save the point, so the worker summarises it
    earlier: bytes | None = None  # for a whole piece, the packed sums of replicas 0 .. start-1


class Task(NamedTuple):
    part: Part  # has a point for each piece
    pieces: list[Piece]


class Outcome(NamedTuple):
    summary: Summary | None  # of the whole pieces
    sums: list[Any]  # of the others
    seconds: float  # in the engine
    engine: str


def execute(engine: Engine, task: Task, cancel: Any) -> Outcome:
    part, pieces = task
    jobs = [Job(point_of(part, i), p.start, p.stop, p.cost) for i, p in enumerate(pieces)]
    began = time.perf_counter()
    results = engine.run(jobs, cancel)
    seconds = time.perf_counter() - began

    whole = [i for i, piece in enumerate(pieces) if piece.whole]
    for i in whole:
        if earlier := pieces[i].earlier:
            results[i] += unpack_sums(part, i, earlier)
    summary = summarise(part.pick(np.array(whole)), [results[i] for i in whole]) if whole else None
    others = [sums for sums, piece in zip(results, pieces, strict=True) if not piece.whole]
    return Outcome(summary, others, seconds, engine.name)
