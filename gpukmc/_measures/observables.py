"""Every observable: its name, unit and dimensions, and its formula from the channels' means."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from .._model.events import EDGE_STATES, FIRST_OCCUPIED, FIRST_PILED, LAST_OCCUPIED
from .._model.parameters import Model
from . import tally


class Quantity(NamedTuple):
    long_name: str
    units: str = "1"
    dims: tuple[str, ...] = ()

    @property
    def attrs(self) -> dict[str, str]:
        return {"long_name": self.long_name, "units": self.units}


# "length" is the unit of a, and "time" is the unit of 1/D.
OBSERVABLES = {
    "density": Quantity("adatom density in the step's frame", "1/length", ("site",)),
    "density_lab": Quantity("adatom density in the lab frame", "1/length", ("lab_site",)),
    "density_by_count": Quantity(
        "density from states of 1, 2, and 3 or more adatoms", "1/length", ("count_class", "site")
    ),
    "excess_density": Quantity("density beyond a site's first adatom", "1/length", ("site",)),
    "excess_density_lab": Quantity("excess density in the lab frame", "1/length", ("lab_site",)),
    "adatoms": Quantity("number of adatoms"),
    "adatom_distribution": Quantity("probability of each number of adatoms", "1", ("count",)),
    "pile_up": Quantity("probability of more than one adatom on site 1"),
    "step_position": Quantity("step position", "length"),
    "step_variance": Quantity("variance of the step position", "length^2"),
    "flux_plus": Quantity("flux right of the step", "1/time"),
    "flux_minus": Quantity("flux left of the step", "1/time"),
    "step_velocity": Quantity("step velocity", "length/time"),
    "supersaturation_plus": Quantity("supersaturation right of the step"),
    "supersaturation_minus": Quantity("supersaturation left of the step"),
    "flux_correction_plus": Quantity("correction f to the linear law, right", "1/length"),
    "flux_correction_minus": Quantity("correction f to the linear law, left", "1/length"),
    "events": Quantity("number of events so far"),
}

ERRORS = {
    f"{name}_se": quantity._replace(long_name=f"standard error of {name}")
    for name, quantity in OBSERVABLES.items()
}

# The suffix of each side's variables, and the sign that turns its flux into the step's uptake.
SIDES = {"+": ("plus", -1), "-": ("minus", 1)}

COORDINATES = {
    "N": Quantity("number of sites"),
    "k": Quantity("detachment factor"),
    "F": Quantity("deposition rate", "1/time"),
    "D": Quantity("hop rate", "1/time"),
    "phi_plus": Quantity("attachment factor right of the step"),
    "phi_minus": Quantity("attachment factor left of the step"),
    "a": Quantity("lattice spacing", "length"),
    "time": Quantity("time", "time"),
    "site": Quantity("sites right of the step"),
    "lab_site": Quantity("site in the lab frame"),
    "count_class": Quantity("adatoms in the state; 3 is 3 or more"),
    "count": Quantity("number of adatoms; the last is that many or more"),
}


def lattice_axes(N: int) -> dict[str, np.ndarray]:
    return {
        "site": np.arange(1, N),
        "lab_site": np.arange(N),
        "count_class": np.arange(1, tally.COUNT_CLASSES + 1),
        "count": np.arange(tally.COUNT_BINS),
    }


def variable(dims: Iterable[str], data: Any, about: Quantity) -> xr.Variable:
    """The fast path spares xarray a look for Dask arrays, which takes a second to import them."""
    data = np.asarray(data) if np.isscalar(data) else data
    return xr.Variable(tuple(dims), data, about.attrs, fastpath=True)


def labelled(axes: Mapping[str, np.ndarray]) -> xr.Coordinates:
    indexes = {name: PandasIndex(pd.Index(values), name) for name, values in axes.items()}
    variables = {name: index.create_variables()[name] for name, index in indexes.items()}
    for name, axis in variables.items():
        axis.attrs = COORDINATES[name].attrs
    return xr.Coordinates(variables, indexes)


def as_dataset(
    values: Mapping[str, Any], axes: Mapping[str, np.ndarray], N: int, attrs: Mapping[str, Any]
) -> xr.Dataset:
    """Label observables and errors whose leading dimensions are `axes`."""
    known = OBSERVABLES | ERRORS
    variables = {
        name: variable((*axes, *known[name].dims), data, known[name])
        for name, data in values.items()
    }
    used = {dim for name in values for dim in known[name].dims}
    lattice = {name: axis for name, axis in lattice_axes(N).items() if name in used}
    return xr.Dataset(variables, labelled({**axes, **lattice}), attrs)


def supersaturation(density: Any, model: Model) -> Any:
    with np.errstate(over="ignore"):
        return density / (model.c_eq or np.nan) - 1


def from_means(means: np.ndarray, model: Model, centre: Any = None) -> dict[str, np.ndarray]:
    """The observables, from the mean of each channel (the last axis) over some replicas.

    The step's variance is taken about `centre`, by default its own mean. With a given centre
    every observable is linear in `means`, which is what makes batch errors exact.
    """
    a, k, N = model.a, model.k, model.N
    sites = means[..., tally.SITES : tally.SITES + tally.PER_SITE * N]
    densities = sites if a == 1 else sites / a
    per_site = [densities[..., i :: tally.PER_SITE] for i in range(tally.PER_SITE)]
    by_count = [part[..., 1:] for part in per_site[tally.BY_CLASS :][: tally.COUNT_CLASSES]]
    density = by_count[0] + by_count[1] + by_count[2]

    def probability(flags: int, wanted: int) -> Any:
        edges = (edge for edge in range(EDGE_STATES) if edge & flags == wanted)
        return sum(means[..., tally.EDGE + edge] for edge in edges)

    leaving = k * probability(LAST_OCCUPIED, 0)
    uptake_plus = probability(FIRST_OCCUPIED | FIRST_PILED, FIRST_OCCUPIED) - leaving
    uptake_minus = probability(FIRST_OCCUPIED | LAST_OCCUPIED, LAST_OCCUPIED) - leaving
    flux_plus = 0.0 - model.D * model.phi_plus * uptake_plus
    flux_minus = model.D * model.phi_minus * uptake_minus

    shift = means[..., tally.SHIFT]
    centre = shift if centre is None else centre
    shift_squared = sum(
        means[..., tally.SHIFT_SQUARED + limb] * 2.0 ** (tally.LIMB_BITS * limb)
        for limb in range(tally.LIMBS)
    )
    return {
        "density": density,
        "density_lab": per_site[tally.LAB],
        "density_by_count": np.stack(by_count, axis=-2),
        "excess_density": per_site[tally.EXCESS][..., 1:],
        "excess_density_lab": per_site[tally.LAB_EXCESS],
        # cumsum adds in one order whatever the array's shape; sum does not.
        "adatoms": sites[..., tally.LAB :: tally.PER_SITE].cumsum(axis=-1)[..., -1],
        "adatom_distribution": means[..., tally.COUNT : tally.COUNT + tally.COUNT_BINS],
        "pile_up": probability(FIRST_PILED, FIRST_PILED),
        "step_position": a * shift,
        "step_variance": a * a * (shift_squared - centre * (2 * shift - centre)),
        "flux_plus": flux_plus,
        "flux_minus": flux_minus,
        "step_velocity": a * (flux_minus - flux_plus),
        "supersaturation_plus": supersaturation(density[..., 0], model),
        "supersaturation_minus": supersaturation(density[..., -1], model),
        "flux_correction_plus": uptake_plus / a - (density[..., 0] - model.c_eq),
        "flux_correction_minus": uptake_minus / a - (density[..., -1] - model.c_eq),
        "events": means[..., tally.EVENTS],
    }
