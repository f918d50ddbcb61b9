#!/usr/bin/env python3
"""Every simulation figure of Schneider, Patrone and Margetis (arXiv:1606.09272), and the fits.

The paper gives no protocol for its flux plots. Ours is an empty start, with time as the curve's
parameter. Runs resume, and --full extends the quick mode's stores.
"""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import _driver as driver
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import gpukmc
from gpukmc import plots, theory
from gpukmc.analysis import fit_kinetic_law

D = 1e10
DENSITY_TIMES = [1e-10, 1e-8, 1e-6]
# Plain numbers, since a store is resumed only for the very same times.
FLUX_TIMES = np.array(
    [0.05, 0.1, 0.2, 0.3, 0.5, 0.8, 1.2, 2, 3, 5, 8, 12, 20, 30, 50, 80, 120,
     160, 200, 300, 450, 600]
) / D  # fmt: skip


class Case(NamedTuple):
    k: float
    F: float
    full: float  # the paper's replicas: its ten ensembles together
    quick: float

    @property
    def model(self) -> gpukmc.Model:
        return gpukmc.Model(N=50, k=self.k, F=self.F, D=D)

    @property
    def title(self) -> str:
        return rf"k = {self.k:g}, $\epsilon$ = {self.model.epsilon:g}"


DENSITIES = Case(0.0025, 1e7, 1e7, 4e5)
FLUXES = {
    "flux_near_equilibrium": [
        Case(0.0025, 0, 1e8, 4e6),
        Case(0.0025, 1e6, 1e7, 2e6),
        Case(0.0025, 1e7, 1e7, 2e6),
    ],
    "flux_high_k": [Case(0.04, 0, 1e6, 3e5), Case(0.09, 0, 1e6, 1e5), Case(0.2, 0, 1e6, 1e5)],
    "flux_high_F": [
        Case(0.0025, 1e8, 1e7, 5e5),
        Case(0.0025, 2e8, 1e6, 2e5),
        Case(0.0025, 4e8, 1e6, 2e5),
    ],
}
NEAR_EQUILIBRIUM = 0.2  # in supersaturation
FITTED = [FLUXES["flux_high_k"][-1], FLUXES["flux_high_F"][-1]]


def save_panels(path: Path, items: Sequence[Any], draw: Callable[[Any, Any], Any]) -> None:
    figure = Figure(figsize=(4.2 * len(items), 3.5), layout="constrained")
    for letter, item, ax in zip("abc", items, figure.subplots(1, len(items)), strict=False):
        draw(item, ax)
        ax.set_title(f"({letter}) {ax.get_title()}")
    driver.save(figure, path)


def fit_table(results: dict[Case, xr.Dataset]) -> str:
    lines = [
        "| k | epsilon | Criterion | Replicas | kappa_1 / (D phi a) | kappa_2 / (D phi a) "
        "| p of the quadratic | Linear law is off by | Quadratic is off by |",
        "|---" * 9 + "|",
    ]
    for case, result in results.items():
        fit, model = fit_kinetic_law(result, "+", 2), case.model
        size = np.sqrt((result.flux_plus**2).mean())
        linear = D * np.sqrt((result.flux_correction_plus**2).mean())
        cells = [
            *(f"{value:g}" for value in (case.k, model.epsilon, theory.bcf_parameter(model))),
            f"{int(result.replicas_done):.0e}",
            *(
                f"{k / D:.5f} +- {se / D:.5f}"
                for k, se in zip(fit.kappa, fit.kappa_se, strict=True)
            ),
            f"{fit.p_value:.3f}",
            *(f"{float(residual / size):.2%}" for residual in (linear, fit.rms_residual)),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def local_slope(result: xr.Dataset) -> str:
    """Of the curve's end nearest to equilibrium, unlike kappa_1 of a fit to all of it."""
    near = result.isel(time=(abs(result.supersaturation_plus) < NEAR_EQUILIBRIUM).values)
    line, curve = (
        f"{float(fit.kappa[0]) / D:.3f} +- {float(fit.kappa_se[0]) / D:.3f}"
        for fit in (fit_kinetic_law(near, "+", order) for order in (1, 2))
    )
    return f"{line} for a straight line, and {curve} at sigma = 0 for a quadratic"


def main() -> None:
    parser = driver.parser(__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's ensemble sizes")
    parser.add_argument("--scale", type=float, default=1, help="multiply the ensemble sizes")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/paper-figures"))
    args = parser.parse_args()
    warnings.simplefilter("ignore", gpukmc.AccuracyWarning)  # the table says how good a fit is

    def run(name: str, case: Case, times: Any) -> xr.Dataset:
        store = args.output / f"{name}_k{case.k:g}_F{case.F:.0f}.zarr"
        replicas = round((case.full if args.full else case.quick) * args.scale)
        print(f"{store.name}: {replicas:,} replicas", flush=True)
        return gpukmc.simulate(
            case.model, times, replicas, seed=1, store=store, backend=args.backend
        )

    profiles = run("density", DENSITIES, DENSITY_TIMES)
    save_panels(
        args.output / "densities.png",
        DENSITY_TIMES,
        lambda t, ax: plots.density(profiles, t, ax=ax),
    )

    results = {case: run("flux", case, FLUX_TIMES) for cases in FLUXES.values() for case in cases}

    def flux_panel(order: int | None) -> Callable[[Case, Any], Any]:
        return lambda case, ax: plots.flux(results[case], order=order, ax=ax).set_title(case.title)

    for name, cases in FLUXES.items():
        save_panels(args.output / f"{name}.png", cases, flux_panel(None))
    save_panels(args.output / "quadratic_fits.png", FITTED, flux_panel(2))
    table = fit_table(results)
    table += f"\nThe local slope at k = {FITTED[0].k}: {local_slope(results[FITTED[0]])}\n"
    (args.output / "kappa.md").write_text(table)
    print(f"\n{table}")


if __name__ == "__main__":
    driver.run(main)
