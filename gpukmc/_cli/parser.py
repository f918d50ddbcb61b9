"""The command line's grammar. It imports nothing slow, so that --help answers at once."""

import argparse
import re
import sys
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
    "desorption": "rate at which an adatom leaves an occupied site (default 0)",
    "drift": "bias of hops to the right, -1 to 1 (default 0)",
    "permeability": "factor on hops across the step (default 0)",
    "steps": "steps on the ring; 2 or more make a train, of mean width N (default 1)",
    "repulsion": "strength of a train's repulsion, over k_B T (default 0)",
}
ENERGY_FLAGS = {
    "temperature": "in kelvin",
    "E_hop": "barrier to a hop, in eV like the rest",
    "E_bond": "energy of a bond to the step",
    "E_plus": "extra barrier to attaching from the right (default 0)",
    "E_minus": "the same from the left (default 0)",
    "attempt_frequency": "default 1e13",
    "E_desorption": "barrier to desorption (default: none desorbs)",
    "E_drift": "work done by a force over one hop to the right (default 0)",
    "E_permeability": "extra barrier to crossing the step (default: none crosses)",
    "E_repulsion": "strength of a train's repulsion (default 0)",
}
VALUES = "A,B,C or START:STOP:NUM or START:STOP:NUM:log"
REPEATED = ("--waves", "--precision", "--sweep", "--select")  # each takes NAME=VALUE


def _spellings(name: str) -> list[str]:
    return list(dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"]))


def _add_run(run: Any) -> None:
    run.add_argument("study", nargs="?", metavar="STUDY.toml", help="flags override its values")
    run.add_argument("-o", "--output", metavar="OUT.zarr", help="store to write, resume or extend")
    run.add_argument(
        "--reuse",
        action="append",
        metavar="STORE",
        help="copy its matching points, or carry them on to later times; can be repeated",
    )
    run.add_argument("--dry-run", action="store_true", help="show points, size and time; run none")

    model = run.add_argument_group("model")
    material = run.add_argument_group("material", "These take the place of k, D and both phi.")
    for group, flags in ((model, MODEL_FLAGS), (material, ENERGY_FLAGS)):
        for name, text in flags.items():
            group.add_argument(*_spellings(name), dest=name, metavar="X", help=text)

    study = run.add_argument_group("study", f"VALUES are {VALUES}.")
    study.add_argument("--times", nargs="+", metavar="VALUES", help="sample times")
    study.add_argument("--Dt", nargs="+", metavar="VALUES", help="sample times in units of 1/D")
    study.add_argument("--replicas", metavar="COUNT", help="at each point, such as 1e6")
    study.add_argument("--sampling", help="instant (default), or interval for means between times")
    study.add_argument(
        "--precision",
        action="append",
        metavar="NAME=ERROR",
        help="stop a point at this relative error; --replicas is then the most",
    )
    study.add_argument(
        *_spellings("min_replicas"), metavar="COUNT", help="the fewest that a precision stops at"
    )
    study.add_argument(
        "--steady",
        action=argparse.BooleanOptionalAction,
        help="measure the steady state; the start and the times are then chosen for you",
    )
    study.add_argument("--stretch", metavar="X", help="with --steady: a factor on those times")
    study.add_argument("--observables", nargs="+", metavar="A,B", help="default: all")
    study.add_argument(
        *_spellings("F_schedule"),
        metavar="PIECES",
        help="TIME:FACTOR,TIME:FACTOR or period=X,on=X,pulses=COUNT[,factor=X][,start=X]",
    )
    study.add_argument(*_spellings("stop_at"), metavar="COUNT", help="adatoms that end a replica")
    study.add_argument("--seed", help="default: the store's, or a fresh one")
    study.add_argument(
        "--initial", help="empty (default), equilibrium, steady, fixed:COUNTS, geometric:MEAN"
    )
    study.add_argument(
        "--widths", nargs="+", metavar="A,B,C", help="a train's terraces at the start"
    )
    study.add_argument(
        "--waves", action="append", metavar="MODE=SITES", help="or waves on even ones, such as 2=8"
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
        description="Ensemble kinetic Monte Carlo for crystal steps: the 1D KRSOS model.",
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
    export.add_argument(
        "-o", "--output", metavar="OUT.csv", help="also .tsv, .gz, .bz2, .xz; default: stdout"
    )
    export.add_argument("--variables", metavar="A,B", help="default: all in the store")

    plot = command("plot", "draw the plots that suit a store", reads_store=True)
    plot.add_argument("-o", "--output", metavar="OUT.png", help="default: beside the store")
    plot.add_argument(
        "--select", action="append", default=[], metavar="FIELD=X", help="nearest value of a sweep"
    )

    selftest = command("selftest", "check known answers and measure throughput")
    selftest.add_argument("--backend", choices=["auto", "cpu", "cuda"], default="auto")
    selftest.add_argument(
        "--all", action="store_true", help="every kernel; compiling takes minutes"
    )
    selftest.add_argument("--devices", metavar="LIST", help="GPUs, such as 1 or 0,2 or all")
    return parser


def _flag_before(words: list[str]) -> str:
    """The flag whose value was the last word."""
    if words and words[-1].startswith("--"):
        flag, equals, _ = words[-1].partition("=")
        return flag if equals else ""
    return words[-2] if len(words) > 1 else ""


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    words: list[str] = []
    for word in sys.argv[1:] if argv is None else argv:
        if re.match(r"-\.?\d", word) and words and re.fullmatch(r"--[\w-]+", words[-1]):
            words[-1] += f"={word}"  # argparse would take -1e-3 for a flag
        elif (
            re.match(r"\s*[\w-]+\s*=", word) and word[0] != "-" and _flag_before(words) in REPEATED
        ):
            words += [_flag_before(words), word]  # as in --waves 2=3 4=1
        else:
            words.append(word)
    return build().parse_args(words)
