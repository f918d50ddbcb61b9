"""The same model in GillesPy2's C++ solver: lab frame, with one species marking the step's site."""

import os
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import gillespy2
import numpy as np

from _helpers.workloads import Workload


def _network(workload: Workload) -> Any:
    m, network = workload.model, gillespy2.Model(name="krsos")
    for i in range(m.N):
        for name, count in ((f"n{i}", 0), (f"s{i}", int(i == 0))):
            network.add_species(gillespy2.Species(name=name, initial_value=count, mode="discrete"))

    def occupied(count: str) -> str:
        return f"({count}/({count}+1e-300))"

    def add(rate: float, condition: str, before: list[str], after: list[str]) -> None:
        if rate:
            reaction = gillespy2.Reaction(
                name=f"r{len(network.listOfReactions)}",
                reactants=dict.fromkeys(before, 1),
                products=dict.fromkeys(after, 1),
                propensity_function=f"{float(rate)!r}*{condition}",
            )
            network.add_reaction(reaction)

    for i in range(m.N):
        n, s = ({by: f"{name}{(i + by) % m.N}" for by in range(-2, 2)} for name in "ns")
        right, left = occupied(n[1]), occupied(n[-1])
        for way in (-1, 1):
            add(1, f"{occupied(n[0])}*(1-{s[way]})", [n[0]], [n[way]])
        add(m.epsilon / (m.N - 1), f"(1-{s[0]})", [], [n[0]])
        single = f"{right}*(1-{occupied(f'({n[1]}-1.0)')})"
        add(m.phi_plus, f"{s[0]}*{single}", [s[0], n[1]], [s[1]])
        add(m.phi_minus, f"{s[0]}*(1-{right})*{left}", [s[0], n[-1]], [s[1]])
        add(m.k * m.phi_plus, f"{s[0]}*(1-{left})", [s[0]], [s[-1], n[0]])
        add(m.k * m.phi_minus, f"{s[0]}*(1-{left})", [s[0]], [s[-1], n[-2]])
    network.timespan(np.append(0, workload.times))
    return network


def _optimised_solver(network: Any) -> Any:
    """GillesPy2 takes no compiler flags and sets none, so wrap the g++ that it finds."""
    with tempfile.TemporaryDirectory() as folder:
        wrapper, used = Path(folder, "g++"), Path(folder, "used")
        compiler = shutil.which("g++")
        wrapper.write_text(f'#!/bin/sh\n: > "{used}"\nexec "{compiler}" -O3 -march=native "$@"\n')
        wrapper.chmod(0o755)
        path = os.pathsep.join([folder, str(Path(sys.executable).parent), os.environ["PATH"]])
        with mock.patch.dict(os.environ, PATH=path):
            solver = gillespy2.SSACSolver(model=network)
        if not used.exists():
            raise RuntimeError("GillesPy2 was built without -O3, which would be unfair to it")
    return solver


def measure(workload: Workload) -> tuple[float, float, float]:
    """Replicas a second, without compilation; and the final number of adatoms with its error."""
    solver, replicas, seconds = _optimised_solver(_network(workload)), 4, 0.0
    while seconds < 3:
        replicas *= 2
        began = time.perf_counter()
        runs = solver.run(number_of_trajectories=replicas, seed=1)
        seconds = time.perf_counter() - began
    adatoms = [sum(run[f"n{i}"][-1] for i in range(workload.model.N)) for run in runs]
    return (
        replicas / seconds,
        float(np.mean(adatoms)),
        float(np.std(adatoms, ddof=1) / replicas**0.5),
    )
