"""A small study, and ways to check and to damage its store."""

import numpy as np
import xarray as xr
from support import assert_same

from gpukmc import Model, load, simulate

STUDY = {"model": Model(6, 0.2, 0.1), "times": [1, 4], "replicas": 500, "seed": 3, "backend": "cpu"}
SWEEP = {"N": [6, 4], "k": [0.2, 0.1, 0]}


def run(**options):
    return simulate(**STUDY | options)


def plain(store):
    """As another program sees it."""
    return xr.open_zarr(store, consolidated=False, chunks=None)


def assert_consistent(store, **options):
    """Each point shows exactly what a fresh run of its `replicas_done` would."""
    opened = load(store).load()
    for done in np.unique(opened.replicas_done).tolist():
        here = opened.replicas_done == done
        if done:
            assert_same(opened.where(here), run(**options | {"replicas": done}).where(here))
        else:
            assert not any(
                opened[name].where(here).count() for name in opened if f"{name}_se" in opened
            )
    return opened


DAMAGE = {
    "flipped": lambda path: path.write_bytes(
        bytes(b ^ (i == 20) for i, b in enumerate(path.read_bytes()))
    ),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "emptied": lambda path: path.write_bytes(b""),
    "deleted": lambda path: path.unlink(),
}
