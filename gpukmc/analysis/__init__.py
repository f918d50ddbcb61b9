"""Averages and fits of results. Their errors come from the replicas' batches, so they respect
the correlation between sample times.

May import _study, _measures and _model. It knows no engine and no store.
"""

from ._average import time_average
from ._fit import fit_kinetic_law
from ._growth import growth_rates
from ._lifetime import lifetime

__all__ = ["fit_kinetic_law", "growth_rates", "lifetime", "time_average"]
