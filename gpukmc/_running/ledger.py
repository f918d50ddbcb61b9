"""Merging sums that return in any order, so that no replica is skipped or counted twice."""

import numpy as np


class Ledger:
    """One point's sums over replicas 0 .. done-1, and the later ranges that wait for a gap."""

    def __init__(self, sums: np.ndarray | None, done: int) -> None:
        self.sums, self.done = sums, done
        self._waiting: list[tuple[int, int, np.ndarray]] = []

    def add(self, start: int, stop: int, sums: np.ndarray) -> None:
        if start < self.done or any(
            start < end and begin < stop for begin, end, _ in self._waiting
        ):
            raise AssertionError(f"replicas {start} to {stop} were already counted")
        apart = []
        for begin, end, other in self._waiting:
            if end == start or begin == stop:  # joining neighbours keeps the memory bounded
                start, stop = min(start, begin), max(stop, end)
                sums += other
            else:
                apart.append((begin, end, other))
        self._waiting = apart
        if start > self.done:
            self._waiting.append((start, stop, sums))
        elif self.sums is None:
            self.sums, self.done = sums, stop
        else:
            self.sums += sums
            self.done = stop
