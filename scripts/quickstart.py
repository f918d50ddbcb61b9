#!/usr/bin/env python3
"""Install gpukmc into .venv, run the paper's case, and plot it. Flags go on to `gpukmc run`."""

import sys

from _helpers import environment

STORE = "results/paper.zarr"

if __name__ == "__main__":
    environment.prepare()
    environment.run("gpukmc", "run", "scripts/studies/paper.toml", *sys.argv[1:], "-o", STORE)
    environment.run("gpukmc", "plot", STORE)
