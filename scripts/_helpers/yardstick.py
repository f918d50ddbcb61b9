"""The scalar C program that is the speed baseline, and a second opinion at large N."""

import functools
import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from gpukmc import Model


@functools.cache
def _build() -> tempfile.TemporaryDirectory[str]:
    folder, source = tempfile.TemporaryDirectory(), Path(__file__).parents[1] / "yardstick/scalar.c"
    compiler = os.environ.get("CC", "cc")
    subprocess.run(
        [compiler, "-O3", "-march=native", source, "-lm", "-o", f"{folder.name}/scalar"], check=True
    )
    return folder


def run(model: Model, end: float, samples: int, replicas: int, fill: int = 0) -> dict[str, Any]:
    """Its CPU seconds and events, and its means at `end`."""
    rates = model.k, model.phi_plus, model.phi_minus, model.epsilon
    arguments = model.N, *rates, end * model.D, samples, replicas, 1, fill
    return dict(
        json.loads(subprocess.check_output([f"{_build().name}/scalar", *map(str, arguments)]))
    )
