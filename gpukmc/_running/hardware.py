"""Choosing the workers that a run uses."""

import math
import os
from pathlib import Path
from typing import Any

from .. import _checks
from .._engines.backends import BACKENDS, checked_devices, cpu_engine, gpu_engines
from .workers import Threads, Workers

MAX_THREADS = 4096
BUFFERS_PER_WORKER = 4  # a running task's sums, a waiting one's, and the merger's share


def usable_cores() -> int:
    """The cores that this process may use, under its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(cores or 1, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        return cores or 1


def open_workers(backend: Any, threads: Any, devices: Any, client: Any, job_bytes: int) -> Workers:
    """Check the options and find the hardware. No work starts yet."""
    _checks.one_of("backend", backend, BACKENDS)
    devices = checked_devices(devices)
    if threads is not None:
        threads = _checks.whole("threads", threads, 1, MAX_THREADS)
    if devices is not None and (backend == "cpu" or client is not None):
        raise ValueError("devices chooses this machine's GPUs; drop it with the CPU or a cluster")
    worker_bytes = BUFFERS_PER_WORKER * job_bytes
    _checks.fits_in_memory(
        "one point of this N and these times", worker_bytes, "Use fewer times or observables"
    )

    if client is not None:
        from .cluster import Cluster

        return Cluster(client, backend, worker_bytes)
    if engines := gpu_engines(backend, devices):
        return Threads(engines)
    affordable = _checks.memory_budget() // worker_bytes
    return Threads([cpu_engine()], min(threads or usable_cores(), affordable))
