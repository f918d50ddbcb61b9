"""Ending a run early and in good order: at its time limit, or when it is told to terminate."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from .. import _checks


class OutOfTime(Exception):
    """The run was stopped by its `Deadline`, and has saved its work."""


class Deadline:
    def __init__(self, time_limit: Any = None, began: float | None = None) -> None:
        seconds = math.inf if time_limit is None else _checks.real("time_limit", time_limit, 1e-3)
        self._end = (time.monotonic() if began is None else began) + seconds

    def check(self) -> None:
        if time.monotonic() >= self._end:
            raise OutOfTime

    @contextlib.contextmanager
    def heeding_sigterm(self) -> Iterator[None]:
        """Let SIGTERM bring the deadline forward, and take its course once the block is left.

        A handler of the user's own is left alone. A second SIGTERM kills at once.
        """
        is_main = threading.current_thread() is threading.main_thread()
        if not (is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL):
            yield
            return

        def end_now(*_: Any) -> None:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            self._end = -math.inf

        signal.signal(signal.SIGTERM, end_now)
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            if self._end == -math.inf:
                signal.raise_signal(signal.SIGTERM)
                raise SystemExit(128 + signal.SIGTERM)  # a container's first process ignores it
