"""The equilibrium, and the paper's criteria and scales."""

import dataclasses

import numpy as np
import xarray as xr
from scipy import special

from .._measures import tally
from .._model import criteria
from .._model.parameters import Model, checked_model
from ._expectations import blank_means, edge_state, spread_over_lab, steady_dataset


def equilibrium(model: Model) -> xr.Dataset:
    """The steady state without deposition, untruncated: independent sites, P(n) = (1 - k) k^n.

    `model.F` is ignored.
    """
    k, sites = checked_model(model).k, model.N - 1
    means, per_site = blank_means(model.N)
    chances = {0: 1 - k, 1: (1 - k) * k, 2: k * k}  # of 0, 1, and 2 or more on a site
    for on_first, first in chances.items():
        for on_last, last in chances.items():
            means[tally.EDGE + edge_state(on_first, on_last)] += first * last

    # The number of adatoms is negative binomial.
    n = np.arange(tally.COUNT_BINS - 1)
    log_ways = -np.log(n + sites) - special.betaln(n + 1, sites)
    exactly = np.exp(log_ways + special.xlogy(n, k) + sites * np.log1p(-k))
    means[tally.COUNT :][: tally.COUNT_BINS] = [*exactly, special.betainc(len(n), sites, k)]

    few = (n * exactly)[1 : tally.COUNT_CLASSES] / sites
    per_site[1:, tally.BY_CLASS :][:, : tally.COUNT_CLASSES] = [*few, k / (1 - k) - few.sum()]
    per_site[1:, tally.EXCESS] = k * k / (1 - k)
    spread_over_lab(per_site)
    return steady_dataset(means, dataclasses.replace(model, F=0))


def bcf_parameter(model: Model) -> float:
    """k + epsilon / (phi_plus + phi_minus). The paper finds BCF adequate up to BCF_LIMIT."""
    m = checked_model(model)
    return float(criteria.bcf_parameter(m.k, m.F, m.D, m.phi_plus, m.phi_minus))


def may_have_steady_state(model: Model) -> bool:
    """The paper's necessary condition, epsilon <= phi_plus + phi_minus.

    It is far from sufficient: at N = 50, piles on site 1 run away already at epsilon = 0.08.
    """
    m = checked_model(model)
    return not criteria.outruns_attachment(m.F, m.D, m.phi_plus, m.phi_minus)


def correction_scales(model: Model) -> dict[str, float]:
    """Proposition 2's orders of magnitude for the corrections, by variable name.

    Each is the sum of the proposition's term in k and its term in epsilon.
    """
    from_k = checked_model(model).k * model.c_eq
    from_epsilon = model.epsilon * model.N / model.a
    return {
        "flux_correction_plus": from_k + from_epsilon / (1 + model.phi_plus),
        "flux_correction_minus": from_k + from_epsilon / (1 + model.phi_minus),
        "excess_density": from_k + from_epsilon,
    }
