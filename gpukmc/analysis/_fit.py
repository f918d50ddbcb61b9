"""Fits of the nonlinear kinetic law."""

from typing import Any

import numpy as np
import xarray as xr

from .. import _checks
from .._measures.observables import SIDES, Quantity
from .._measures.statistics import Batches
from .._model.parameters import Model
from .._study import result as _result
from ._points import batches_of, checked_series, points, sweep_coords, sweep_shape

MAX_ORDER = 20
SIGN_FLIPS = 999

OUTPUTS = {
    "kappa": Quantity("coefficients of the kinetic law", "length/time", ("power",)),
    "kappa_se": Quantity("standard error of kappa", "length/time", ("power",)),
    "rms_residual": Quantity("root mean square of the flux's residual", "1/time"),
    "chi2_reduced": Quantity("mean over the times of (residual / its error)^2"),
    "p_value": Quantity("chance of so large a chi2_reduced if the law is exact"),
}


def _least_squares(sigma: np.ndarray, uptake: np.ndarray, order: int) -> np.ndarray:
    """The coefficients followed by the residuals; NaN if the data cannot fix them."""
    scale, powers = np.abs(sigma).max(), np.arange(1, order + 1)
    if scale > 0 and np.isfinite([sigma, uptake]).all():
        design = (sigma[:, None] / scale) ** powers
        solution, _, rank, _ = np.linalg.lstsq(design, uptake)
        if rank == order:
            return np.append(solution / scale**powers, uptake - design @ solution)
    return np.full(order + len(sigma), np.nan)


def _goodness(residuals: np.ndarray) -> tuple[float, float]:
    """Test each batch's residual curve for a zero mean, by flipping the signs of whole batches.

    That keeps the correlation between times, which a chi-squared table would ignore.
    """
    count = len(residuals)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (1 + SIGN_FLIPS, count))
    signs[0] = 1
    means = signs @ residuals / count
    variances = ((residuals**2).mean(axis=0) - means**2) / (count - 1)
    ratios = np.divide(means**2, variances, out=np.zeros_like(means), where=variances > 0)
    chi2 = ratios.mean(axis=1)
    return float(chi2[0]), float(np.mean(chi2 >= chi2[0]))


def _fit_point(
    values: Any, batches: Batches | None, model: Model, side: str, order: int
) -> dict[str, Any]:
    name, sign = SIDES[side]

    def curve(source: Any) -> np.ndarray:
        flux, sigma = source[f"flux_{name}"], source[f"supersaturation_{name}"]
        return np.stack([sigma, sign * np.asarray(flux) / model.c_eq], axis=-2)

    whole = curve(values)
    fit = _least_squares(whole[0], whole[1], order)
    found = {"kappa": fit[:order], "rms_residual": model.c_eq * np.sqrt(np.mean(fit[order:] ** 2))}
    if batches is None or len(batches.sizes) < 2:
        return found

    # The jackknife (Quenouille, 1956; Tukey, 1958): fit again without each batch in turn.
    total, pseudo_values = batches.sizes.sum(), []
    for size, part in zip(batches.sizes, curve(batches.each), strict=True):
        rest = whole + (whole - part) * size / (total - size)
        pseudo_values.append(
            fit + (fit - _least_squares(rest[0], rest[1], order)) * (total / size - 1)
        )
    each = np.array(pseudo_values)
    centre = np.average(each, axis=0, weights=batches.sizes)
    found["kappa_se"] = batches.standard_error(each, centre)[:order]
    if whole.shape[1] > order and np.isfinite(each).all():
        found["chi2_reduced"], found["p_value"] = _goodness(each[:, order:])
    return found


def fit_kinetic_law(result: xr.Dataset, side: str = "+", order: int = 2) -> xr.Dataset:
    """Fit -flux_plus, or +flux_minus, to c_eq sum_n kappa_n sigma^n over the sample times.

    BCF is kappa_1 = D phi a alone. The fit is by least squares with equal weights, at every
    point of a sweep; select times first to narrow it. Results of `theory` can be fitted too.

    Returns:
        `kappa` and `kappa_se` over `power`, and the goodness of fit: `rms_residual`,
        `chi2_reduced` and `p_value`. Points with k = 0 or no replicas yet are NaN.
    """
    samples = checked_series(result, needs_sums=False).sizes["time"]
    side, order = _checks.one_of("side", side, SIDES), _checks.whole("order", order, 1, MAX_ORDER)
    if samples < order:
        raise ValueError(f"order = {order} needs at least {order} sample times, not {samples}")
    if not np.any(_result.parameter(result, "k")):
        raise ValueError("the supersaturation is undefined at k = 0; fit a result with k above 0")

    shape = sweep_shape(result)
    values = {
        name: np.full(shape + (order,) * len(about.dims), np.nan) for name, about in OUTPUTS.items()
    }
    for index, point, model in points(result):
        batches = batches_of(point, model) if _result.SUMS in point else None
        if model.k:
            source = batches.overall if batches else point
            for name, value in _fit_point(source, batches, model, side, order).items():
                values[name][index] = value

    dims = _result.sweep_dims(result)
    power = ("power", np.arange(1, order + 1), Quantity("power of the supersaturation").attrs)
    return xr.Dataset(
        {
            name: ((*dims, *about.dims), values[name], about.attrs)
            for name, about in OUTPUTS.items()
        },
        {**sweep_coords(result), "power": power},
        {**result.attrs, "side": side},
    )
