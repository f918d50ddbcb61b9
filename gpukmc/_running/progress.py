"""The progress bar."""

import sys
import time
from typing import Any, Self


def _someone_watches() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """Advances by estimated cost, so that the time left holds over points of unequal cost."""

    def __init__(self, total_cost: float, show: bool | None) -> None:
        self._bar: Any = None
        self._total, self._cost, self._replicas = total_cost, 0.0, 0
        self._began = time.monotonic()
        if total_cost and (_someone_watches() if show is None else show):
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {desc}{elapsed} gone, {remaining} left"
            self._bar = tqdm(total=1.0, bar_format=layout, smoothing=0, miniters=0)

    def advance(self, cost: float, replicas: int) -> None:
        if self._bar is not None:
            self._cost, self._replicas = self._cost + cost, self._replicas + replicas
            rate = self._replicas / max(time.monotonic() - self._began, 1e-3)
            self._bar.desc = f"{self._replicas:,} replicas, {rate:,.0f}/s, "
            self._bar.n = min(round(self._cost / self._total, 9), 1.0)
            self._bar.update(0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
