"""Comparing a simulation with exact values, at a stated rate of false alarms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

FALSE_ALARM = 1e-3  # that a correct engine fails one whole comparison
DEGREES_OF_FREEDOM = 31  # errors come from 32 batches


def threshold(comparisons: int, false_alarm: float = FALSE_ALARM) -> float:
    """In standard errors, by Bonferroni's inequality, which holds under any correlation."""
    return float(stats.t.isf(false_alarm / (2 * comparisons), DEGREES_OF_FREEDOM))


def deviations(result: xr.Dataset, exact: Mapping[Any, Any]) -> tuple[dict[str, float], float]:
    """Each variable's largest deviation in standard errors, and the threshold for them all."""
    worst, comparisons = {}, 0
    for name in (name for name in exact if f"{name}_se" in result):
        expected, error = np.asarray(exact[name]), result[f"{name}_se"].values
        if np.isnan(expected).all() and result[name].isnull().all():  # supersaturation at k = 0
            continue
        slack = 1e-8 * np.abs(expected).max()  # the accuracy of the exact values
        excess = np.maximum(np.abs(result[name].values - expected) - slack, 0)
        worst[name] = float(np.max(excess / np.maximum(error, 1e-100)))
        comparisons += expected.size
    return worst, threshold(comparisons)


def disagreements(result: xr.Dataset, exact: Mapping[Any, Any]) -> dict[str, float]:
    worst, limit = deviations(result, exact)
    return {name: value for name, value in worst.items() if not value <= limit}
