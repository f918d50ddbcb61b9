"""Choosing the engines that a run uses."""

import functools
import importlib.util
import logging
import math
import os
from pathlib import Path
from typing import Any

from . import _checks, _importing
from ._engine import Engine
from ._errors import BackendError
from ._workers import Threads, Workers

BACKENDS = ("auto", "cpu", "cuda")
MAX_THREADS = 4096
BUFFERS_PER_WORKER = 4  # a running task's sums, a waiting one's, and the merger's share

Devices = str | tuple[int, ...] | None


def usable_cores() -> int:
    """The cores that this process may use, under its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(cores or 1, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        return cores or 1


def checked_devices(devices: Any) -> Devices:
    if devices is None:
        return None
    if isinstance(devices, str):
        return _checks.one_of("devices", devices, ["all"])
    numbers = _checks.real_array("devices", devices, 1024).tolist()
    return tuple(dict.fromkeys(_checks.whole("devices", number, 0, 1023) for number in numbers))


@functools.cache
def _explain_once(reason: str) -> None:
    logging.getLogger("gpukmc").warning("gpukmc: using the CPU, since %s", reason)


def gpu_engines(backend: str, devices: Devices) -> list[Engine]:
    """The GPUs to use; none means the CPU."""
    required = backend == "cuda" or devices is not None
    if backend == "cpu" or not (required or importlib.util.find_spec("cupy")):
        return []
    from ._cuda.devices import Unusable, open_engines

    try:
        return list(open_engines(devices))
    except Unusable as reason:
        if required:
            raise BackendError(f'{reason}. Or use backend="cpu" (--backend cpu)') from reason
        _explain_once(str(reason))
        return []


def cpu_engine() -> Engine:
    engine: Engine = _importing.import_module("_cpu.engine").CpuEngine()
    return engine


def open_workers(backend: Any, threads: Any, devices: Any, client: Any, job_bytes: int) -> Workers:
    """Check the options and find the hardware. No work starts yet."""
    _checks.one_of("backend", backend, BACKENDS)
    devices = checked_devices(devices)
    if threads is not None:
        threads = _checks.whole("threads", threads, 1, MAX_THREADS)
    if devices is not None and (backend == "cpu" or client is not None):
        raise ValueError("devices chooses this machine's GPUs; drop it with the CPU or a cluster")
    worker_bytes = BUFFERS_PER_WORKER * job_bytes
    _checks.fits_in_memory("one point of this N and these times", worker_bytes, "Use fewer times")

    if client is not None:
        from ._cluster import Cluster

        return Cluster(client, backend, worker_bytes)
    if engines := gpu_engines(backend, devices):
        return Threads(engines)
    affordable = _checks.memory_budget() // worker_bytes
    return Threads([cpu_engine()] * min(threads or usable_cores(), affordable))
