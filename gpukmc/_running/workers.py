"""What runs tasks: the contract, and the threads of this process."""

import queue
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any, Protocol

import numpy as np

from .._engines.contract import Capacity, Engine, Job

Outcome = tuple[list[np.ndarray], float]  # each job's sums, and the seconds that all took


class Workers(Protocol):
    name: str
    capacity: Capacity

    def count(self) -> int:
        """How many tasks can run at once, at least 1."""

    def submit(self, jobs: Sequence[Job]) -> Any:
        """Return a future that has add_done_callback."""

    def collect(self, future: Any) -> Outcome: ...

    def stop(self) -> None:
        """Abandon whatever still runs. Safe to repeat."""


def run_timed(engine: Engine, jobs: Sequence[Job], cancel: Any) -> Outcome:
    began = time.perf_counter()
    return engine.run(jobs, cancel), time.perf_counter() - began


class Threads:
    """One thread for each engine given.

    They are daemons, unlike an executor's, so Ctrl-C need not wait for a compilation to end.
    """

    def __init__(self, engines: Sequence[Engine]) -> None:
        self.name, self.capacity = engines[0].name, engines[0].capacity
        self._engines = engines
        self._threads: list[threading.Thread] = []
        self._tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._cancel = threading.Event()

    def count(self) -> int:
        return len(self._engines)

    def submit(self, jobs: Sequence[Job]) -> Future[Outcome]:
        if len(self._threads) < len(self._engines):
            engine = self._engines[len(self._threads)]
            thread = threading.Thread(target=self._serve, args=[engine], name="gpukmc", daemon=True)
            thread.start()
            self._threads.append(thread)
        future: Future[Outcome] = Future()
        self._tasks.put((future, jobs))
        return future

    def collect(self, future: Future[Outcome]) -> Outcome:
        return future.result()

    def stop(self) -> None:
        self._cancel.set()
        threads, self._threads = self._threads, []
        for _ in self._engines:
            self._tasks.put(None)
        deadline = time.monotonic() + 0.5
        for thread in threads:
            thread.join(max(0, deadline - time.monotonic()))

    def _serve(self, engine: Engine) -> None:
        while (task := self._tasks.get()) and not self._cancel.is_set():
            future, jobs = task
            try:
                future.set_result(run_timed(engine, jobs, self._cancel))
            except BaseException as error:
                future.set_exception(error)
