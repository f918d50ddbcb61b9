"""Files that commands write beside a store."""

import contextlib
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(name: str | Path, store: str) -> Iterator[Path]:
    """A path to write to. It takes the name only when complete, so a failure loses nothing."""
    path = Path(name).expanduser().resolve()
    if path.is_relative_to(Path(store).expanduser().resolve()) or path.is_dir():
        raise ValueError(f"-o must name a file outside the store, not {name}")
    if path.exists() and not path.is_file():  # a pipe or a device
        yield path
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
