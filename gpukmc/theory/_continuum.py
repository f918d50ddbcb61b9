"""Steady diffusion across one terrace of continuum BCF, in closed form.

On a terrace of length L the density solves c'' - 2 h c' - loss c + source = 0, where 2 h is the
adatoms' velocity. Lengths are in a, and times in 1/D. The arguments may be arrays.
"""

from typing import Any

import numpy as np
from scipy import special

SERIES_BELOW = 3e-3  # the length over that of decay; here both forms are good to 1e-13


def couplings(h: Any, loss: Any, L: Any) -> tuple[Any, Any, Any]:
    """How the slopes at the edges follow from the values there, if there is no source.

    With (own, inward, onward), the slope at the left edge is (h - own) left + inward right, and
    that at the right edge is (h + own) right - onward left.
    """
    s = np.sqrt(h * h + loss) + 1e-150
    across = 2 * s / -np.expm1(-2 * s * L)
    return across - s, across * np.exp(-(s + h) * L), across * np.exp((h - s) * L)


def collected(h: Any, loss: Any, L: Any) -> Any:
    """The flux into the left edge from a source of 1, if both edges absorb."""
    b, q = h * L, np.sqrt(h * h + loss) * L
    bb, qq, is_small = b * b, q * q, q < SERIES_BELOW
    series = (bb - qq) / 12 - b * (1 / 3 + bb / 60 - qq * 7 / 180)
    series = 1 + (series + (bb * bb / 360 + qq * qq / 120 - bb * qq / 90))
    if np.all(is_small):
        return L / 2 * series
    q = np.maximum(q, SERIES_BELOW)
    closed = (special.exprel(-q - b) - np.exp(-q - b) * special.exprel(b - q)) / -np.expm1(-2 * q)
    return L * np.where(is_small, series / 2, closed)
