"""Finding usable GPUs."""

import functools
from typing import Any

from ..._errors import BackendError
from .engine import CudaEngine

INSTALL = 'install the extra for your driver: pip install ".[cuda12]" or ".[cuda13]"'


class Unusable(Exception):
    """Why there is no GPU to use, and what to do."""


def _summary(error: Exception) -> str:
    return " ".join(str(error).split())[:300].rstrip(".")


@functools.cache
def _engine(cupy: Any, number: int) -> CudaEngine:
    """Kept for the life of the process, with its kernels and the outcome of its check."""
    try:
        return CudaEngine(cupy, number)
    except Exception as error:  # a missing library surfaces as any of several types
        raise Unusable(
            f"GPU {number} cannot build the kernels ({_summary(error)}); update the NVIDIA "
            f"driver, or {INSTALL}"
        ) from error


def open_engines(devices: str | tuple[int, ...] | None) -> list[CudaEngine]:
    try:
        import cupy
    except Exception as error:
        raise Unusable(f"CuPy cannot be imported ({_summary(error)}); {INSTALL}") from error
    try:
        count = cupy.cuda.runtime.getDeviceCount()
        if count == 0:
            raise RuntimeError("no device")
        current = cupy.cuda.runtime.getDevice()
    except Exception as error:
        raise Unusable(
            f"CuPy finds no usable GPU ({_summary(error)}); check the driver with nvidia-smi"
        ) from error
    numbers = range(count) if isinstance(devices, str) else devices or (current,)
    if max(numbers) >= count:
        raise BackendError(f"devices names GPU {max(numbers)}, but there are only 0 to {count - 1}")
    return [_engine(cupy, number) for number in numbers]
