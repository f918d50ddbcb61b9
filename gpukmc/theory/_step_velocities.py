"""The velocities of a train's steps in quasi-static BCF, for any widths.

Terrace m is a continuum of length w[m] - 1, and has at once the steady density for its two steps.
The unknowns are the densities at its edges, as their excess over equilibrium, which keeps the
digits of a small F or drift. Lengths are in a, and times in 1/D.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._model.parameters import Model
from ._continuum import collected, couplings

SHORTEST, LARGEST_ENERGY = 0.05, 200.0  # which only a solver's rejected trials go beyond


class StepVelocities:
    def __init__(self, model: Model) -> None:
        places = np.arange(model.steps)
        self._m, self._next, self._previous = model, np.roll(places, -1), np.roll(places, 1)
        self._level, self._loss = model.c_eq * model.a, model.desorption / model.D
        is_odd = places % 2 == 1
        # For each terrace: its hops, and the attachment at its left and at its right edge.
        self._hop = np.where(is_odd, model.odd_hop, 1.0)
        self._plus = model.phi_plus * np.where(is_odd, model.odd_plus, 1.0)
        self._minus = model.phi_minus * np.where(is_odd, 1.0, model.odd_minus)
        self._leftward, self._rightward = (
            model.permeability * (1 + way * model.drift) for way in (-1, 1)
        )
        self._carried = 2 * model.drift * self._level * (self._hop - model.permeability)
        self._sinks = (
            self._plus + self._leftward + self._hop * model.drift,
            self._minus + self._rightward - self._hop * model.drift,
        )
        if not model.odd_hop:
            raise ValueError("step flow needs adatoms that move; set odd_hop above 0")
        if not (self._plus + self._minus + model.permeability + self._loss).all():
            raise ValueError(
                "step flow needs adatoms that can leave every terrace, and here phi_plus and "
                "phi_minus, with any odd_plus and odd_minus, close both ends of some"
            )

    @property
    def reach(self) -> int:
        """How many steps away a step's velocity still feels another's place."""
        if not self._m.permeability:
            return 2
        # Adatoms cross steps until they attach, as a current leaks from a chain of resistors.
        leak = (self._plus + self._minus).mean() * (1 / self._hop.max() + 1 / self._m.permeability)
        return int(min(3 + 8 / np.sqrt(leak + 1e-30), self._m.steps))

    def __call__(self, widths: np.ndarray, factor: float) -> np.ndarray:
        """The velocity of each step, at `factor` times F."""
        m, lengths = self._m, np.maximum(widths - 1, SHORTEST)
        at_rest = np.zeros(len(widths))  # each step's equilibrium density, as an excess
        if m.repulsion:
            force = 2 * m.repulsion / ((sites := lengths + 1) * sites * sites)
            at_rest = self._level * np.expm1(
                np.minimum(force - force[self._previous], LARGEST_ENERGY)
            )
        at_rest_right = at_rest[self._next]
        left_gain, right_gain = self._plus * at_rest, self._minus * at_rest_right
        source = factor * m.epsilon / (m.N - 1) - self._loss * self._level
        if m.drift or self._loss:
            loss = self._loss / self._hop
            own, inward, onward = (self._hop * x for x in couplings(m.drift, loss, lengths))
            left_gain -= self._carried
            right_gain += self._carried
            if source:
                left_gain += source * collected(m.drift, loss, lengths)
                right_gain += source * collected(-m.drift, loss, lengths)
        else:  # the same, in far fewer operations
            own = inward = onward = self._hop / lengths
            left_gain += (fed := source / 2 * lengths)
            right_gain += fed

        rows = own + self._sinks[0], own + self._sinks[1], inward, onward, left_gain, right_gain
        left, right = (self._coupled if m.permeability else _apart)(*rows)
        from_above = self._minus * (right - at_rest_right)
        return np.asarray(self._plus * (left - at_rest) + from_above[self._previous])

    def _coupled(self, *rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The edges of all terraces, in turn round the ring, form a cyclic tridiagonal system.

        The last edge is set aside, and the rest is solved for its gains and for that edge.
        """
        own_left, own_right, inward, onward, left_gain, right_gain = rows
        diagonal, gains = _in_turn(own_left, own_right), _in_turn(left_gain, right_gain)
        above, below = _in_turn(-inward, -self._leftward), _in_turn(-onward, -self._rightward)
        given = np.zeros((len(gains) - 1, 2), order="F")
        given[:, 0], given[0, 1], given[-1, 1] = gains[:-1], -below[-1], -above[-2]
        parts = lapack.dgtsv(below[:-2], diagonal[:-1], above[:-2], given)[3]
        felt = above[-1] * parts[0] + below[-2] * parts[-1]
        last = (gains[-1] - felt[0]) / (diagonal[-1] + felt[1])
        edges = np.append(parts[:, 0] + last * parts[:, 1], last)
        return edges[::2], edges[1::2]


def _in_turn(first: np.ndarray, second: Any) -> np.ndarray:
    both = np.empty(2 * len(first))
    both[::2], both[1::2] = first, second
    return both


def _apart(*rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The densities at the left and the right edges, where no adatom crosses a step."""
    own_left, own_right, inward, onward, left_gain, right_gain = rows
    determinant = own_left * own_right - inward * onward
    return (
        (own_right * left_gain + inward * right_gain) / determinant,
        (own_left * right_gain + onward * left_gain) / determinant,
    )
