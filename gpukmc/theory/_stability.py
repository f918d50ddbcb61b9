"""The linear stability of an even train in continuum BCF.

The equations are those of `_terrace`, without crowding, on each terrace of a train. Repulsion
multiplies a step's equilibrium density by exp(mu), where mu is the energy that its advance costs.
Step m is displaced by exp(rate t + i m angle). On a terrace the density's change then solves

    psi'' - 2 h psi' - (W + rate) psi = 0,

where 2 h is the adatoms' velocity beside the steps', and the conditions at the steps leave one
equation for the rate. The quasi-static limit drops the rate and the steps' velocity from all but
that last equation. Lengths are in a, and times in 1/D.
"""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize, special

from .._measures import labels
from .._model import criteria
from .._model.parameters import Model, checked_model, is_train

STAGES, NEWTON_STEPS = 16, 4  # in which the adatoms' dynamics are brought in
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class _Train:
    """The steady state of even terraces, seen from steps that move at `velocity`."""

    def __init__(self, model: Model, velocity: float) -> None:
        self.m, self.length, self.level = model, model.N - 1.0, model.c_eq * model.a
        self.loss, self.h = model.desorption / model.D, model.drift - velocity / 2
        # The unknown is the excess over equilibrium, which keeps the digits of a small F.
        source = model.epsilon / self.length - self.loss * self.level
        fed = source * np.array([self._collected(self.h), -self._collected(-self.h)])
        carried = 2 * self.level * (self.h - model.permeability * model.drift)
        excess = self._at_edges(0.0, 1.0, fed - carried, 0.0).real
        self.density, self.slope = self.level + excess, self._slopes(0.0, excess).real + fed
        self.curvature = 2 * self.h * self.slope + self.loss * excess - source
        self.velocity = self._uptake(excess, 1.0, 0.0)

    def _collected(self, h: float) -> float:
        """The flux into the left edge from a source of 1, if both edges absorb."""
        s, L = np.sqrt(h * h + self.loss) + 1e-150, self.length
        if s * L < 1:
            x = L * (_NODES + 1) / 2
            return float(
                L / 2 * _WEIGHTS @ (np.exp(-h * x) * np.sinh(s * (L - x)) / np.sinh(s * L))
            )
        far = np.exp(-(s + h) * L) * special.exprel((h - s) * L)
        return float(L * (special.exprel(-(s + h) * L) - far) / -np.expm1(-2 * s * L))

    def _slopes(self, rate: Any, ends: Any) -> Any:
        """The slopes of psi at the left and the right edge, from its values there."""
        h, L = self.h, self.length
        s = np.sqrt(h * h + self.loss + rate + 0j) + 1e-150
        across = 2 * s / -np.expm1(-2 * s * L)
        own = across - s  # s coth(s L)
        return np.array(
            [
                (h - own) * ends[0] + across * np.exp(-(s + h) * L) * ends[1],
                (h + own) * ends[1] - across * np.exp((h - s) * L) * ends[0],
            ]
        )

    def _at_edges(self, rate: Any, turn: Any, slopes: Any, level: Any) -> Any:
        """The densities that meet the conditions at the steps.

        `turn` is the factor from one terrace to the next, `slopes` adds to those of psi, and
        `level` is the left step's equilibrium density.
        """
        m = self.m

        def misfit(first: Any, last: Any) -> Any:
            through = m.permeability * ((1 + m.drift) * last / turn - (1 - m.drift) * first)
            left, right = self._slopes(rate, (first, last))
            return (
                2 * self.h * first - left + m.phi_plus * first - through,
                2 * self.h * last - right - m.phi_minus * last - through * turn,
            )

        (a, c), (b, d) = misfit(1, 0), misfit(0, 1)
        left, right = slopes[0] + m.phi_plus * level, slopes[1] - m.phi_minus * level * turn
        return np.array([d * left - b * right, a * right - c * left]) / (a * d - b * c)

    def _uptake(self, ends: Any, turn: Any, level: Any) -> Any:
        return self.m.phi_plus * (ends[0] - level) + self.m.phi_minus * (ends[1] / turn - level)

    def response(self, rate: np.ndarray, angle: np.ndarray) -> np.ndarray:
        """A displaced step's change of velocity, while the adatoms follow a wave of that rate."""
        turn = np.exp(1j * angle)
        moved = np.array([np.ones_like(turn), turn])
        level = self.level * 6 * self.m.repulsion / self.m.N**4 * (2 - 2 * np.cos(angle))
        slope, curvature, density = (x[:, None] for x in (self.slope, self.curvature, self.density))
        slopes = (curvature + rate * density) * moved - self._slopes(rate, slope * moved)
        return np.asarray(self._uptake(self._at_edges(rate, turn, slopes, level), turn, level))


