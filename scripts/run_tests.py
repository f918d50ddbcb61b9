#!/usr/bin/env python3
"""Install gpukmc and its test tools into .venv, and run the tests. Arguments go on to pytest."""

import sys

import _environment

if __name__ == "__main__":
    _environment.prepare("[dev]")
    _environment.run(
        "pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal", *sys.argv[1:]
    )
