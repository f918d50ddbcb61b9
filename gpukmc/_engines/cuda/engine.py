"""Launching the kernels on one device."""

import functools
import threading
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import numpy as np

from ..._errors import BackendError
from .. import contract, known_answers
from ..contract import Job, Leg, Pause, Variant
from . import batching
from .leg import GroupLeg
from .source import BLOCK_THREADS, OPTIONS, source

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


class CudaEngine(contract.Engine):
    name = "cuda"

    def __init__(self, cupy: Any, number: int) -> None:
        self._cupy, self.number = cupy, number
        self._lock = threading.Lock()
        self._modules: dict[Variant, Any] = {}
        self._checked: set[Variant] = set()
        self.capacity = self._on_device(self._prepare)

    def _prepare(self) -> contract.Capacity:
        device = self._cupy.cuda.Device(self.number)
        self._limits = device.attributes
        lanes = self._resident_blocks(PLAIN) * BLOCK_THREADS
        self._memory = min(MAX_MEMORY, device.mem_info[0] // 2)
        # Its own pool, so that the bound holds whatever else uses CuPy.
        self._pool = self._cupy.cuda.MemoryPool()
        self._pool.set_limit(size=self._memory * 3 // 2)
        return contract.gpu_capacity(lanes, self._memory)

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

    def run_legs(self, jobs: Sequence[Job], pause: Pause) -> list[Leg]:
        for variant in {job.point.variant for job in jobs} - self._checked:
            self._compare_with_cpu(variant)
        return self.legs_unchecked(jobs, pause)

    def legs_unchecked(self, jobs: Sequence[Job], pause: Pause) -> list[Leg]:
        return self._guarded(lambda: self._run_groups(jobs, pause))

    def _guarded(self, work: Callable[[], T]) -> T:
        cuda = self._cupy.cuda
        try:
            with self._lock:
                return self._on_device(work)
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

    def _run_groups(self, jobs: Sequence[Job], pause: Pause) -> list[Leg]:
        results: dict[int, Leg] = {}
        try:
            with self._cupy.cuda.using_allocator(self._pool.malloc):
                for group in batching.groups(jobs, self._resident_blocks, self._memory):
                    kernel = functools.partial(self._kernel, variant=group.variant)
                    if results and pause():
                        legs = list(map(contract.untouched, group.jobs))
                    else:
                        legs = GroupLeg(self._cupy, kernel, group, self._memory).run(pause)
                    results.update(zip(group.members, legs, strict=True))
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

    def _rounds_correctly(self, variant: Variant) -> bool:
        """Whether the variant's module fuses no product, and divides to the last bit."""
        values = np.sqrt(np.arange(2, 2 + 3 * BLOCK_THREADS, dtype=np.float32)).reshape(-1, 3)
        with self._cupy.cuda.using_allocator(self._pool.malloc):
            found = self._cupy.asarray(values)
            arguments = found, np.int32(len(values))
            self._kernel("arithmetic", variant)((1,), (BLOCK_THREADS,), arguments)
        a, b, c = values.T
        return np.array_equal(found.get().T, [a * b + c, a / b, c])

    def _compare_with_cpu(self, variant: Variant) -> None:
        """Check a kernel by the known answers, so that no CPU kernel need be compiled."""
        jobs = {
            name: job for name, job in known_answers.jobs().items() if job.point.variant == variant
        }
        found = []
        if self._guarded(lambda: self._rounds_correctly(variant)):
            found = contract.whole_sums(self.legs_unchecked, list(jobs.values()))
        wanted = [known_answers.DIGESTS[name] for name in jobs]
        if list(map(known_answers.digest, found)) != wanted:
            raise BackendError(
                f"GPU {self.number} does not match the CPU on a test run, so none of its numbers "
                'were used. Use backend="cpu", and report `gpukmc selftest --backend cuda`'
            )
        self._checked.add(variant)
