"""Deciding whether a study may write to a path, and locking it."""

import contextlib
import reprlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from .._errors import StoreError
from .._model.parameters import FIELDS
from .._study.result import SUMS
from .._study.study import Study
from .._version import STREAM_VERSION
from .layout import DEFINITION, LOCK, METADATA, SCRATCH, Layout, open_layout


def find(root: Path, study: Study) -> Layout | None:
    """The store of this study at `root`, or None if one may be made there. Changes nothing."""
    if _is_vacant(root):
        return None
    layout = open_layout(root)
    if found := _differences(layout.study, study):
        raise StoreError(
            f"{root} holds another study: {'; '.join(found)}. "
            "Use the store's values to carry on, or choose another path"
        )
    return layout


def check_stream(layout: Layout) -> None:
    version = layout.attrs.get("stream_version")
    if version != STREAM_VERSION:
        raise StoreError(
            f"{layout.root} has random-stream version {version}, and this gpukmc has "
            f"{STREAM_VERSION}. It can be loaded; to add to it, use the gpukmc that wrote it"
        )


@contextlib.contextmanager
def locked(root: Path) -> Iterator[None]:
    """The system frees the lock when its process ends, so a killed run blocks nothing."""
    (root / LOCK).parent.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(root / LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise StoreError(
            f"another run is writing to {root} and holds its lock. "
            "Wait for it or stop it; gpukmc.load and `gpukmc info` work meanwhile"
        ) from None
    with held:
        yield


def _is_vacant(root: Path) -> bool:
    """Absent, empty, or left by a run that died before it finished making the store."""
    if not root.is_dir():
        return not root.exists()
    if (root / METADATA).exists() or any((root / SUMS).glob("c.*")):
        return False
    if (root / DEFINITION).exists():
        return True
    return all(path in (root / SUMS, root / LOCK, root / SCRATCH) for path in root.rglob("*"))


def _differences(stored: Study, asked: Study) -> list[str]:
    def facts(study: Study) -> dict[str, Any]:
        definition = study.definition()
        fields = {**definition["model"], **definition["sweep"]}
        return {
            "the sweep's keys": list(study.sweep),
            **{name: fields[name] for name in FIELDS},
            "times": definition["times"],
            "initial": definition["initial"],
            "seed": stored.seed if study.seed is None else study.seed,
        }

    found = []
    for (name, old), new in zip(facts(stored).items(), facts(asked).values(), strict=True):
        if old == new:
            continue
        label = name
        if isinstance(old, list) and isinstance(new, list) and len(old) == len(new) > 4:
            at = next(i for i in range(len(old)) if old[i] != new[i])
            label, old, new = f"{name}[{at}]", old[at], new[at]
        found.append(f"{label}: {reprlib.repr(old)} in the store, {reprlib.repr(new)} here")
    return found
