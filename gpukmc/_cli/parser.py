"""The command line's grammar. It imports nothing slow, so that --help answers at once."""

import argparse
from collections.abc import Sequence
from typing import Any

from .._version import __version__

MODEL_FLAGS = {
    "N": "number of sites",
    "k": "detachment factor, 0 <= k < 1",
    "F": "deposition rate on the whole terrace (default 0)",
    "D": "hop rate; times are in the unit of 1/D (default 1)",
    "phi_plus": "attachment factor right of the step (default 1)",
    "phi_minus": "attachment factor left of the step (default 1)",
    "a": "lattice spacing (default 1)",
}
VALUES = "A,B,C or START:STOP:NUM or START:STOP:NUM:log"


def _add_run(run: Any) -> None:
    run.add_argument("study", nargs="?", metavar="STUDY.toml", help="flags override its values")
    run.add_argument("-o", "--output", metavar="OUT.zarr", help="store to write, resume or extend")
    run.add_argument("--dry-run", action="store_true", help="show points, size and time; run none")

    model = run.add_argument_group("model")
    for name, text in MODEL_FLAGS.items():
        spellings = dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"])
        model.add_argument(*spellings, dest=name, metavar="X", help=text)

    study = run.add_argument_group("study", f"VALUES are {VALUES}.")
    study.add_argument("--times", nargs="+", metavar="VALUES", help="sample times")
    study.add_argument("--replicas", metavar="COUNT", help="at each point, such as 1e6")
    study.add_argument("--seed", help="default: the store's, or a fresh one")
    study.add_argument(
        "--initial", help="empty (default), equilibrium, fixed:COUNTS, geometric:MEAN"
    )
    study.add_argument(
        "--sweep", action="append", default=[], metavar="FIELD=VALUES", help="repeat for a grid"
    )

    machine = run.add_argument_group("machine", "None of these changes a result.")
    machine.add_argument("--backend", choices=["auto", "cpu", "cuda"], default="auto")
    machine.add_argument("--threads", type=int, help="default: the cores that this process may use")
    machine.add_argument("--devices", metavar="LIST", help="GPUs, such as 1 or 0,2 or all")
    machine.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    machine.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal"
    )


def build() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gpukmc",
        description="Ensemble kinetic Monte Carlo for a crystal step: the 1D KRSOS model.",
        epilog="example: gpukmc run --N 50 --k 0.01 --times 1,10,100 --replicas 1e5 -o run.zarr",
    )
    parser.add_argument("--version", action="version", version=f"gpukmc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, reads_store: bool = False) -> argparse.ArgumentParser:
        # No abbreviations: a later flag could make one ambiguous.
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if reads_store:
            sub.add_argument("store", metavar="STORE")
        return sub

    _add_run(command("run", "run a study from a TOML file, flags, or both"))
    command("info", "show a store's study, progress and results", reads_store=True)

    export = command("export", "write a store as tidy CSV", reads_store=True)
    export.add_argument("-o", "--output", metavar="OUT.csv", help="default: standard output")
    export.add_argument("--variables", metavar="A,B", help="default: all observables")

    plot = command("plot", "draw the plots that suit a store", reads_store=True)
    plot.add_argument("-o", "--output", metavar="OUT.png", help="default: beside the store")
    plot.add_argument(
        "--select", action="append", default=[], metavar="FIELD=X", help="nearest value of a sweep"
    )

    selftest = command("selftest", "check known answers and measure throughput")
    selftest.add_argument("--backend", choices=["auto", "cpu", "cuda"], default="auto")
    selftest.add_argument("--devices", metavar="LIST", help="GPUs, such as 1 or 0,2 or all")
    return parser


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    return build().parse_args(argv)
