"""Running tasks on dask.distributed. Only tasks and results travel; the client alone writes."""

import time
from collections.abc import Hashable
from concurrent.futures import CancelledError
from typing import Any

from .. import _checks
from .._engines import backends
from .._engines.contract import CPU_CAPACITY, Capacity, Engine
from .._errors import BackendError
from .._store import chunks
from .._version import __version__
from .tasks import Outcome, Task, execute
from .workers import Slot

RECOUNT_SECONDS = 2.0


class _Released:
    """Set, like an Event, once the client has dropped the task that this thread runs."""

    def __init__(self) -> None:
        import distributed

        worker = distributed.get_worker()
        self._task = worker.state.tasks[worker.get_current_task()]

    def is_set(self) -> bool:
        return bool(self._task.state == "cancelled")


class _Opaque:
    """Dask would search a task's every tuple for futures, and weigh and split up a result's."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _engine(version: str, backend: str) -> Engine:
    if version != __version__:
        raise BackendError(f"a worker has gpukmc {__version__}; install {version} there too")
    return (backends.gpu_engines(backend, None) or [backends.cpu_engine()])[0]


def report_capacity(version: str, backend: str) -> Capacity:
    """On a worker."""
    return _engine(version, backend).capacity


def run_task(version: str, backend: str, task: _Opaque, for_gpu: bool) -> _Opaque:
    """On a worker. A CPU hands back a GPU's task that Dask has moved to it."""
    engine = _engine(version, backend)
    if for_gpu and not engine.capacity.pools_jobs:
        return _Opaque(None)
    outcome = execute(engine, task.content, _Released())
    return _Opaque(
        outcome._replace(sums=[(chunks.pack(sums), sums.shape) for sums in outcome.sums])
    )


class Cluster:
    """Each worker is a slot of its own, with tasks sized by what it reports.

    If the back end is the CPU, none need be asked, and all share the slot None.
    """

    def __init__(self, client: Any, backend: str, worker_bytes: int) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise TypeError(
                f"client must be a dask.distributed.Client, not a {type(client).__name__}"
            )
        if client.status != "running":
            raise ValueError(f"client is {client.status}; pass a running one")
        self.name = "dask"  # and then the engines that the workers report
        self._client, self._backend = client, backend
        self._most = _checks.memory_budget() // worker_bytes
        self._threads: dict[str, int] = {}
        self._counted = -float("inf")
        self._reports: dict[str | None, Any] = {}  # a future, and then its capacity
        self._futures: set[Any] = set()

    def slots(self) -> dict[str | None, Slot]:
        """Workers come and go. With none, one task waits, which tells a cluster to grow."""
        if time.monotonic() > self._counted + RECOUNT_SECONDS / (1 if self._threads else 10):
            self._threads, self._counted = self._guarded(self._client.nthreads), time.monotonic()
        if self._backend == "cpu":
            return {None: Slot(CPU_CAPACITY, min(max(1, sum(self._threads.values())), self._most))}
        slots: dict[str | None, Slot] = {}
        room = self._most
        addresses: list[Any] = [*self._threads] or [None]
        for address in addresses:
            if (capacity := self._capacity(address)) and address and room > 0:
                size = 1 if capacity.pools_jobs else min(self._threads[address], room)
                slots[address], room = Slot(capacity, size), room - size
        return slots

    def _capacity(self, address: str | None) -> Capacity | None:
        if address not in self._reports:
            self._reports[address] = self._client.submit(
                report_capacity, __version__, self._backend, pure=False, workers=address
            )
        report = self._reports[address]
        if not isinstance(report, Capacity) and report.done():
            try:
                self._reports[address] = report = self._guarded(report.result, RECOUNT_SECONDS)
            except TimeoutError:  # the worker has just gone
                return None
        return report if isinstance(report, Capacity) else None

    def submit(self, task: Task, key: Hashable) -> Any:
        capacity = self._reports.get(key) if key in self._threads else None  # type: ignore[arg-type]
        for_gpu = isinstance(capacity, Capacity) and capacity.pools_jobs
        where = {"workers": key, "allow_other_workers": True} if capacity else {}
        future = self._client.submit(
            run_task, __version__, self._backend, _Opaque(task), for_gpu, pure=False, **where
        )
        self._futures.add(future)
        return future

    def collect(self, future: Any) -> Outcome | None:
        outcome: Outcome | None = self._guarded(future.result).content
        self._futures.discard(future)
        future.release()
        if outcome is None:
            return None
        packed = [content for content, _ in outcome.sums]
        if not all(
            map(chunks.is_intact, packed + (outcome.summary.packed if outcome.summary else []))
        ):
            raise BackendError("a worker's sums arrived damaged; a run with a store resumes")
        self.name = ", ".join(sorted({*self.name.split(", "), outcome.engine}))
        return outcome._replace(sums=[chunks.unpack(a, shape, "<i8") for a, shape in outcome.sums])

    def stop(self) -> None:
        self._reports.clear()
        while self._futures:
            self._futures.pop().release()

    @staticmethod
    def _guarded(call: Any, *arguments: Any) -> Any:
        import distributed

        try:
            return call(*arguments)
        except (BackendError, TimeoutError):
            raise
        except (
            CancelledError,
            OSError,
            ImportError,
            RuntimeError,
            distributed.KilledWorker,
        ) as error:
            raise BackendError(
                f"the cluster failed a task: {error!r}. Check that it is up and that its workers "
                f"have gpukmc {__version__}; a run with a store then resumes"
            ) from error
