"""Launching the kernels on one device."""

import functools
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import numpy as np

from ..._errors import BackendError
from ..._measures.tally import HELD
from .. import probes
from ..contract import Capacity, Job, Variant, gpu_capacity
from . import batching, roster
from .source import BLOCK_THREADS, OPTIONS, THREAD_BYTES, source

MAX_MEMORY = 4_000_000_000  # the kernel indexes its sums with 32 bits
REGISTER_UNIT = 8  # registers are allotted in multiples of this
PLAIN = Variant(planes=True, interval=False, extended=False)

T = TypeVar("T")


def cupy_errors(cupy: Any) -> tuple[type[Exception], ...]:
    cuda = cupy.cuda
    return (
        cuda.runtime.CUDARuntimeError,
        cuda.driver.CUDADriverError,
        cuda.compiler.CompileException,
    )


def _forget_arrays(error: BaseException | None) -> None:
    """A REPL keeps the last traceback, whose frames would keep the device's memory."""
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__context__


class CudaEngine:
    name = "cuda"

    def __init__(self, cupy: Any, number: int) -> None:
        self._cupy, self.number = cupy, number
        self._lock = threading.Lock()
        self._modules: dict[Variant, Any] = {}
        self._checked: set[Variant] = set()
        self.capacity = self._on_device(self._prepare)

    def _prepare(self) -> Capacity:
        device = self._cupy.cuda.Device(self.number)
        self._limits = device.attributes
        lanes = self._resident_blocks(PLAIN) * BLOCK_THREADS
        self._memory = min(MAX_MEMORY, device.mem_info[0] // 2)
        # Its own pool, so that the bound holds whatever else uses CuPy.
        self._pool = self._cupy.cuda.MemoryPool()
        self._pool.set_limit(size=self._memory * 3 // 2)
        return gpu_capacity(lanes, self._memory)

    def _on_device(self, work: Callable[[], T]) -> T:
        """Leaving `with Device` selects the thread's previous GPU, which opens a context there.

        So another GPU than the current one is selected in a thread of its own, and never left.
        """
        device = self._cupy.cuda.Device(self.number)
        if self._cupy.cuda.runtime.getDevice() == self.number:
            with device:
                return work()
        outcome: Future[T] = Future()

        def elsewhere() -> None:
            try:
                device.use()
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=elsewhere, name="gpukmc", daemon=True).start()
        return outcome.result()

    def describe(self) -> str:
        runtime = self._cupy.cuda.runtime
        about = runtime.getDeviceProperties(self.number)
        return (
            f"GPU {self.number}: {about['name'].decode()}, sm_{about['major']}{about['minor']}, "
            f"CuPy {self._cupy.__version__}, runtime {runtime.runtimeGetVersion()}, "
            f"driver {runtime.driverGetVersion()}"
        )

    def run(self, jobs: Sequence[Job], cancel: threading.Event) -> list[np.ndarray]:
        for variant in {job.point.variant for job in jobs} - self._checked:
            self._compare_with_cpu(variant, cancel)
        return self.run_unchecked(jobs, cancel)

    def run_unchecked(self, jobs: Sequence[Job], cancel: threading.Event) -> list[np.ndarray]:
        cuda = self._cupy.cuda
        try:
            with self._lock:
                return self._on_device(lambda: self._run_groups(jobs, cancel))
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

    def _run_groups(self, jobs: Sequence[Job], cancel: threading.Event) -> list[np.ndarray]:
        results: dict[int, np.ndarray] = {}
        try:
            with self._cupy.cuda.using_allocator(self._pool.malloc):
                for group in batching.groups(jobs, self._resident_blocks, self._memory):
                    results.update(zip(group.members, self._run_group(group, cancel), strict=True))
        except BaseException as error:
            _forget_arrays(error)
            raise
        finally:
            self._pool.free_all_blocks()
        return [results[i] for i in range(len(jobs))]

    def _kernel(self, name: str, variant: Variant) -> Any:
        if variant not in self._modules:
            self._modules[variant] = self._cupy.RawModule(code=source(variant), options=OPTIONS)
        return self._modules[variant].get_function(name)

    def _resident_blocks(self, variant: Variant) -> int:
        registers, limits = self._kernel("advance", variant).num_regs, self._limits
        threads = min(
            limits["MaxThreadsPerMultiProcessor"],
            limits["MaxRegistersPerMultiprocessor"] // (registers + -registers % REGISTER_UNIT),
        )
        return int(limits["MultiProcessorCount"] * (threads // BLOCK_THREADS))

    def _compare_with_cpu(self, variant: Variant, cancel: threading.Event) -> None:
        from ..cpu.engine import CpuEngine

        jobs = [job for job in probes.jobs().values() if job.point.variant == variant]
        pairs = zip(self.run_unchecked(jobs, cancel), CpuEngine().run(jobs, cancel), strict=True)
        if not all(np.array_equal(*pair) for pair in pairs):
            raise BackendError(
                f"GPU {self.number} does not match the CPU on a test run, so none of its numbers "
                'were used. Use backend="cpu", and report `gpukmc selftest --backend cuda`'
            )
        self._checked.add(variant)

    def _launch(
        self, kernel: Any, arguments: Any, progress: Any, blocks: np.ndarray, budget: int
    ) -> tuple[np.ndarray, float]:
        began, table = time.perf_counter(), self._cupy.asarray(blocks)
        kernel((len(blocks),), (BLOCK_THREADS,), (table, *arguments, np.int32(budget)))
        return progress.get(), time.perf_counter() - began  # get waits for the launch

    def _run_group(self, group: batching.Group, cancel: threading.Event) -> list[np.ndarray]:
        cupy, offsets, cells = self._cupy, group.sums_offsets.tolist(), group.threads * group.cells
        progress = cupy.zeros(group.slots + len(group.jobs), np.uint64)
        differences = cupy.zeros(group.copies * offsets[-1], np.uint64)
        copies = np.int64(offsets[-1]), np.int32(group.copies)
        arguments = (
            *map(cupy.asarray, batching.kernel_inputs(group)),
            cupy.zeros(group.threads * THREAD_BYTES // 8, np.uint64),
            cupy.zeros(cells, np.int64),
            cupy.zeros(1 if group.variant.planes else cells, np.int32),
            progress,
            differences,
            *copies,
            np.int32(group.threads),
        )
        advance, integrate = (
            self._kernel(name, group.variant) for name in ("advance", "integrate")
        )

        roster.drive(group, functools.partial(self._launch, advance, arguments, progress), cancel)

        results = []
        for job, begin, end in zip(group.jobs, offsets, offsets[1:], strict=False):
            batches, samples, channels = shape = job.point.sums_shape
            sizes = map(np.int32, (batches, samples, job.point.channels[HELD], channels))
            grid = (-(-batches * channels // BLOCK_THREADS),)
            integrate(grid, (BLOCK_THREADS,), (differences, np.int64(begin), *copies, *sizes))
            results.append(differences[begin:end].get().view(np.int64).reshape(shape))
        return results
