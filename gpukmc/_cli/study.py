"""From a study file and flags to the arguments of `simulate`."""

import argparse
from pathlib import Path
from typing import Any

from .._model.parameters import FIELDS, Model
from . import toml_file, values

KEYS = ("replicas", "seed", "times", "initial", "model", "sweep")
ENERGIES = ("temperature", "E_hop", "E_bond", "E_plus", "E_minus", "attempt_frequency")
FLAGS_ONLY = ("backend", "threads", "devices", "scheduler", "output")


def _read(path: str) -> dict[str, Any]:
    given = toml_file.read(Path(path).expanduser())
    sections = {key.lower(): value for key, value in given.items()}
    for key in sections:
        if key in FLAGS_ONLY:
            raise ValueError(f"{key} is not a key of a study; give it as the flag --{key}")
        if key in map(str.lower, FIELDS):
            raise ValueError(f"the key {key!r} belongs below a line [model]")
    for section in ("model", "sweep"):
        if isinstance(inner := sections.get(section), dict):
            for key in inner.keys() & set(KEYS):
                raise ValueError(
                    f"the key {key!r} is inside [{section}]; move it to the file's top"
                )
    return values.table("the study", given, KEYS)


def _model(fields: dict[str, Any], flags: dict[str, Any], sweep: dict[str, Any]) -> Model:
    """Flags override the file, and a swept field needs no value of its own."""
    fields = {name: values.number(name, value) for name, value in fields.items()}
    overrides = {name: values.number(name, value) for name, value in flags.items()}
    for name, axis in sweep.items():
        overrides[name] = next(iter(axis), 3 * (name == "N")) if hasattr(axis, "__len__") else axis
    if fields.keys() & set(ENERGIES):
        for name in fields.keys() & {"k", "D", "phi_plus", "phi_minus"}:
            raise ValueError(f"[model] gives both {name} and energies; keep one or the other")
        for name in (name for name in ENERGIES[:3] if name not in fields):
            raise ValueError(f"[model] gives energies but lacks {name}")
        energies = {name: fields.pop(name) for name in ENERGIES if name in fields}
        derived = Model.from_arrhenius(3, **energies)
        fields |= {name: getattr(derived, name) for name in ("k", "D", "phi_plus", "phi_minus")}
    fields |= overrides
    for name in (name for name in ("N", "k") if name not in fields):
        raise ValueError(
            f"{name} is missing: give --{name}, or {name} under [model] in a study file"
        )
    return Model(**fields)


def arguments(args: argparse.Namespace) -> dict[str, Any]:
    study = _read(args.study) if args.study is not None else {}
    if args.times:
        study["times"] = values.from_flag("times", " ".join(args.times))
    if args.initial is not None:
        kind, colon, text = args.initial.partition(":")
        items = values.from_flag("initial", text) if "," in text or ":" in text else text
        study["initial"] = {kind: items} if colon else kind
    study |= {key: vars(args)[key] for key in ("replicas", "seed") if vars(args)[key] is not None}

    flags = {name: vars(args)[name] for name in FIELDS if vars(args)[name] is not None}
    swept = values.table("[sweep]", study.get("sweep", {}), FIELDS)
    swept = {name: axis for name, axis in swept.items() if name not in flags}
    for text in args.sweep:
        name, axis = values.assignment("--sweep", text)
        ((name, axis),) = values.table("--sweep", {name: axis}, FIELDS).items()
        if name in flags:
            raise ValueError(f"{name} is set twice by flags; give one value or one --sweep")
        swept[name] = flags[name] = values.from_flag(name, axis)
    sweep = {name: values.numbers(f"sweep of {name}", axis) for name, axis in swept.items()}

    fields = values.table("[model]", study.get("model", {}), FIELDS + ENERGIES)
    model = _model(fields, flags, sweep)
    for key in (key for key in ("times", "replicas") if key not in study):
        raise ValueError(f"{key} is missing: give --{key}, or {key} at the top of a study file")
    return {
        "model": model,
        "times": values.numbers("times", study["times"]),
        "replicas": values.number("replicas", study["replicas"]),
        "seed": values.number("seed", study.get("seed")),
        "initial": values.initial(study.get("initial", "empty")),
        "sweep": sweep,
    }
