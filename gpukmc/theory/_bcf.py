"""The step-flow model of Burton, Cabrera and Frank (1951), in the step's frame.

    dC/dt = D a^2 C'' + v C' + F / L,    v = a (J- - J+),    J = -D a^2 C' - v C,

with -J+ and J- given by the kinetic law at the two edges. The terrace is L = (N - 1) a long, as
on the lattice. Its edge values are reported as sites 1 and N-1, with the others evenly between.
Inside, lengths are in a and times in 1/D.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike
from scipy import integrate, optimize, signal, sparse

from .. import _checks
from .._measures.observables import as_dataset, supersaturation
from .._model import initial as starts
from .._model.initial import Initial
from .._model.parameters import Model, checked_model

Law = ArrayLike | xr.Dataset | None

MIN_INTERVALS = 1000
MAX_POWER = 20
MAX_EVALUATIONS = 8000  # several times what a bounded solution takes


def _uptake(name: str, law: Law, model: Model, phi: float) -> Polynomial:
    """The flux into the step, as a polynomial in the density's excess over equilibrium."""
    if law is None:
        return Polynomial([0, phi])
    kappa = _checks.real_array(
        name, law["kappa"] if isinstance(law, xr.Dataset) else law, MAX_POWER
    )
    if model.k == 0:
        raise ValueError(f"{name} is a series in the supersaturation, which needs k above 0")
    scales = model.D * model.a * (model.c_eq * model.a) ** np.arange(len(kappa))
    return Polynomial([0, *(kappa / scales)])


class _Terrace:
    """Finite volumes with a node on each edge. The lattice is the case of one node a site."""

    def __init__(self, model: Model, law_plus: Law, law_minus: Law, lattice: bool) -> None:
        self.model, self.level = model, model.c_eq * model.a
        self.plus = _uptake("law_plus", law_plus, model, model.phi_plus)
        self.minus = _uptake("law_minus", law_minus, model, model.phi_minus)
        self.stride = 1 if lattice else max(2, -(-MIN_INTERVALS // (model.N - 2)))
        intervals = self.stride * (model.N - 2)
        self.spacing = 1.0 if lattice else (model.N - 1) / intervals
        self.widths = np.full(intervals + 1, self.spacing)
        if not lattice:
            self.widths[[0, -1]] /= 2
        self.source = model.epsilon / (model.N - 1)

    def edge_fluxes(self, first: Any, last: Any) -> tuple[Any, Any]:
        return -self.plus(first - self.level), self.minus(last - self.level)

    def derivative(self, _: float, state: np.ndarray) -> np.ndarray:
        """Of the density at each node, and then the step's position."""
        u = state[:-1]
        plus, minus = self.edge_fluxes(u[0], u[-1])
        inner = -np.diff(u) / self.spacing - (minus - plus) * (u[1:] + u[:-1]) / 2
        change = self.source - np.diff(inner, prepend=plus, append=minus) / self.widths
        return np.append(change, minus - plus)

    def coupling(self) -> sparse.csr_array:
        """Where the Jacobian is not zero: neighbours, and the edges through the velocity."""
        size = len(self.widths) + 1
        pattern = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(size, size)).tolil()
        pattern[:, [0, size - 2]] = 1
        return pattern.tocsr()

    def spread(self, counts: np.ndarray) -> np.ndarray:
        """Densities with each site's adatoms spread over its own length."""
        borders = np.append(0, self.widths.cumsum())
        mass = np.interp(borders, np.arange(self.model.N), np.append(0, counts.cumsum()))
        return np.diff(mass) / self.widths

    def evolve(self, u: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The state at each time, from densities u at time 0."""
        state, end = np.append(u, 0), times[-1]
        if end == 0:
            return state[None]
        size = max(self.level, u.max(), self.source * min(end, self.model.N)) or 1.0
        tolerances = {"rtol": 1e-8, "atol": 1e-10 * size, "jac_sparsity": self.coupling()}
        solver, states = integrate.BDF(self.derivative, 0, state, end, **tolerances), []
        with np.errstate(all="ignore"):
            for time in times:
                while solver.t < time:
                    if solver.step() or solver.nfev > MAX_EVALUATIONS:
                        raise ValueError(
                            "the BCF solution blows up, or turns too stiff, near t = "
                            f"{solver.t / self.model.D:.3g}, as it can at densities above 1/a or "
                            "with a law fitted on another range; use earlier times"
                        )
                states.append(solver.dense_output()(time) if time else state)
        return np.array(states)

    def steady_profile(self, first: float) -> np.ndarray:
        """March across from the right edge; mass conservation fixes v = epsilon."""
        flux = self.edge_fluxes(first, first)[0] + self.source * self.widths.cumsum()[:-1]
        ahead, behind = (1 / self.spacing + way * self.model.epsilon / 2 for way in (1, -1))
        return signal.lfilter([1], [1, -behind / ahead], np.append(first, -flux / ahead))

    def dataset(self, u: np.ndarray, axes: Mapping[str, np.ndarray], **more: Any) -> xr.Dataset:
        model, density = self.model, u[..., :: self.stride] / self.model.a
        plus, minus = (model.D * flux for flux in self.edge_fluxes(u[..., 0], u[..., -1]))
        values = {
            "density": density,
            "adatoms": u @ self.widths,
            "flux_plus": plus,
            "flux_minus": minus,
            "step_velocity": model.a * (minus - plus),
            "supersaturation_plus": supersaturation(density[..., 0], model),
            "supersaturation_minus": supersaturation(density[..., -1], model),
        }
        return as_dataset(values | more, axes, model.N, dataclasses.asdict(model))


def bcf(
    model: Model,
    times: ArrayLike,
    initial: Initial = "empty",
    *,
    law_plus: Law = None,
    law_minus: Law = None,
    lattice: bool = False,
) -> xr.Dataset:
    """The BCF model in time, with step advection and deposition.

    Args:
        initial: As for `simulate`; its mean profile is used.
        law_plus, law_minus: The kinetic law on each side: kappa_1, kappa_2, ..., or a result of
            `fit_kinetic_law`. The default is the linear law, kappa_1 = D phi a.
        lattice: Use differences between the N-1 sites in place of derivatives.
    """
    terrace = _Terrace(checked_model(model), law_plus, law_minus, lattice)
    times, start = _checks.sample_times(times, model.D), starts.profile(initial, model)
    states = terrace.evolve(terrace.spread(start.fixed + start.mean), times * model.D)
    result = terrace.dataset(states[:, :-1], {"time": times}, step_position=model.a * states[:, -1])
    return result.assign_attrs(initial=starts.to_attribute(initial))


def bcf_steady_state(
    model: Model, *, law_plus: Law = None, law_minus: Law = None, lattice: bool = False
) -> xr.Dataset:
    """The steady state of `bcf`, on the branch that grows out of equilibrium."""
    terrace = _Terrace(checked_model(model), law_plus, law_minus, lattice)

    def imbalance(first: float) -> float:
        plus, minus = terrace.edge_fluxes(first, terrace.steady_profile(first)[-1])
        return float(minus - plus - model.epsilon)

    first = terrace.level
    if model.F:
        with np.errstate(all="ignore"):
            guesses = {"x0": first, "x1": first + 1e-3 * model.epsilon}
            takes_up = terrace.plus.coef.any() or terrace.minus.coef.any()
            root = takes_up and optimize.root_scalar(imbalance, **guesses, xtol=1e-300, rtol=1e-11)
        if not (root and root.converged):
            raise ValueError("BCF has no steady state here: the step cannot take up F. Lower F")
        first = root.root
    return terrace.dataset(terrace.steady_profile(first), {})
