"""`gpukmc export`: one row for each value."""

import argparse
import bz2
import contextlib
import gzip
import io
import lzma
import math
import mimetypes
import sys
from pathlib import Path
from typing import Any, TextIO

import xarray as xr

from .. import _checks
from .._measures.labels import BOUNDS, WINDOW
from .._measures.observables import OBSERVABLES, lattice_axes
from .._model.table import Lattice
from .._store.reader import load
from .._study import reading
from .._study.grid import boxes
from .._study.result import DONE
from .._study.verdicts import FLAGS
from . import values
from .outputs import checked_output, writing

ROWS_AT_ONCE = 200_000

COMPRESSORS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
SEPARATORS = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
# Beside those that Python's own table of types has.
OTHER_FORMATS = (
    ".xlsx .xlsm .ods .parquet .pq .feather .arrow .hdf .hdf5 .nc4 .zarr .npy .npz .mat .pkl "
    ".pickle .zst .lz4 .lzma .br .7z .rar .tgz .z .sqlite .db .jsonl .yaml .yml .toml .md "
    ".dta .rds "
)


def write(result: xr.Dataset, names: list[str], file: TextIO, separator: str = ",") -> None:
    dims, time_dim = reading.sweep_dims(result), reading.time_dim(result)
    fields = [
        name for name, axis in result.coords.items() if axis.dims and set(axis.dims) <= set(dims)
    ]
    times = ["sample"] if time_dim == "sample" else []
    if BOUNDS in result.coords:
        times.append("time_start")
    times += ["time"] if time_dim else [n for n in WINDOW if n in result.coords and n not in fields]
    flags = {name: name for name in FLAGS if name in result}
    columns = [
        *dict.fromkeys([*dims, *map(str, fields)]),
        *times,
        "variable",
        *lattice_axes(Lattice(3), names),
    ]
    columns += ["value", "se", "units", "replicas", *flags]
    file.write(separator.join(columns) + "\n")
    for name in names:
        renamed = {name: "value", f"{name}_se": "se", DONE: "replicas", **flags}
        data = result[list(renamed)].rename(renamed).drop_vars("start_width", errors="ignore")
        if BOUNDS in result.coords:
            end = int(OBSERVABLES[name].at_instant)
            data = data.assign_coords(time_start=result[BOUNDS].variable.isel(bounds=end))
        shape = [data.sizes[dim] for dim in dims]
        for box in boxes(shape, ROWS_AT_ONCE * math.prod(shape) // data["value"].size):
            part = data.isel(dict(zip(dims, box, strict=True)))
            part = part if part["value"].dims else part.expand_dims("row")
            rows = part.to_dataframe(part["value"].dims).reset_index().dropna(subset="value")
            rows = rows.assign(variable=name, units=OBSERVABLES[name].units).reindex(
                columns=columns
            )
            rows.to_csv(file, sep=separator, header=False, index=False, lineterminator="\n")


def _format(name: str) -> tuple[str, Any]:
    """The separator and the compressor that a file's name asks for."""
    path = Path(name.lower())
    compressor = COMPRESSORS.get(path.suffix)
    suffix = (path.with_suffix("") if compressor else path).suffix
    kind = mimetypes.MimeTypes().types_map[True].get(suffix, "text/plain")
    is_other = kind != "text/plain" or suffix in [*OTHER_FORMATS.split(), *COMPRESSORS]
    if is_other and suffix not in SEPARATORS:
        raise ValueError(
            f"export cannot write {suffix}; end the name in .csv or .tsv, and add .gz, .bz2 or .xz "
            "to compress it. In Python, a result of gpukmc.load converts to other formats"
        )
    return SEPARATORS.get(suffix, ","), compressor


def main(args: argparse.Namespace) -> None:
    asked = None if args.variables is None else map(values.variable, values.names(args.variables))
    names = asked and [
        _checks.one_of("variable", name, OBSERVABLES) for name in dict.fromkeys(asked)
    ]
    output = None if args.output in (None, "-") else checked_output(args.output, args.store)
    separator, compressor = _format(args.output or "")
    result = load(args.store)
    names = names or [name for name in OBSERVABLES if name in result.data_vars]
    reading.require(result, names, "export")
    if output is None:
        write(result, names, sys.stdout)
        return
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(writing(output))
        if compressor:
            file = stack.enter_context(compressor(file, "wb"))
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        try:
            write(result, names, text, separator)
        finally:
            text.detach()
