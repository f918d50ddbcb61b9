"""The paper's inequalities, on numbers or arrays."""

from typing import Any

import numpy as np

BCF_LIMIT = 0.01


def outruns_removal(m: Any, factor: Any = 1.0) -> Any:
    """Whether deposition, times `factor`, is more than the step and desorption could ever take."""
    return m.phi_plus + m.phi_minus < (factor * m.F - (m.N - 1) * m.desorption) / m.D


def bcf_parameter(k: Any, F: Any, D: Any, phi_plus: Any, phi_minus: Any) -> Any:
    with np.errstate(divide="ignore"):
        return k + np.divide(F / D, phi_plus + phi_minus + (F == 0))
