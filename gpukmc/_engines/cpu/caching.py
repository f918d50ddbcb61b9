"""Compiling the kernel once, and loading it quickly ever after."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import event
from numba.core.runtime import rtsys

from .simd import OPTIONS, WIDTH, njit

log = logging.getLogger("gpukmc")


def source_version() -> int:
    """Changes with any file that goes into the kernel. numba itself watches only one."""
    here = Path(__file__).parent
    names = ["_engines/contract", "_model/events", "_study/streams"]
    names += ["_measures/tally", "_measures/intervals"]
    shared = [here.parents[1] / f"{name}.py" for name in names]
    sources = [path for path in (*sorted(here.glob("*.py")), *shared) if path.exists()]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()
    return int.from_bytes(digest[:7]) + WIDTH


class _LoadingContext:
    """numba's context, less the half second of imports that only compiling needs."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def refresh(self) -> None:
        rtsys.initialize(self._context)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


class _CompileNotice(event.Listener):
    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def on_start(self, happening: Any) -> None:
        if happening.data["dispatcher"] is self._kernel:
            log.warning("gpukmc: compiling a CPU kernel, which takes some seconds once")

    def on_end(self, happening: Any) -> None:
        pass


def cached_kernel(function: Callable[..., Any]) -> Any:
    try:
        kernel = njit(nogil=True, cache=True, **OPTIONS)(function)
    except RuntimeError:  # no folder is writable, so every process compiles
        kernel = njit(nogil=True, **OPTIONS)(function)
    if cache := getattr(kernel, "_cache", None):
        load, save = cache.load_overload, cache.save_overload

        def save_if_possible(*arguments: Any) -> None:
            try:
                save(*arguments)
            except OSError as error:  # a full disk or quota should not stop the run
                log.warning("gpukmc: cannot cache the kernel: %s", error)

        cache.load_overload = lambda signature, context: load(signature, _LoadingContext(context))
        cache.save_overload = save_if_possible
    event.register("numba:compile", _CompileNotice(kernel))
    return kernel
