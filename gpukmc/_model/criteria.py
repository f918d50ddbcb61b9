"""The paper's inequalities, on numbers or arrays."""

from typing import Any

import numpy as np

BCF_LIMIT = 0.01


def outruns_attachment(F: Any, D: Any, phi_plus: Any, phi_minus: Any) -> Any:
    return phi_plus + phi_minus < F / D


def bcf_parameter(k: Any, F: Any, D: Any, phi_plus: Any, phi_minus: Any) -> Any:
    with np.errstate(divide="ignore"):
        return k + np.divide(F / D, phi_plus + phi_minus + (F == 0))
