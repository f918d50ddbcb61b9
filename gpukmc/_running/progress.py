"""The progress bar."""

import sys
import time
from typing import Any, Self


def _someone_watches() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """Advances by estimated cost, so that the time left holds over points of unequal cost.

    With a precision the cost left follows the errors so far, so the bar can also step back.
    """

    def __init__(self, show: bool | None) -> None:
        self._bar: Any = None
        self._began = time.monotonic()
        if _someone_watches() if show is None else show:
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {desc}{elapsed} gone, {remaining} left"
            self._bar = tqdm(total=1.0, bar_format=layout, smoothing=0, miniters=0)

    @property
    def is_shown(self) -> bool:
        return self._bar is not None

    def show(self, cost: float, cost_left: float, replicas: int) -> None:
        rate = replicas / max(time.monotonic() - self._began, 1e-3)
        self._bar.desc = f"{replicas:,} replicas, {rate:,.0f}/s, "
        self._bar.n = self._bar.last_print_n = cost / (cost + cost_left or 1)
        self._bar.update(0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
