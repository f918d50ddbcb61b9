"""`gpukmc info`."""

import argparse

import numpy as np

from .._checks import byte_size
from .._store import layout, reader
from . import tables


def main(args: argparse.Namespace) -> None:
    store = layout.open_layout(layout.checked_path(args.store))
    study, attrs, result = store.study, store.attrs, reader.load(args.store)
    done = np.minimum(result["replicas_done"].values, study.replicas)
    finished, total = np.count_nonzero(done == study.replicas), study.points * study.replicas
    size, faults = store.inspect(result["replicas_done"].values)
    about = {
        "store": f"{args.store} ({byte_size(size)})",
        **tables.study_facts(study),
        "seed": study.seed,
        "done": f"{int(done.sum()):,} of {total:,} replicas ({int(done.sum()) * 100 // total}%), "
        f"{finished:,} of {study.points:,} points finished",
        "written by": f"gpukmc {attrs['gpukmc_version']} on {attrs['backend']}; format version "
        f"{attrs['format_version']}, random-stream version {attrs['stream_version']}",
    }
    print(tables.facts(about), end="\n\n")
    if faults:
        raise faults[0]
    print(tables.results(result))
