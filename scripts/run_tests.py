#!/usr/bin/env python3
"""Install gpukmc and its test tools into .venv, and run the tests.

--quick leaves out the slow ones. Other arguments go on to pytest.
"""

import sys

from _helpers import environment

if __name__ == "__main__":
    words = ["-m=not slow" if word == "--quick" else word for word in sys.argv[1:]]
    environment.prepare("[dev]")
    environment.run("pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal", *words)
