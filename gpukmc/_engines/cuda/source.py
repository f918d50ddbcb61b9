"""The text that NVRTC compiles, and the constants that the host shares with it."""

import enum
import re
from importlib import resources
from typing import Any

import numpy as np

from ..._measures import intervals, sums_layout
from ..._model import events
from ..._model.widths import NARROWEST
from ..._study import states, streams
from ..contract import Variant

# No fusing but what the source asks for, or the bits would differ from the CPU's.
OPTIONS = ("--std=c++17", "--fmad=false")

BLOCK_THREADS = 128
THREAD_BYTES = 256


def resident_blocks(variant: Variant) -> int:
    """Promised to the compiler, which holds it to 64, 80, 96 or 128 registers."""
    return ((5, 5, 4, 4) if variant.train else (8, 6, 5, 4))[
        2 * variant.interval + variant.extended
    ]


class JobField(enum.IntEnum):
    """The int64 fields that describe a job to the kernel."""

    START, STOP, CELLS, SAMPLES, SAMPLE_OFFSET, SUMS_OFFSET = range(6)
    START_OFFSET, START_CELLS, START_IS_RANDOM, PIECE_OFFSET, STOP_AT, SPLITS = range(6, 12)
    IS_LISTED, KEEPS, TRAIN_OFFSET = range(12, 15)
    CELL_RATES = 15  # the bits of three floats
    CELL_EVENTS = CELL_RATES + 3
    KEY = CELL_EVENTS + 3
    CHANNELS = KEY + 4


class Errand(enum.IntEnum):
    """What the kernel `exchange` does."""

    RESTORE, DESCRIBE, LIST = range(3)


JOB_FIELDS = JobField.CHANNELS + sums_layout.TABLE_SIZE

_HOST_ONLY = {"SMALLEST_RATE", "RATES", "_PROFILES", "_ANY"}
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)


def _declaration(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        return "\n".join(_declaration(f"{name}_{i}", item) for i, item in enumerate(value))
    if isinstance(value, float):
        return f"constexpr float {name} = {float(np.float32(value)).hex()}f;"
    return f"constexpr {'int' if value < 2**31 else 'u32'} {name} = {int(value)};"


def _constants(variant: Variant) -> str:
    values: dict[str, Any] = {
        name: value
        for module in (events, streams, sums_layout)
        for name, value in vars(module).items()
        if name.isupper() and isinstance(value, int | float | tuple) and name not in _HOST_ONLY
    }
    values |= {
        name: getattr(intervals, name) for name in ("TICK_BITS", "FLUSH_BITS", "INTEGRATED_LEVELS")
    }
    enums = {
        "CHANNEL": sums_layout.Channel,
        "JOB": JobField,
        "STATE": states.Field,
        "ERRAND": Errand,
    }
    values |= {f"{prefix}_{item.name}": item for prefix, kind in enums.items() for item in kind}
    values |= {
        "JOB_FIELDS": JOB_FIELDS,
        "NARROWEST": NARROWEST,
        "STATE_FIELDS": states.STATE_FIELDS,
        "BLOCK_THREADS": BLOCK_THREADS,
        "RESIDENT_BLOCKS": resident_blocks(variant),
        "THREAD_BYTES": THREAD_BYTES,
    }
    types = "using u32 = unsigned;\nusing u64 = unsigned long long;\nusing i64 = long long;\n"
    return types + "\n".join(_declaration(*item) for item in values.items())


def source(variant: Variant) -> str:
    """One text with its headers inlined, since CuPy's cache would miss a change to a header."""
    terrace = "trains.cuh" if variant.train else "planes.cuh" if variant.planes else "lists.cuh"
    seen = {"trains.cuh", "planes.cuh", "lists.cuh"} - {terrace}

    def expand(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        if name == "constants.cuh":
            return _constants(variant)
        text = resources.files("gpukmc.kernels").joinpath(name).read_text(encoding="utf-8")
        return _INCLUDE.sub(lambda match: expand(match[1]), text.replace("#pragma once\n", ""))

    switches = zip(
        ("USES_PLANES", "INTERVAL", "EXTENDED", "TRAIN", "CARRIES"), variant, strict=True
    )
    return "".join(f"#define {name} {int(on)}\n" for name, on in switches) + expand("krsos.cu")
