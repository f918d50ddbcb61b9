"""The entry point."""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import SteadyStateWarning
from .._model.criteria import outruns_attachment
from .._model.initial import Initial
from .._model.parameters import Model
from .._store import memory, reader, writer
from .._store.layout import checked_path
from .._study.streams import draw_seed
from .._study.study import Study, make_study
from .hardware import open_workers
from .loop import Run
from .workers import Workers

EAGER_BYTES = 64_000_000


def simulate(
    model: Model,
    times: ArrayLike,
    replicas: float,
    *,
    seed: int | None = None,
    initial: Initial = "empty",
    sweep: Mapping[str, ArrayLike] | None = None,
    store: str | os.PathLike[str] | None = None,
    backend: str = "auto",
    threads: int | None = None,
    devices: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run an ensemble, and return every observable with its standard error.

    The result depends on the model, `initial`, `seed` and `replicas` alone, bit for bit.

    Args:
        model: The parameters.
        times: Increasing sample times >= 0, in the unit of 1/D.
        replicas: Independent replicas at each point.
        seed: None draws one, or takes the store's. It is kept in `attrs["seed"]`.
        initial: "empty", "equilibrium", `Fixed(counts)` or `Geometric(mean)`.
        sweep: Values for fields of the model: a grid, with one dimension for each key.
        store: A zarr folder to write, resume or extend. None keeps the result in memory.
        backend: "cpu", "cuda", or "auto" for a working GPU and else the CPU.
        threads: CPU threads. The default is the cores that this process may use.
        devices: The GPUs to use: a number, a list, or "all". The default is the current one.
        client: A `dask.distributed.Client` whose workers do the work.
        progress: Whether to show a bar. The default is on a terminal or in a notebook.

    Raises:
        ValueError, TypeError: Bad input. Nothing has run or been written.
        StoreError: `store` holds something else, or another run is writing to it.
        BackendError: The GPU or the cluster is unavailable or failed.
    """
    study = make_study(model, times, replicas, seed, initial, sweep)
    root = None if store is None else checked_path(store)
    if root is None:
        memory.check_fits(study)
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress must be True, False or None, not {progress!r}")
    workers = open_workers(backend, threads, devices, client, study.point_bytes)
    _warn_of_run_away(study)

    try:
        if root is None:
            return _run_in_memory(study, workers, progress)
        return _run_into_store(root, study, workers, progress)
    finally:
        workers.stop()


def _run_in_memory(study: Study, workers: Workers, progress: bool | None) -> xr.Dataset:
    if study.seed is None:
        study = dataclasses.replace(study, seed=draw_seed())
    sink = memory.MemorySink(study)
    Run(sink, workers).finish(progress)
    return sink.result(workers.name)


def _run_into_store(
    root: Path, study: Study, workers: Workers, progress: bool | None
) -> xr.Dataset:
    with writer.open_sink(root, study, workers.name) as sink:
        if (sink.done > study.replicas).any():
            writer.log.warning(
                "gpukmc: %s already has up to %d replicas; all are kept", root, sink.done.max()
            )
        if (sink.done < study.replicas).any():
            Run(sink, workers).finish(progress)
            sink.begin(workers.name)  # a cluster knows its engines only now
        result = reader.load(root)
        # A small result then outlives its store, and a later extension does not change it.
        return result.load() if result.nbytes <= EAGER_BYTES else result


def _warn_of_run_away(study: Study) -> None:
    rates = (study.grid(name) for name in ("F", "D", "phi_plus", "phi_minus"))
    if count := np.count_nonzero(outruns_attachment(*rates)):
        where = f" at {count:,} of {study.points:,} points" if study.sweep else ""
        warnings.warn(
            f"epsilon = F / D exceeds phi_plus + phi_minus{where}, so there is no steady state: "
            "adatoms pile up without end",
            SteadyStateWarning,
            stacklevel=3,
        )
