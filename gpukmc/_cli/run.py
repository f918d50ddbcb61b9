"""`gpukmc run`."""

import argparse
import contextlib
import time
from typing import Any

from .._errors import BackendError
from .._study.study import make_study
from . import study, values

CONNECT_SECONDS = 10


def _connect(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        import distributed
    except ImportError:
        raise BackendError('--scheduler needs Dask: pip install ".[dask]"') from None
    try:
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(
            f"cannot reach a Dask scheduler at {address} ({error}); check --scheduler"
        ) from error


def main(args: argparse.Namespace) -> None:
    arguments = study.arguments(args)
    checked = make_study(**arguments)  # before the slow imports, so that mistakes show at once
    machine = {"backend": args.backend, "threads": args.threads}
    machine["devices"] = values.devices(args.devices)

    from .._running.simulate import simulate
    from . import dry_run, tables

    with _connect(args.scheduler) as client:
        if args.dry_run:
            dry_run.report(checked, args.output, **machine, client=client)
            return
        began = time.monotonic()
        result = simulate(
            **arguments, **machine, store=args.output, client=client, progress=args.progress
        )
    print(tables.results(result))
    kept = f"Store: {args.output}" if args.output else "Not saved; -o OUT.zarr keeps a run."
    print(
        f"\n{int(result['replicas_done'].sum()):,} replicas, seed {result.attrs['seed']}, "
        f"{result.attrs['backend']}, {time.monotonic() - began:.1f} s. {kept}"
    )
