"""Running tasks on dask.distributed. Only jobs and sums travel; the client alone writes."""

import time
from collections.abc import Sequence
from concurrent.futures import CancelledError
from typing import Any

from .. import _checks
from .._engines import backends
from .._engines.contract import CPU_CAPACITY, Job, gpu_capacity
from .._errors import BackendError
from .._store import chunks
from .._version import __version__
from .workers import Outcome, run_timed

RECOUNT_SECONDS = 2.0
TYPICAL_GPU_LANES = 100_000


class _Released:
    """Set, like an Event, once the client has dropped the task that this thread runs."""

    def __init__(self) -> None:
        import distributed

        worker = distributed.get_worker()
        self._task = worker.state.tasks[worker.get_current_task()]

    def is_set(self) -> bool:
        return bool(self._task.state == "cancelled")


def run_task(version: str, backend: str, jobs: tuple[Job, ...]) -> tuple[str, Any, float]:
    """On a worker: the engine's name, the packed sums with their shapes, and the seconds."""
    if version != __version__:
        raise BackendError(f"a worker has gpukmc {__version__}; install {version} there too")
    engine = (backends.gpu_engines(backend, None) or [backends.cpu_engine()])[0]
    results, seconds = run_timed(engine, jobs, _Released())
    return engine.name, [(chunks.pack(sums), sums.shape) for sums in results], seconds


class Cluster:
    def __init__(self, client: Any, backend: str, worker_bytes: int) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise TypeError(
                f"client must be a dask.distributed.Client, not a {type(client).__name__}"
            )
        if client.status != "running":
            raise ValueError(f"client is {client.status}; pass a running one")
        self.name = "dask"  # and then the engines that the workers report
        self.capacity = gpu_capacity(TYPICAL_GPU_LANES) if backend == "cuda" else CPU_CAPACITY
        self._client, self._backend = client, backend
        self._most = _checks.memory_budget() // worker_bytes
        self._count, self._counted = 1, -float("inf")
        self._futures: set[Any] = set()

    def count(self) -> int:
        """Workers come and go. With none, one task waits for the first to arrive."""
        if time.monotonic() > self._counted + RECOUNT_SECONDS:
            self._count = min(max(1, sum(self._client.nthreads().values())), self._most)
            self._counted = time.monotonic()
        return self._count

    def submit(self, jobs: Sequence[Job]) -> Any:
        future = self._client.submit(run_task, __version__, self._backend, tuple(jobs), pure=False)
        self._futures.add(future)
        return future

    def collect(self, future: Any) -> Outcome:
        import distributed

        try:
            name, packed, seconds = future.result()
        except (CancelledError, OSError, ImportError, distributed.KilledWorker) as error:
            raise BackendError(
                f"the cluster failed a task: {error!r}. Check that it is up and that its workers "
                "have gpukmc; a run with a store then resumes"
            ) from error
        self._futures.discard(future)
        future.release()
        if not all(chunks.is_intact(content) for content, _ in packed):
            raise BackendError("a worker's sums arrived damaged; a run with a store resumes")
        self.name = ", ".join(sorted({*self.name.split(", "), name}))
        return [chunks.unpack(content, shape, "<i8") for content, shape in packed], seconds

    def stop(self) -> None:
        while self._futures:
            self._futures.pop().release()
