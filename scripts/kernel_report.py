#!/usr/bin/env python3
"""Compile the CUDA kernels for each architecture and report what they cost. Needs no GPU.

Run it in the environment that scripts/run_tests.py makes, or after `pip install ".[dev]"`.
"""

import argparse
import itertools
import sys

try:
    from _helpers import sass, warps
    from _helpers.tables import heading, row
    from _helpers.workloads import WORKLOADS, with_everything

    from gpukmc._engines.contract import Job, Variant, point_of
    from gpukmc._engines.cuda.source import source
    from gpukmc._study.study import make_study
except ImportError as error:
    sys.exit(f'{error}. Run this in an environment made with: pip install ".[dev]"')

ARCHITECTURES = (60, 70, 75, 80, 86, 89, 90, 100, 120)
VARIANTS = [
    Variant(*flags) for flags in itertools.product((True, False), (False, True), (False, True))
] + [Variant(False, a, b, True) for a, b in itertools.product((False, True), repeat=2)]
ROUNDS = 100_000  # several replicas a lane


def name_of(variant: Variant) -> str:
    options = ["intervals"] * variant.interval + ["extended"] * variant.extended
    kind = "train" if variant.train else "N <= 65" if variant.planes else "N > 65"
    return ", ".join([kind, *options])


def print_resources() -> None:
    heading(
        "Registers (bytes spilt)", *(f"sm_{number}" for number in ARCHITECTURES), "Shared bytes"
    )
    for variant in VARIANTS:
        found = [sass.resources(sass.compile_cubin(source(variant), n)[1]) for n in ARCHITECTURES]
        cells = (
            f"{one.registers}" + f" ({one.spill_bytes})" * (one.spill_bytes > 0) for one in found
        )
        row(name_of(variant), *cells, found[0].shared_bytes)


def warp_cost(name: str, sampling: str, extended: bool = False, rounds: int = ROUNDS) -> warps.Cost:
    workload, options = with_everything(WORKLOADS[name]) if extended else (WORKLOADS[name], {})
    study = make_study(workload.model, workload.times, 1, 1, sampling=sampling, **options)
    return warps.measure(Job(point_of(study.part([0]), 0), 0, 1), rounds)


def print_warps(by_part: bool) -> None:
    kinds = {
        "Instants": ("instant", False),
        "Intervals": ("interval", False),
        "Extended": ("instant", True),
    }
    heading("Workload", *(f"{kind}: event, in all (factor)" for kind in kinds))
    for name in WORKLOADS:
        costs = [warp_cost(name, *options) for options in kinds.values()]
        row(
            name,
            *(f"{c.event:.0f}, {c.everything:.0f} ({c.everything / c.event:.2f})" for c in costs),
        )
        if by_part:
            row(
                "",
                *(", ".join(f"{p} {n:.0f}" for p, n in c.by_part.items() if n >= 2) for c in costs),
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sass", type=int, choices=ARCHITECTURES[2:], help="list this event loop")
    parser.add_argument("--warps", "--lane-use", action="store_true", help="only a warp's costs")
    parser.add_argument("--parts", action="store_true", help="split those costs by part")
    args = parser.parse_args()
    if args.sass:
        cubin, _ = sass.compile_cubin(source(VARIANTS[0]), args.sass)
        print("\n".join(sass.common_round(sass.disassemble(cubin))))
        return
    if not args.warps:
        print_resources()
    print_warps(args.parts)


if __name__ == "__main__":
    main()
