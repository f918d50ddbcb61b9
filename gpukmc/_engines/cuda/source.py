"""The text that NVRTC compiles, and the constants that the host shares with it."""

import enum
import re
from importlib import resources
from typing import Any

import numpy as np

from ..._measures import tally
from ..._model import events
from ..._study import streams

# No fusing but what the source asks for, or the bits would differ from the CPU's.
OPTIONS = ("--std=c++17", "--fmad=false")

BLOCK_THREADS = 128
RESIDENT_BLOCKS = 8  # promised to the compiler, which holds it to 64 registers
THREAD_BYTES = 128


class JobField(enum.IntEnum):
    """The int64 fields that describe a job to the kernel."""

    START = 0
    STOP = enum.auto()
    CELLS = enum.auto()
    SAMPLES = enum.auto()
    DUE_OFFSET = enum.auto()
    SUMS_OFFSET = enum.auto()
    START_OFFSET = enum.auto()
    START_CELLS = enum.auto()
    START_IS_RANDOM = enum.auto()
    KEY = enum.auto()  # four words


JOB_FIELDS = JobField.KEY + 4

_HOST_ONLY = {"MAX_SEED", "SMALLEST_RATE"}
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)


def _declaration(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        return "\n".join(_declaration(f"{name}_{i}", item) for i, item in enumerate(value))
    if isinstance(value, float):
        return f"constexpr float {name} = {float(np.float32(value)).hex()}f;"
    return f"constexpr {'int' if value < 2**31 else 'u32'} {name} = {int(value)};"


def _constants() -> str:
    values = {
        name: value
        for module in (events, streams, tally)
        for name, value in vars(module).items()
        if name.isupper() and name not in _HOST_ONLY
    }
    values |= {f"JOB_{field.name}": field for field in JobField}
    values |= {
        "JOB_FIELDS": JOB_FIELDS,
        "BLOCK_THREADS": BLOCK_THREADS,
        "RESIDENT_BLOCKS": RESIDENT_BLOCKS,
        "THREAD_BYTES": THREAD_BYTES,
    }
    types = "using u32 = unsigned;\nusing u64 = unsigned long long;\nusing i64 = long long;\n"
    return types + "\n".join(_declaration(*item) for item in values.items())


def source(uses_planes: bool) -> str:
    """One text with its headers inlined, since CuPy's cache would miss a change to a header."""
    seen = {"lists.cuh" if uses_planes else "planes.cuh"}

    def expand(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        if name == "constants.cuh":
            return _constants()
        text = resources.files("gpukmc.kernels").joinpath(name).read_text(encoding="utf-8")
        return _INCLUDE.sub(lambda match: expand(match[1]), text.replace("#pragma once\n", ""))

    return f"#define USES_PLANES {int(uses_planes)}\n{expand('krsos.cu')}"
