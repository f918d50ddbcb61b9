"""The widths that a train's terraces start with."""

import dataclasses
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks
from .parameters import MAX_RING, MAX_STEPS, Model

NARROWEST = 2  # a step's own site, and one for adatoms


@dataclasses.dataclass(frozen=True, init=False)
class Waves:
    """For `widths=`: terraces of N + amplitude cos(2 pi mode m / steps) sites, m = 0, 1, ...

    `Waves({2: 8})` is two periods round the ring, 8 sites high. Several waves add up, with their
    phases spread so that the crests do not meet. Each step is put on the nearest site, so the
    widths are whole and add up. Calling it with a model gives them.
    """

    amplitudes: tuple[tuple[int, float], ...]

    def __init__(self, amplitudes: Mapping[int, float]) -> None:
        if not isinstance(amplitudes, Mapping) or not amplitudes:
            raise TypeError(
                f"Waves takes a dict of mode: amplitude, such as {{2: 8}}, not "
                f"{reprlib.repr(amplitudes)}"
            )
        checked = {
            _checks.whole("a wave's mode", mode, 1, MAX_STEPS // 2): _checks.real(
                "a wave's amplitude", amplitude, -MAX_RING, MAX_RING
            )
            for mode, amplitude in amplitudes.items()
        }
        object.__setattr__(self, "amplitudes", tuple(sorted(checked.items())))

    def __call__(self, model: Model) -> np.ndarray:
        places, excess = np.arange(model.steps) / model.steps, np.zeros(model.steps)
        for i, (mode, amplitude) in enumerate(self.amplitudes):
            if 2 * mode > model.steps:
                raise ValueError(
                    f"steps = {model.steps} has no mode {mode}; the last is steps // 2"
                )
            # Schroeder's phases (1970). The shortest wave has only a cosine.
            phase = i * i / len(self.amplitudes) * (2 * mode < model.steps)
            excess += amplitude * np.cos(np.pi * (2 * mode * places + phase))
        shifts = np.rint(np.round(excess.cumsum(), 6))  # so that no cosine's last bit decides
        return model.N + np.diff(shifts, prepend=0).astype(np.int64)


Waves.__module__ = "gpukmc"  # as for Model


def even(model: Model) -> np.ndarray:
    return np.full(model.steps, model.N)


def checked_widths(given: Any, model: Model) -> np.ndarray:
    if model.steps == 1:
        raise ValueError(
            "widths are those of a train's terraces; set steps to 2 or more, or drop it"
        )
    widths = _checks.real_array("widths", _checks.from_attribute(given), MAX_STEPS)
    if len(widths) != model.steps:
        raise ValueError(
            f"widths has {len(widths)} values, but steps = {model.steps} needs one each"
        )
    for width in widths[widths != np.rint(widths)][:1]:
        raise ValueError(
            f"widths must be whole numbers of sites, not {width}; Waves rounds for you"
        )
    if widths.min() < NARROWEST:
        raise ValueError(
            f"widths has a terrace of {widths.min():.0f}, which is too narrow; each needs at least "
            f"{NARROWEST} sites"
        )
    if widths.sum() != model.steps * model.N:
        raise ValueError(
            f"widths add up to {widths.sum():.0f}, but must add up to steps * N = "
            f"{model.steps * model.N}"
        )
    return widths.astype(np.int64)
