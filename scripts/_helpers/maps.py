"""What a large map costs its client. Run it in a process of its own, which it measures."""

import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpukmc

from .timing import timed

REPLICAS, TIMES, ROW = 1000, np.linspace(1, 10, 10), 100

# Any free port: even without a dashboard, two schedulers would both ask for 8787.
LOOPBACK: dict[str, Any] = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "silence_logs": 60,
}


class Map(NamedTuple):
    seconds: float
    points_per_cpu_second: float  # of the client, with the scheduler in its process
    peak_megabytes: float
    stored_megabytes: float
    files: int
    open_seconds: float


def peak_megabytes() -> float:
    """Unlike getrusage, this does not inherit the parent's peak."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def measure(points: int, observables: list[str] | None) -> Map:
    from distributed import Client, LocalCluster

    def run(points: int, store: str) -> None:
        sweep = {"k": np.geomspace(1e-3, 0.1, points // ROW), "F": np.geomspace(1e-4, 0.1, ROW)}
        options = {"sweep": sweep, "observables": observables, "store": store, "client": client}
        gpukmc.simulate(gpukmc.Model(50, 0), TIMES, REPLICAS, seed=1, progress=False, **options)

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        run(2 * ROW, f"{folder}/imports")
        began, cpu = time.perf_counter(), time.process_time()
        run(points, store := f"{folder}/map")
        seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
        peak, opening = peak_megabytes(), timed(gpukmc.load, store)
        sizes = [path.stat().st_size for path in Path(store).rglob("*") if path.is_file()]
    return Map(seconds, points / cpu, peak, sum(sizes) / 1e6, len(sizes), opening)
