"""From a study file and flags to a study."""

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from .._measures.observables import OBSERVABLES
from .._model.parameters import FIELDS, WHOLE, Model
from .._model.widths import Waves
from .._study.grid import EVEN
from .._study.study import Study, make_steady_study, make_study
from . import toml_file, values
from .parser import ENERGY_FLAGS

KEYS = (
    *("replicas", "seed", "times", "Dt", "initial", "sampling", "precision", "observables"),
    *("F_schedule", "stop_at", "reuse", "model", "sweep", "min_replicas", "steady", "stretch"),
    *("widths", "waves"),
)
COUNTS = ("replicas", "min_replicas", "seed", "stop_at")
ENERGIES = tuple(ENERGY_FLAGS)
PARAMETERS = FIELDS + ENERGIES
FLAGS_ONLY = ("backend", "threads", "devices", "scheduler", "output")

# The fields that energies give: always, or if their own energy is there.
FROM_ENERGIES = {
    **dict.fromkeys(("k", "D", "phi_plus", "phi_minus"), "temperature"),
    **{name: f"E_{name}" for name in ("desorption", "drift", "permeability", "repulsion")},
}


def _read(path: Path) -> dict[str, Any]:
    given = toml_file.read(path)
    sections = {key.lower(): value for key, value in given.items()}
    for key in sections:
        if key in FLAGS_ONLY:
            raise ValueError(f"{key} is not a key of a study; give it as the flag --{key}")
        if key in map(str.lower, PARAMETERS):
            raise ValueError(f"the key {key!r} belongs below a line [model]")
    for section in ("model", "sweep", "precision", "f_schedule", "waves"):
        if isinstance(inner := sections.get(section), dict):
            for key in (key for key in inner if key.lower() in map(str.lower, KEYS)):
                raise ValueError(
                    f"the key {key!r} is inside [{section}]; move it to the file's top"
                )
    study = values.table("the study", given, KEYS)
    if "reuse" in study:  # beside the file, wherever the command is run
        listed = study["reuse"] if isinstance(study["reuse"], list) else [study["reuse"]]
        study["reuse"] = [
            path.parent / item.strip()
            if isinstance(item, str) and item.strip()[:1] != "~"
            else item
            for item in listed
        ]
    return study


def _build(fixed: dict[str, Any], **keys: Any) -> Model:
    """Fields that are given override those that the energies give."""
    given = fixed | keys
    fields = {name: given[name] for name in FIELDS if name in given}
    if energies := {name: given[name] for name in ENERGIES if name in given}:
        for name in (name for name in ENERGIES[:3] if name not in energies):
            raise ValueError(f"the model has energies but lacks {name}")
        derived = Model.from_arrhenius(3, **energies)
        fields = {name: getattr(derived, name) for name in FROM_ENERGIES} | fields
    for name in (name for name in ("N", "k") if name not in fields):
        raise ValueError(
            f"{name} is missing: give --{name}, or {name} under [model] in a study file"
        )
    return Model(**fields)


def _model(fields: dict[str, Any], flags: dict[str, Any], sweep: dict[str, Any]) -> Any:
    """Flags override the file, and a swept field needs no value of its own."""
    for name, energy in FROM_ENERGIES.items():
        rivals = set(ENERGIES[:6]) if energy == "temperature" else {energy}
        if energy in flags and not rivals & fields.keys():
            fields = {key: value for key, value in fields.items() if key != name}
        elif name in fields and rivals & (fields.keys() | sweep.keys()):
            raise ValueError(f"[model] gives both {name} and energies; keep one or the other")
    fixed = {
        name: values.number(name, x) for name, x in (fields | flags).items() if name not in sweep
    }
    if sweep.keys() & set(ENERGIES):
        return functools.partial(_build, fixed)
    firsts = {
        name: next(iter(axis), 3 * (name in WHOLE)) if hasattr(axis, "__len__") else axis
        for name, axis in sweep.items()
    }
    return _build(fixed, **firsts)


def _with_flags(study: dict[str, Any], args: argparse.Namespace) -> dict[str, Any]:
    if args.times and args.Dt:
        raise ValueError("give --times or --Dt, not both")
    overridden = {"times", "Dt", "sampling"} if args.steady else set()
    if args.steady is False or args.times or args.Dt:
        overridden = {"steady", "stretch"}
    study = {key: value for key, value in study.items() if key not in overridden}
    for key, other in (("times", "Dt"), ("Dt", "times")):
        if words := vars(args)[key]:
            study[key] = values.from_flag(key, " ".join(words))
            study.pop(other, None)
    if args.initial is not None:
        kind, colon, text = args.initial.partition(":")
        items = values.from_flag("initial", text) if "," in text or ":" in text else text
        study["initial"] = {kind: items} if colon else kind
    if args.widths or args.waves:
        study = {key: value for key, value in study.items() if key not in ("widths", "waves")}
    if args.widths:
        study["widths"] = " ".join(args.widths)
    if args.waves:
        study["waves"] = values.assignments("--waves", args.waves)
    if args.precision:
        study["precision"] = values.assignments("--precision", args.precision)
    if args.observables:
        study["observables"] = " ".join(args.observables)
    if args.F_schedule is not None:
        study["F_schedule"] = values.schedule_flag(args.F_schedule)
    plain = (
        "replicas",
        "seed",
        "sampling",
        "stop_at",
        "reuse",
        "min_replicas",
        "steady",
        "stretch",
    )
    return study | {key: vars(args)[key] for key in plain if vars(args)[key] is not None}


