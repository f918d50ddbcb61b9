#!/usr/bin/env python3
"""Measure speed and memory, and print Markdown tables. All parts take about an hour."""

import functools
import importlib.util
import os
import re
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import llvmlite.binding
import numpy as np
from _helpers import driver, maps, yardstick
from _helpers.card import IN_PROCESS, Card
from _helpers.tables import heading, row, spread
from _helpers.timing import ROUNDS, fresh_processes, one_core, time_ratios, timed
from _helpers.workloads import WINDOWS, WORKLOADS, Workload, with_everything

import gpukmc
from gpukmc._engines.cpu.simd import WIDTH
from gpukmc._store import writer

GPU_SCALE = 200  # times the replicas, so that a GPU is full too
SHORT_DENSE = WORKLOADS["dense"]._replace(end=100)
STEADY_AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi,+bmi2",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONHASHSEED": "0",
}
GILLESPY_SITES = 128  # it compiles 7 reactions a site, and compares every pair of them


class Benchmark:
    def __init__(self, backend: str) -> None:
        self.backend, self.scale = backend, GPU_SCALE if backend == "cuda" else 1

    def run(self, workload: Workload, replicas: float, **options: Any) -> Any:
        options = {"seed": 1, "backend": self.backend, "progress": False, **options}
        return gpukmc.simulate(workload.model, workload.times, replicas, **options)

    def code(self, workload: Workload, replicas: float, options: str = "") -> str:
        """The same call, for a process of its own."""
        arguments = f"{workload.model}, {workload.times.tolist()}, {replicas}, seed=1"
        return (
            "import numpy; from gpukmc import Model, simulate\n"
            f"result = simulate({arguments}, backend={self.backend!r}, progress=False, {options})\n"
        )

    def speed(self) -> None:
        """Whole calls on one thread, interleaved with the yardstick."""
        heading("Workload", "Replicas/s", "ns an event", "Times the yardstick: median (range)")
        for name, workload in WORKLOADS.items():
            replicas, theirs = workload.replicas * self.scale, workload.replicas // 4
            self.run(workload, 1)
            events = float(self.run(workload, replicas).events[-1])
            rates, ratios = [], []
            with one_core():
                for _ in range(ROUNDS):
                    other = yardstick.run(workload.model, workload.end, workload.samples, theirs)
                    rates.append(replicas / timed(self.run, workload, replicas, threads=1))
                    # Per event, since a few run-away replicas differ much in length.
                    ratios.append(rates[-1] * events / (other["events"] / other["seconds"]))
            rate = statistics.median(rates)
            row(name, f"{rate:,.0f}", f"{1e9 / (rate * events):.3g}", spread(ratios))

    def options(self) -> None:
        """Time an event, over that of the plain run."""
        heading("Workload", "With intervals: median (range)", "With everything beyond the paper")
        for name, workload in WORKLOADS.items():
            run = functools.partial(
                self.run, replicas=workload.replicas * self.scale / 2, threads=1
            )
            extended, more = with_everything(workload)
            plain, cells = functools.partial(run, workload), []
            for call in (
                functools.partial(plain, sampling="interval"),
                functools.partial(run, extended, **more),
            ):
                events = float(call().events[-1] / plain().events[-1])
                cells.append(spread([ratio / events for ratio in time_ratios(call, plain)]))
            row(name, *cells)

    def estimators(self) -> None:
        """What one replica gives to a window's mean, and the cost beside 20 snapshots of it."""
        heading(
            "Window", "Variance: `flux_plus`", "Site 1", "The middle site", "Time over snapshots"
        )
        for name, window in WINDOWS.items():
            options: Any = {"seed": 1, "backend": self.backend, "progress": False}
            variances = window.variances(**options).values()
            options |= {"replicas": window.replicas * self.scale, "threads": 1}
            run = functools.partial(gpukmc.simulate, window.model, **options)
            snapshots = functools.partial(run, np.linspace(window.start, window.end, 20))
            snapshots()
            ratios = time_ratios(
                functools.partial(run, [window.start, window.end], sampling="interval"), snapshots
            )
            row(name, *(f"{variance:.1e}" for variance in variances), spread(ratios))

    def answer(self) -> None:
        """The whole command, with its kernel already compiled."""
        study = Path(__file__).parent / "studies/temperature.toml"
        command = [sys.executable, "-m", "gpukmc", "run", study, "--backend", self.backend]
        seconds = [timed(subprocess.check_output, command) for _ in range(4)][1:]
        heading("Time to an answer", "Seconds: median (range)")
        row("`flux_plus` to 1% at three temperatures", spread(seconds))

    def maps(self) -> None:
        heading(
            *("Points", "Observables", "Seconds", "Points a second of client CPU"),
            *("Client's peak MB", "Store MB", "Files", "Seconds to open"),
        )
        scalars = ["flux_plus", "adatoms"]
        for points, names in ((10_000, scalars), (100_000, scalars), (10_000, None)):
            with fresh_processes(1) as alone:
                *found, opening = alone.submit(maps.measure, points, names).result()
            cells = (f"{value:,.0f}" for value in found)
            row(f"{points:,}", "two scalars" if names else "all", *cells, f"{opening:.2f}")

    def card(self) -> None:
        """The real planner and batching, against a modelled GPU."""
        from distributed import Client

        workload, sweep = WORKLOADS["dilute"], {"k": np.linspace(0.001, 0.005, 1000)}
        studies = {"one point of 3e7 replicas": (3e7, None), "1,000 points of 1e4": (1e4, sweep)}
        heading("On a modelled card", "Tasks", "Its seconds", "Lanes busy")
        with Client(n_workers=1, **IN_PROCESS) as cluster:
            for client, how in ((None, ""), (cluster, ", through Dask")):
                for name, (replicas, swept) in studies.items():
                    with (card := Card(workload)).installed():
                        self.run(workload, replicas, sweep=swept, client=client, backend="auto")
                    row(name + how, card.tasks, f"{card.seconds:.1f}", f"{card.busy_share:.0%}")

    def gillespy(self) -> None:
        if not importlib.util.find_spec("gillespy2"):
            print('\nGillesPy2 is not installed; pip install ".[benchmark]" adds it.')
            return
        from _helpers import gillespy

        heading("Workload", "GillesPy2 replicas/s", "gpukmc is faster by", "Adatoms: its", "ours")
        for name, workload in WORKLOADS.items():
            if workload.model.N > GILLESPY_SITES:
                row(name, "not run: too large a network", "", "", "")
                continue
            replicas = workload.replicas * self.scale
            ours = self.run(workload, replicas).isel(time=-1)
            with one_core():
                rate, mean, error = gillespy.measure(workload)
                ratio = replicas / timed(self.run, workload, replicas, threads=1) / rate
            counts = (mean, error), (float(ours.adatoms), float(ours.adatoms_se))
            row(name, f"{rate:,.1f}", f"{ratio:,.0f}", *(f"{m:.4g} +- {e:.3g}" for m, e in counts))

    def threads(self) -> None:
        """Separate processes share nothing, so they show what the machine itself allows."""
        run = functools.partial(timed, self.run, WORKLOADS["dense"])
        half, by_threads, by_processes = functools.partial(run, threads=1), [], []
        with fresh_processes(2) as pool:
            run(1)
            list(pool.map(half, [1e3, 1e3]))
            for _ in range(ROUNDS):
                two, one = run(3e4, threads=2), run(3e4, threads=1)
                by_threads.append(one / two)
                by_processes.append(sum(one / 2 / part for part in pool.map(half, [1.5e4, 1.5e4])))
        heading("Dense workload, over one thread", "Median (range)")
        row("two threads", spread(by_threads))
        row("two separate processes", spread(by_processes))

    def startup(self) -> None:
        def seconds(*arguments: str, **env: str) -> float:
            command = [sys.executable, *arguments]
            return timed(
                subprocess.run, command, env=os.environ | env, capture_output=True, check=True
            )

        small = self.code(SHORT_DENSE, 100)
        heading("Start-up", "Seconds: median (range)")
        row("`gpukmc --help`", spread([seconds("-m", "gpukmc", "--help") for _ in range(ROUNDS)]))
        with tempfile.TemporaryDirectory() as folder:
            cold = [seconds("-c", small, NUMBA_CACHE_DIR=f"{folder}/{i}") for i in range(3)]
            row("a first small result, with compilation", spread(cold))
            warm = [seconds("-c", small, NUMBA_CACHE_DIR=f"{folder}/0") for _ in range(ROUNDS)]
            row("the same in a later process", spread(warm))
        row(
            "from Ctrl-C in one endless replica to exit",
            spread([self._interrupt() for _ in range(3)]),
        )

    def _interrupt(self) -> float:
        code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        code += self.code(SHORT_DENSE, 1) + "print(flush=True)\n"
        code += self.code(SHORT_DENSE._replace(end=1e15), 1)
        pipes: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
            assert process.stdout and process.stdout.readline()
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            return timed(process.wait)

    def _alone(self, replicas: float, points: int = 0) -> tuple[float, float]:
        """Seconds and peak megabytes of a process that runs the short dense workload to a store."""
        with tempfile.TemporaryDirectory() as folder:
            sweep = f"{{'k': 0.2 + 1e-9 * numpy.arange({points})}}" if points else None
            code = self.code(SHORT_DENSE, replicas, f"store={folder!r}, sweep={sweep}")
            code += "from _helpers.maps import peak_megabytes; print(peak_megabytes())"
            began = time.perf_counter()
            peak = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent)
            return time.perf_counter() - began, float(peak)

    def memory(self) -> None:
        self.run(SHORT_DENSE, 1)
        heading("Points", "Replicas at each", "Seconds", "Peak MB")
        for points, replicas in ((0, 1e5), (0, 1e7), (1000, 1e3), (10_000, 1e3)):
            seconds, megabytes = self._alone(replicas, points)
            row(f"{points or 1:,}", f"{replicas:,.0f}", f"{seconds:.1f}", f"{megabytes:.0f}")

    def sweep(self) -> None:
        self.run(SHORT_DENSE, 1)
        pairs = [(self._alone(1e4, 1000)[0], self._alone(1e7)[0]) for _ in range(3)]
        heading("Sweep, into a store", "Median (range)")
        row("1,000 points of 1e4 replicas, seconds", spread([many for many, _ in pairs]))
        row("one point of 1e7, seconds", spread([one for _, one in pairs]))
        row("ratio", spread([many / one for many, one in pairs]))

    def store(self) -> None:
        """Time inside the store's code, which two noisy wall times could not resolve."""
        spent, originals = [], {}
        for name in ("create", "save", "publish", "recover"):
            originals[name] = method = getattr(writer.StoreSink, name)
            setattr(writer.StoreSink, name, lambda *a, call=method: spent.append(timed(call, *a)))
        model = gpukmc.Model(50, 0.0025, 1e7, 1e10)
        with tempfile.TemporaryDirectory() as folder:
            options = {"seed": 1, "store": folder, "backend": self.backend, "progress": False}
            total = timed(gpukmc.simulate, model, [1e-10, 1e-8, 1e-6], 1e6, **options)
        for name, method in originals.items():
            setattr(writer.StoreSink, name, method)
        heading("The quickstart's run, seconds", "Writing the store, seconds", "Share")
        row(f"{total:.1f}", f"{sum(spent):.2f}", f"{sum(spent) / total:.1%}")

    def instructions(self) -> None:
        """Count the CPU kernel's AVX2 instructions under valgrind, less those of starting up."""
        if not shutil.which("valgrind"):
            print("\nCounting instructions needs valgrind.")
            return

        def count(workload: Workload, replicas: int, *prefix: str) -> tuple[str, float]:
            code = self.code(workload, replicas, "threads=1")
            code += "print(float(result.events[-1] * result.replicas_done))"
            command, env = [*prefix, sys.executable, "-c", code], os.environ | STEADY_AVX2
            done = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
            return done.stderr, float(done.stdout)

        def instructions_in(report: str) -> int:
            if not (total := re.search(r"refs:\s+([\d,]+)", report)):
                raise ValueError(f"valgrind's summary has no count of instructions: {report}")
            return int(total[1].replace(",", ""))

        valgrind = (
            "valgrind",
            "--tool=cachegrind",
            "--cache-sim=no",
            "--cachegrind-out-file=/dev/null",
        )
        heading("Workload", "Instructions an event")
        for name in ("dense", "N=128"):  # one of each kind of terrace
            workload = WORKLOADS[name]
            count(workload, 1)  # compile outside valgrind
            few, many = (count(workload, n, *valgrind) for n in (1, workload.replicas))
            extra = instructions_in(many[0]) - instructions_in(few[0])
            row(name, f"{extra / (many[1] - few[1]):.0f}")

    def theory(self) -> None:
        heading("Theory", "Seconds")
        seconds = timed(gpukmc.theory.steady_state, WORKLOADS["dilute"].model, 4)
        row("steady state of N = 50 with 4 adatoms (292,825 states)", f"{seconds:.1f}")


PARTS = (
    "answer",
    "speed",
    "options",
    "estimators",
    "threads",
    "startup",
    "store",
    "memory",
    "sweep",
    "maps",
    "card",
    "theory",
    "gillespy",
    "instructions",
)


def main() -> None:
    parser = driver.parser(__doc__)
    parser.set_defaults(backend="cpu")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    args = parser.parse_args()
    print(
        f"gpukmc {gpukmc.__version__}, NumPy {np.__version__}, back end {args.backend}; "
        f"{llvmlite.binding.get_host_cpu_name()}, {os.cpu_count()} cores, {WIDTH} lanes a vector"
    )
    for part in args.only:
        getattr(Benchmark(args.backend), part)()


if __name__ == "__main__":
    driver.run(main)
