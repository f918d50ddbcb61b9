"""What the longer scripts share."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gpukmc

ATOMS, BCF = "#0072B2", "#009E73"  # the colours that gpukmc.plots gives them


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--backend", choices=["auto", "cpu", "cuda"], default="auto")
    return result


def figure_parser(description: str | None, name: str) -> argparse.ArgumentParser:
    result = parser(description)
    result.add_argument("-o", "--output", type=Path, default=Path("results", name))
    return result


def study_parser(description: str | None, name: str) -> argparse.ArgumentParser:
    """For a study that keeps stores, so that it resumes."""
    result = figure_parser(description, f"{name}.png")
    result.add_argument("--stores", type=Path, default=Path("results", name), help="their folder")
    result.add_argument("--scale", type=float, default=1, help="multiply the work")
    return result


def save(figure: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"wrote {path}")


def run(main: Callable[[], int | None]) -> None:
    """Exit with the script's status, and with a message in place of a traceback."""
    try:
        sys.exit(main())
    except (gpukmc.BackendError, ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("stopped")
