"""Averages and fits of results. Their errors come from the replicas' batches, so they respect
the correlation between sample times.

May import theory, _study, _measures and _model. It knows no engine and no store.
"""

from ._average import time_average
from ._deviation import bcf_deviation
from ._fit import fit_kinetic_law
from ._growth import growth_rates
from ._lifetime import lifetime

__all__ = ["bcf_deviation", "fit_kinetic_law", "growth_rates", "lifetime", "time_average"]
