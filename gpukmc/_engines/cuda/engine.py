"""Launching the kernels on one device."""

import threading
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import BackendError
from .. import probes
from ..contract import Cancelled, Job, gpu_capacity
from . import batching
from .source import BLOCK_THREADS, OPTIONS, THREAD_BYTES, source

# Launches grow from the first budget until one takes this long: far below a display watchdog's
# 2 s, and short enough for Ctrl-C.
LAUNCH_SECONDS = 0.05
FIRST_BUDGET = 1024
MAX_BUDGET = 2**22

MAX_MEMORY = 4_000_000_000
REGISTER_UNIT = 8  # registers are allotted in multiples of this


def cupy_errors(cupy: Any) -> tuple[type[Exception], ...]:
    cuda = cupy.cuda
    return (
        cuda.runtime.CUDARuntimeError,
        cuda.driver.CUDADriverError,
        cuda.compiler.CompileException,
    )


class CudaEngine:
    name = "cuda"

    def __init__(self, cupy: Any, number: int) -> None:
        self._cupy, self.number = cupy, number
        self._lock = threading.Lock()
        self._modules: dict[bool, Any] = {}
        self._checked: set[bool] = set()
        with cupy.cuda.Device(number) as device:
            limits = device.attributes
            registers = self._kernel("advance", uses_planes=True).num_regs
            self._memory = min(MAX_MEMORY, device.mem_info[0] // 2)
            # Its own pool, so that the bound holds whatever else uses CuPy.
            self._pool = cupy.cuda.MemoryPool()
            self._pool.set_limit(size=self._memory * 3 // 2)
        registers += -registers % REGISTER_UNIT
        threads = min(
            limits["MaxThreadsPerMultiProcessor"],
            limits["MaxRegistersPerMultiprocessor"] // registers,
        )
        self._resident_blocks = limits["MultiProcessorCount"] * (threads // BLOCK_THREADS)
        self.capacity = gpu_capacity(self._resident_blocks * BLOCK_THREADS)

    def describe(self) -> str:
        runtime = self._cupy.cuda.runtime
        about = runtime.getDeviceProperties(self.number)
        return (
            f"GPU {self.number}: {about['name'].decode()}, sm_{about['major']}{about['minor']}, "
            f"CuPy {self._cupy.__version__}, runtime {runtime.runtimeGetVersion()}, "
            f"driver {runtime.driverGetVersion()}"
        )

    def run(self, jobs: Sequence[Job], cancel: threading.Event) -> list[np.ndarray]:
        for uses_planes in {job.point.uses_planes for job in jobs} - self._checked:
            self._compare_with_cpu(uses_planes, cancel)
        return self.run_unchecked(jobs, cancel)

    def run_unchecked(self, jobs: Sequence[Job], cancel: threading.Event) -> list[np.ndarray]:
        cuda = self._cupy.cuda
        results: dict[int, np.ndarray] = {}
        try:
            with self._lock, cuda.Device(self.number), cuda.using_allocator(self._pool.malloc):
                for group in batching.groups(jobs, self._resident_blocks, self._memory):
                    results.update(zip(group.members, self._run_group(group, cancel), strict=True))
        except cuda.memory.OutOfMemoryError as error:
            raise BackendError(
                f"GPU {self.number} is out of memory ({error}). Stop other programs that use it, "
                "or choose another device; a run with a store then resumes"
            ) from error
        except cupy_errors(self._cupy) as error:
            raise BackendError(
                f"GPU {self.number} failed: {error}. Check it with `gpukmc selftest --backend "
                "cuda`; a run with a store resumes, on either back end"
            ) from error
        return [results[i] for i in range(len(jobs))]

    def _kernel(self, name: str, uses_planes: bool) -> Any:
        if uses_planes not in self._modules:
            module = self._cupy.RawModule(code=source(uses_planes), options=OPTIONS)
            self._modules[uses_planes] = module
        return self._modules[uses_planes].get_function(name)

    def _compare_with_cpu(self, uses_planes: bool, cancel: threading.Event) -> None:
        from ..cpu.engine import CpuEngine

        jobs = [job for job in probes.jobs().values() if job.point.uses_planes == uses_planes]
        pairs = zip(self.run_unchecked(jobs, cancel), CpuEngine().run(jobs, cancel), strict=True)
        if not all(np.array_equal(*pair) for pair in pairs):
            raise BackendError(
                f"GPU {self.number} does not match the CPU on a test run, so none of its numbers "
                'were used. Use backend="cpu", and report `gpukmc selftest --backend cuda`'
            )
        self._checked.add(uses_planes)

    def _run_group(self, group: batching.Group, cancel: threading.Event) -> list[np.ndarray]:
        cupy, offsets = self._cupy, group.sums_offsets.tolist()
        uses_planes, cells = group.jobs[0].point.uses_planes, group.threads * group.cells
        progress = cupy.zeros((len(group.jobs), 2), np.uint64)
        differences = cupy.zeros(group.copies * offsets[-1], np.uint64)
        copies = np.int64(offsets[-1]), np.int32(group.copies)
        arguments = (
            *map(cupy.asarray, batching.kernel_inputs(group)),
            cupy.zeros(group.threads * THREAD_BYTES // 8, np.uint64),
            cupy.zeros(cells, np.int64),
            cupy.zeros(1 if uses_planes else cells, np.int32),
            progress,
            differences,
            *copies,
            np.int32(group.threads),
        )
        self._advance(self._kernel("advance", uses_planes), group, arguments, progress, cancel)

        integrate, results = self._kernel("integrate", uses_planes), []
        for job, begin, end in zip(group.jobs, offsets, offsets[1:], strict=False):
            batches, samples, channels = shape = job.point.sums_shape
            integrate(
                (-(-batches * channels // BLOCK_THREADS),),
                (BLOCK_THREADS,),
                (differences, np.int64(begin), *copies, np.int32(samples), np.int32(channels)),
            )
            results.append(differences[begin:end].get().view(np.int64).reshape(shape))
        return results

    def _advance(
        self, kernel: Any, group: batching.Group, arguments: Any, progress: Any, cancel: Any
    ) -> None:
        """Launch the blocks of unfinished jobs until all their threads have retired."""
        owners = np.repeat(np.arange(len(group.jobs)), group.blocks)
        blocks = np.stack([owners, np.arange(len(owners))], axis=1).astype(np.int32)
        budget = FIRST_BUDGET
        while len(blocks):
            if cancel.is_set():
                raise Cancelled
            began = time.perf_counter()
            launch = (self._cupy.asarray(blocks), *arguments, np.int32(budget))
            kernel((len(blocks),), (BLOCK_THREADS,), launch)
            unfinished = progress.get()[:, 1] < BLOCK_THREADS * group.blocks  # waits for the launch
            blocks = blocks[unfinished[blocks[:, 0]]]
            growth = min(4.0, LAUNCH_SECONDS / max(time.perf_counter() - began, 1e-6))
            budget = min(MAX_BUDGET, max(FIRST_BUDGET // 16, int(budget * growth)))
