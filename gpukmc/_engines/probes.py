"""Tiny jobs that between them take every branch of the engines."""

import hashlib

import numpy as np

from .._model.initial import Fixed, Geometric, Initial
from .._model.parameters import Model
from .contract import Job, make_point

CASES: dict[str, tuple[Model, Initial]] = {
    "dilute": (Model(50, 0.05, 0.02), "empty"),
    "piles": (Model(5, 0.6, 2, 1, 0.7, 3), Fixed([1, 15, 16, 2**32])),
    "widest planes": (Model(65, 0.3, 0.5, 1, 2, 0.4), Geometric(0.2)),
    "lists": (Model(66, 0.3, 0.5, 1, 2, 0.4), Geometric(0.2)),
    "no events": (Model(70, 0), "empty"),
}

# What each job must give under this random-stream version. The tests derive these from the twin.
DIGESTS = {
    "dilute": "dd9f8c5bf2ded9f4",
    "piles": "e3968dc2dad681a2",
    "widest planes": "28c02b6332a125af",
    "lists": "f40916c07e81b60c",
    "no events": "8c6ae7e190d9d700",
}


def jobs() -> dict[str, Job]:
    times = np.array([0, 0.01, 0.02, 1, 4])
    first = 2**32 - 70  # so that the replica's number carries into its high word
    return {
        name: Job(make_point(model, times, initial, seed=1), first, first + 140)
        for name, (model, initial) in CASES.items()
    }


def digest(sums: np.ndarray) -> str:
    return hashlib.sha256(sums.astype("<i8").tobytes()).hexdigest()[:16]