def _moving_train(model: Model) -> _Train:
    velocity = model.epsilon  # unless some adatoms desorb
    if model.desorption:
        fastest_retreat = (model.phi_plus + model.phi_minus) * model.c_eq * model.a
        bounds = -1.01 * fastest_retreat - 1e-100, 1.01 * model.epsilon + 1e-100
        velocity = optimize.brentq(lambda v: _Train(model, v).velocity - v, *bounds, xtol=1e-100)
    return _Train(model, velocity)


def _full_rates(model: Model, angles: np.ndarray) -> np.ndarray:
    """Follow the branch that begins at the quasi-static rate, by Newton's method."""
    train = _moving_train(model)
    rates = train.response(0 * angles, angles)
    for share in np.repeat(np.linspace(0, 1, STAGES + 1)[1:] ** 3, NEWTON_STEPS):
        offset = 1e-6 * (np.abs(rates) + 1e-3 / model.N**2)
        found, near = (train.response(share * (rates + x), angles) for x in (0, offset))
        step = (found - rates) / (1 - (near - found) / offset)
        rates = rates + step
    is_settled = np.abs(step) <= 1e-6 * np.abs(rates) + 1e-12 * np.abs(train.slope).max() / model.N
    return np.where(is_settled, rates, complex(np.nan, np.nan))


def growth_rates(model: Model, quasi_static: bool = False) -> xr.Dataset:
    """How fast a small wave in a train's widths grows, by BCF, for each `mode`.

    Its amplitude goes as exp((growth_rate + i frequency) t), so the train bunches where
    `growth_rate` is above 0. Barriers, deposition, desorption, drift, permeability and repulsion
    all count. A mode whose wave cannot be told from those of the adatoms is NaN.

    Args:
        quasi_static: The textbook limit, in which adatoms follow the steps at once and do not feel
            them move. The default keeps both effects.
    """
    if not is_train(checked_model(model)):
        raise ValueError("growth_rates needs a train; set steps to 2 or more")
    if not isinstance(quasi_static, bool | np.bool_):
        raise TypeError(f"quasi_static must be True or False, not {quasi_static!r}")
    if criteria.outruns_removal(model):
        raise ValueError("an even train has no steady state: the steps cannot take up F. Lower F")
    modes = np.arange(1, model.steps // 2 + 1)
    angles, rates = 2 * np.pi * modes / model.steps, np.zeros(len(modes), complex)
    if model.phi_plus + model.phi_minus:
        with np.errstate(all="ignore"):
            if quasi_static:
                rates = _Train(model, 0.0).response(0 * angles, angles)
            else:
                rates = _full_rates(model, angles)
    parts = rates.real, np.where(2 * modes == model.steps, 0 * rates.imag, rates.imag)
    variables = {
        name: labels.variable(["mode"], model.D * part, labels.WAVES[name].attrs)
        for name, part in zip(("growth_rate", "frequency"), parts, strict=True)
    }
    attrs = dataclasses.asdict(model) | {"widths": "even"}
    return labels.dataset(variables, labels.axes({"mode": modes}), attrs)
