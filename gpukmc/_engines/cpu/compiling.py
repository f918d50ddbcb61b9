"""How numba is asked to compile: for which CPU, with which options, and without wasted work.

Each use of a private name of numba's falls back to a slower way, should that name go.
"""

import contextlib
import functools
import gc
import logging
import os
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding
from numba.core import compiler, event

log = logging.getLogger("gpukmc")

njit: Any = numba.njit  # numba's annotations do not describe how kernels call what it returns


def _target() -> tuple[str, ...]:
    """The system, the CPU and the features that numba compiles for."""
    try:
        from numba.core.registry import cpu_target

        return tuple(cpu_target.target_context.codegen().magic_tuple())
    except (ImportError, AttributeError):
        name, features = map(os.environ.get, ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES"))
        if features is None:
            features = "" if name == "generic" else binding.get_host_cpu_features().flatten()
        return binding.get_process_triple(), name or binding.get_host_cpu_name(), features


def _options() -> dict[str, Any]:
    """No reference counts and no exceptions: helpers dissolve into the kernel that calls them."""
    from numba.core.cpu import CPUTargetOptions

    private = {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}
    return {"error_model": "numpy", "no_cfunc_wrapper": True, **private}


def _only_for_inlining(library: Any) -> None:
    for function in library._final_module.functions:
        if not function.is_declaration and function.linkage == binding.Linkage.external:
            function.linkage = binding.Linkage.available_externally


class _HelperCompiler(compiler.Compiler):
    """A helper is only ever inlined, so it needs no optimising or machine code of its own."""

    def define_pipelines(self) -> Any:
        with contextlib.suppress(AttributeError):
            library = self.state.targetctx.codegen().create_library("helper")
            if hasattr(library, "_final_module"):
                library._optimize_final_module = functools.partial(_only_for_inlining, library)
                self.state.library = library
        return super().define_pipelines()


TARGET, OPTIONS = _target(), _options()
HELPER_OPTIONS: Any = {"forceinline": True, "pipeline_class": _HelperCompiler, **OPTIONS}


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that only kernels call."""
    return njit(no_cpython_wrapper=True, **HELPER_OPTIONS)(function)


class WhileCompiling(event.Listener):
    """A listener that says why the user waits, and rests the garbage collector meanwhile."""

    def __init__(self, kernel: Any) -> None:
        self._kernel, self._was_collecting = kernel, False

    def on_start(self, happening: Any) -> None:
        if happening.data["dispatcher"] is self._kernel:
            log.warning("gpukmc: compiling a CPU kernel, which takes some seconds once")
            self._was_collecting = gc.isenabled()
            gc.disable()

    def on_end(self, happening: Any) -> None:
        if happening.data["dispatcher"] is self._kernel and self._was_collecting:
            gc.enable()
