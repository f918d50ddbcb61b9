"""The parameters of the KRSOS model."""

import dataclasses
import math
from typing import Any, Self

from .. import _checks

MAX_SITES = 65_536
MAX_STEPS, MAX_RING = 4096, 2**20
MAX_RATE = 1e12  # in units of D
RATES = ("F", "desorption")  # the fields that are measured against D
EXTENSIONS = ("desorption", "drift", "permeability")  # beyond the paper; 0 is off
OF_TRAINS = {"steps": 1, "repulsion": 0.0}  # with their values for one step
WHOLE = ("N", "steps")
BOLTZMANN = 1.380649e-23 / 1.602176634e-19  # eV/K, exact in the SI


@dataclasses.dataclass(frozen=True)
class Model:
    """The KRSOS model (Schneider, Patrone and Margetis, arXiv:1606.09272).

    Args:
        N: Sites from one step to the next, 3 to 65,536; in a train, their mean.
        k: Detachment factor, 0 <= k < 1.
        F: Deposition rate on a whole terrace of N sites.
        D: Hop rate in each direction. Times are in the unit of 1/D.
        phi_plus: Attachment factor on the lower terrace, right of the step.
        phi_minus: Attachment factor on the upper terrace, left of the step.
        a: Lattice spacing.
        desorption: Rate at which an adatom leaves each occupied site.
        drift: Bias b, -1 to 1: hops go right at D (1 + b) and left at D (1 - b).
        permeability: Factor p on the rate of a hop across the step.
        steps: Steps on the ring, which has steps * N sites. Two or more make a train.
        repulsion: g in a train's energy, k_B T g times the sum of 1 / width^2 over its terraces.
    """

    N: int
    k: float
    F: float = 0.0
    D: float = 1.0
    phi_plus: float = 1.0
    phi_minus: float = 1.0
    a: float = 1.0
    desorption: float = 0.0
    drift: float = 0.0
    permeability: float = 0.0
    steps: int = 1
    repulsion: float = 0.0

    def __post_init__(self) -> None:
        checked = {
            "N": _checks.whole("N", self.N, 3, MAX_SITES),
            "k": _checks.real("k", self.k, 0),
            "F": _checks.real("F", self.F, 0),
            "D": _checks.real("D", self.D, 1e-50, 1e50),
            "phi_plus": _checks.real("phi_plus", self.phi_plus, 0, MAX_RATE),
            "phi_minus": _checks.real("phi_minus", self.phi_minus, 0, MAX_RATE),
            "a": _checks.real("a", self.a, 1e-30, 1e30),
            "desorption": _checks.real("desorption", self.desorption, 0),
            "drift": _checks.real("drift", self.drift, -1, 1),
            "permeability": _checks.real("permeability", self.permeability, 0, MAX_RATE),
            "steps": _checks.whole("steps", self.steps, 1, MAX_STEPS),
            "repulsion": _checks.real("repulsion", self.repulsion, 0, MAX_RATE),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.k >= 1:
            raise ValueError(f"k must be below 1, not {self.k}")
        if self.steps * self.N > MAX_RING:
            raise ValueError(
                f"steps * N must be at most {MAX_RING:,} sites, not {self.steps * self.N:,}"
            )
        for name in RATES:
            if (ratio := checked[name] / self.D) > MAX_RATE:
                raise ValueError(f"{name} / D must be at most {MAX_RATE:g}, not {ratio:g}")

    @property
    def epsilon(self) -> float:
        """F / D."""
        return self.F / self.D

    @property
    def c_eq(self) -> float:
        """The equilibrium density, k / ((1 - k) a)."""
        return self.k / ((1 - self.k) * self.a)

    @classmethod
    def from_arrhenius(
        cls,
        N: int,
        *,
        temperature: float,
        E_hop: float,
        E_bond: float,
        E_plus: float = 0.0,
        E_minus: float = 0.0,
        attempt_frequency: float = 1e13,
        F: float = 0.0,
        a: float = 1.0,
        E_desorption: float | None = None,
        E_drift: float = 0.0,
        E_permeability: float | None = None,
        steps: int = 1,
        E_repulsion: float = 0.0,
    ) -> Self:
        """Make a model from energies in eV and a temperature in kelvin.

        With B(E) = exp(-E / (k_B T)): D = attempt_frequency B(E_hop), k = B(E_bond),
        phi_plus = B(E_plus) and phi_minus = B(E_minus), the Ehrlich-Schwoebel factor.
        If given, desorption = attempt_frequency B(E_desorption) and permeability =
        B(E_permeability). `E_drift` is the work that a force does over one hop to the right, so
        drift = tanh(E_drift / (2 k_B T)). repulsion = E_repulsion / (k_B T).
        """
        thermal = BOLTZMANN * _checks.real("temperature", temperature, 1e-3)

        def factor(name: str, energy: float, low: float) -> float:
            return math.exp(-_checks.real(name, energy, low) / thermal)

        lowest = -thermal * math.log(MAX_RATE)
        k = factor("E_bond", E_bond, 0)
        if k == 1:
            raise ValueError(f"E_bond must be above 0, not {E_bond}")
        D = _checks.real("attempt_frequency", attempt_frequency, 1e-50) * factor("E_hop", E_hop, 0)
        _checks.real("attempt_frequency * exp(-E_hop / (k_B temperature))", D, 1e-50, 1e50)
        phi = factor("E_plus", E_plus, lowest), factor("E_minus", E_minus, lowest)
        more: dict[str, Any] = {
            "drift": math.tanh(_checks.real("E_drift", E_drift) / (2 * thermal))
        }
        if E_desorption is not None:
            more["desorption"] = attempt_frequency * factor("E_desorption", E_desorption, 0)
        if E_permeability is not None:
            more["permeability"] = factor("E_permeability", E_permeability, lowest)
        more["repulsion"] = _checks.real("E_repulsion", E_repulsion, 0) / thermal
        return cls(N, k, F, D, *phi, a, steps=steps, **more)


Model.__module__ = "gpukmc"  # so that pickles outlive any move of this file

FIELDS = tuple(field.name for field in dataclasses.fields(Model))


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a gpukmc.Model, not a {type(model).__name__}")
    return model


def one_step(model: Any, function: str) -> Model:
    """For what knows nothing of trains."""
    if (steps := checked_model(model).steps) > 1:
        raise ValueError(
            f"{function} knows only one step, and this is a train of steps = {steps}; set steps=1, "
            "or use simulate and growth_rates"
        )
    return checked_model(model)


def refuse_extensions(model: Any, function: str, names: tuple[str, ...] = EXTENSIONS) -> Model:
    """For theory that knows the paper's model alone."""
    for name in (name for name in names if getattr(one_step(model, function), name)):
        raise ValueError(
            f"{function} does not hold with {name} = {getattr(model, name):g}; set {name} to 0, "
            "or use theory.steady_state"
        )
    return checked_model(model)