def _times(study: dict[str, Any], model: Any, sweep: dict[str, Any]) -> Any:
    if "times" in study and "Dt" in study:
        raise ValueError("the study gives both times and Dt; keep one")
    if "Dt" not in study:
        return values.numbers("times", study["times"])
    scaled = _checks.sample_times(values.numbers("Dt", study["Dt"]), 1.0)
    if callable(model) or "D" in sweep:
        return lambda point: scaled / point.D
    return scaled / model.D


def _precision(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    errors = values.table("precision", given, OBSERVABLES)
    return {name: values.share(f"the precision of {name}", error) for name, error in errors.items()}


def _widths(study: dict[str, Any]) -> Any:
    if "waves" not in study:
        given = values.word(study.get("widths", EVEN))
        return None if given == EVEN else values.numbers("widths", values.names(given))
    if "widths" in study:
        raise ValueError("the study gives both widths and waves; keep one")
    if not isinstance(waves := study["waves"], dict):
        raise TypeError("waves must be a table of MODE = SITES, such as waves = {2 = 8}")
    return Waves(
        {
            values.number("a wave's mode", q): values.number("a wave's amplitude", x)
            for q, x in waves.items()
        }
    )


def _like(stored: np.ndarray | None, typed: Any) -> Any:
    """The store's values if a range gives them but for rounding, as that of release 1.0 did."""
    if not isinstance(typed, np.ndarray) or stored is None or stored.shape != typed.shape:
        return typed
    slack = 1e-13 * np.abs(typed) + 1e-15 * np.abs(typed).max() * (typed.min() <= 0)
    return stored if (np.abs(stored - typed) <= slack).all() else typed


def checked(args: argparse.Namespace, stored: dict[str, np.ndarray]) -> tuple[Study, Any]:
    """And the stores to reuse. `stored` holds the ranges of the store that is to be resumed."""
    study = _with_flags(
        _read(_checks.path("the study", args.study)) if args.study is not None else {}, args
    )
    flags = {name: vars(args)[name] for name in PARAMETERS if vars(args)[name] is not None}
    swept = values.table("[sweep]", study.get("sweep", {}), PARAMETERS)
    swept = {name: axis for name, axis in swept.items() if name not in flags}
    for text in args.sweep:
        name, axis = values.assignment("--sweep", text)
        ((name, axis),) = values.table("--sweep", {name: axis}, PARAMETERS).items()
        if name in flags:
            raise ValueError(f"{name} is set twice by flags; give one value or one --sweep")
        swept[name] = flags[name] = values.from_flag(name, axis)
    sweep = {
        name: _like(stored.get(name), values.numbers(f"sweep of {name}", x))
        for name, x in swept.items()
    }

    model = _model(values.table("[model]", study.get("model", {}), PARAMETERS), flags, sweep)
    is_steady = values.switch("steady", study.get("steady", False))
    initial = study.get("initial", "steady" if is_steady else "empty")
    observables = values.names(study.get("observables"))
    if isinstance(observables, list):
        observables = list(map(values.variable, observables))
    shared = {
        "model": model,
        "initial": values.initial(initial, functools.partial(_like, stored.get("initial"))),
        "sweep": sweep,
        "widths": _widths(study),
        "precision": _precision(study.get("precision")),
        "observables": observables,
        "F_schedule": values.schedule(study.get("F_schedule")),
        **{key: values.number(key, study.get(key)) for key in COUNTS},
    }
    if is_steady:
        for name in sorted(study.keys() & {"times", "Dt", "sampling"}):
            raise ValueError(f"a steady study chooses its own times and sampling; drop {name}")
        stretch = values.number("stretch", study.get("stretch", 1))
        return make_steady_study(stretch=stretch, **shared), study.get("reuse")
    if "stretch" in study:
        raise ValueError("stretch lengthens the times of a steady study; add --steady, or drop it")
    for key in ("times", "replicas"):
        if key not in study and (key != "times" or "Dt" not in study):
            raise ValueError(f"{key} is missing: give --{key}, or {key} at the top of a study file")
    times = _like(stored.get("times"), _times(study, model, sweep))
    sampling = values.word(study.get("sampling", "instant"))
    return make_study(times=times, sampling=sampling, **shared), study.get("reuse")
