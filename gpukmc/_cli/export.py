"""`gpukmc export`: one row for each value."""

import argparse
import sys
from typing import TextIO

import numpy as np
import xarray as xr

from .. import _checks
from .._measures.observables import OBSERVABLES, lattice_axes
from .._store.reader import load
from .._study import result as _result
from .outputs import replacing

ROWS_AT_ONCE = 200_000


def write(result: xr.Dataset, names: list[str], file: TextIO) -> None:
    dims = _result.sweep_dims(result)
    used = {dim for name in names for dim in OBSERVABLES[name].dims}
    places = [dim for dim in lattice_axes(3) if dim in used]
    columns = [*dims, "time", "variable", *places, "value", "se", "units", "replicas"]
    file.write(",".join(columns) + "\n")
    if not dims:
        result, dims = result.expand_dims("point"), ["point"]
    for name in names:
        renamed = {name: "value", f"{name}_se": "se", _result.DONE: "replicas"}
        data = result[list(renamed)].rename(renamed)
        step = max(1, ROWS_AT_ONCE * data["replicas"].size // data["value"].size)
        for index in np.ndindex(*data["replicas"].shape[:-1]):
            line = data.isel(dict(zip(dims, index, strict=False)))
            for start in range(0, line.sizes[dims[-1]], step):
                part = line.isel({dims[-1]: slice(start, start + step)})
                rows = part.to_dataframe(part["value"].dims).reset_index().dropna(subset="value")
                rows = rows.assign(variable=name, units=OBSERVABLES[name].units)
                rows.reindex(columns=columns).to_csv(
                    file, header=False, index=False, lineterminator="\n"
                )


def main(args: argparse.Namespace) -> None:
    asked = OBSERVABLES if args.variables is None else args.variables.split(",")
    names = [_checks.one_of("variable", name.strip(), OBSERVABLES) for name in dict.fromkeys(asked)]
    result = load(args.store)
    if args.output in (None, "-"):
        write(result, names, sys.stdout)
        return
    with replacing(args.output, args.store) as path, path.open("w", encoding="utf-8") as file:
        write(result, names, file)
