"""What the longer scripts share."""

import argparse
import sys
from collections.abc import Callable

import gpukmc


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--backend", choices=["auto", "cpu", "cuda"], default="auto")
    return result


def run(main: Callable[[], int | None]) -> None:
    """Exit with the script's status, and with a message in place of a traceback."""
    try:
        sys.exit(main())
    except (gpukmc.BackendError, ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("stopped")
