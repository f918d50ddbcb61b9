"""The `gpukmc` command. Each subcommand is a module with `main(args)`, imported when chosen.

May import every other folder.
"""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from typing import Any

from .._errors import AccuracyWarning, BackendError, SteadyStateWarning
from .._importing import import_module
from .parser import parse

FAILURE, MISTAKE, INTERRUPTED = 1, 2, 130


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"gpukmc: warning: {message}", file=sys.stderr)


def _fail(message: Any, status: int) -> int:
    print(f"gpukmc: error: {message}", file=sys.stderr)
    return status


def _leave(status: int) -> int:
    """Exit at once if a thread is still inside the compiler, which cannot be stopped."""
    if any(thread.name.startswith("gpukmc") for thread in threading.enumerate()):
        sys.stdout.flush()
        os._exit(status)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    args = parse(argv)
    args.began = time.monotonic()  # a time limit also covers the imports
    if argv is None:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # a pre-empted job saves first
        if hasattr(sys.stdout, "reconfigure") and sys.stdout.errors == "strict":
            sys.stdout.reconfigure(errors="backslashreplace")  # paths with accents, anywhere
    try:
        with warnings.catch_warnings():
            for category in (SteadyStateWarning, AccuracyWarning):
                warnings.simplefilter("default", category)
            warnings.showwarning = _show_warning
            status = int(import_module(f"_cli.{args.command}").main(args) or 0)
            return _leave(status) if status and argv is None else status
    except (ValueError, TypeError) as error:
        return _fail(error, MISTAKE)
    except BrokenPipeError:  # as from `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        return _fail(f"{where}{error.strerror or error}", FAILURE)
    except BackendError as error:
        return _fail(error, FAILURE)
    except MemoryError:
        return _fail("out of memory; use fewer times or threads", FAILURE)
    except KeyboardInterrupt:
        resumes = args.command == "run" and args.output
        advice = "; the same command resumes" if resumes else ""
        print(f"\ngpukmc: stopped{advice}", file=sys.stderr)
        return _leave(INTERRUPTED)
