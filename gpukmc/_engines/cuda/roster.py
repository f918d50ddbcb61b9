"""Keeping every block of a device at work until a group's jobs are done."""

import heapq
from collections.abc import Callable
from typing import Any

import numpy as np

from ..contract import Cancelled
from .batching import Group
from .source import BLOCK_THREADS

# Launches grow from the first budget until one takes this long: far below a display watchdog's
# 2 s, and short enough for Ctrl-C and for a block whose job has ended.
LAUNCH_SECONDS = 0.02
FIRST_BUDGET = 1024
MAX_BUDGET = 2**17  # a quarter of a second, at the pace of a full card

# Takes the kernel's `blocks` and `budget`; returns its `progress`, and the seconds.
Launch = Callable[[np.ndarray, int], tuple[np.ndarray, float]]

IDLE = -1


def _assign(owners: np.ndarray, untaken: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Give each idle slot to the job with the most work left for each block. Return those slots."""
    blocks = np.bincount(owners[owners != IDLE], minlength=len(untaken)).tolist()
    left = untaken.tolist()

    def claim(job: int) -> tuple[bool, float, int]:
        return blocks[job] > 0, -left[job] * costs[job] / (blocks[job] + 0.5), job

    claims, given = sorted(map(claim, np.flatnonzero(untaken > 0).tolist())), []
    for slot in np.flatnonzero(owners == IDLE).tolist():
        if not claims:
            break
        job = owners[slot] = heapq.heappop(claims)[-1]
        blocks[job], left[job] = blocks[job] + 1, left[job] - BLOCK_THREADS
        given.append(slot)
        if left[job] > 0:
            heapq.heappush(claims, claim(job))
    return np.array(given, np.intp)


def drive(group: Group, launch: Launch, cancel: Any) -> None:
    replicas = np.array([job.stop - job.start for job in group.jobs])
    costs = np.array([job.cost for job in group.jobs])
    owners, hired = np.full(group.slots, IDLE), np.zeros(group.slots, np.int64)
    progress, budget = np.zeros(group.slots + len(group.jobs), np.int64), FIRST_BUDGET
    while True:
        owners[progress[: group.slots] == hired] = IDLE
        is_new = np.zeros(group.slots, bool)
        if (owners == IDLE).any():
            is_new[_assign(owners, replicas - progress[group.slots :], costs)] = True
        hired += BLOCK_THREADS * is_new
        if not len(slots := np.flatnonzero(owners != IDLE)):
            return
        if cancel.is_set():
            raise Cancelled
        blocks = np.stack([owners[slots], slots, is_new[slots]], axis=1).astype(np.int32)
        counters, seconds = launch(blocks, budget)
        progress = counters.view(np.int64)
        # A launch in which most blocks ended early says little about a whole budget's length.
        is_full = 2 * np.count_nonzero(progress[slots] < hired[slots]) > len(slots)
        growth = min(4.0 if is_full else 1.0, LAUNCH_SECONDS / max(seconds, 1e-6))
        budget = min(MAX_BUDGET, max(FIRST_BUDGET // 16, int(budget * growth)))
