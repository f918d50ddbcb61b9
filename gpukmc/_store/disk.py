"""Replacing files and locking a folder, on the file systems that clusters have.

Files are written here and not through zarr, which would neither sync them to disk nor keep its
temporary files out of the way.
"""

import contextlib
import errno
import json
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from .._errors import StoreError

UNSUPPORTED = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL}
READ_ONLY = {errno.EACCES, errno.EPERM, errno.EROFS}

# Windows cannot replace a file while a reader or a virus scanner has it open.
REPLACE_PAUSES = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.0, 2.0)


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in UNSUPPORTED | {errno.EBADF}:
            raise


def sync_folder(folder: Path) -> None:
    """A new name survives a power cut only once its folder is synced."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows opens no folders
        return
    try:
        _sync(descriptor)
    finally:
        os.close(descriptor)


def _replace(scratch: Path, path: Path) -> None:
    for pause in REPLACE_PAUSES:
        with contextlib.suppress(PermissionError):
            scratch.replace(path)
            return
        time.sleep(pause)
    scratch.replace(path)


def write_atomically(path: Path, content: bytes, scratch: Path, durable: bool) -> None:
    """A reader, or a kill, sees the old file or the new. A durable one also survives power loss."""
    if not (folder := path.parent).is_dir():
        folder.mkdir(exist_ok=True)
    try:
        with scratch.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                _sync(file.fileno())
        _replace(scratch, path)
    except OSError:
        with contextlib.suppress(OSError):
            scratch.unlink()
        raise
    if durable:
        sync_folder(folder)


def _busy(root: Path, advice: str = "") -> StoreError:
    return StoreError(
        f"another run is writing to {root} and holds its lock. Wait for it or stop it; "
        f"gpukmc.load and `gpukmc info` work meanwhile{advice}"
    )


def _identity(pid: int) -> list[object] | None:
    """Tells a process from a later one with its number."""
    try:
        process = psutil.Process(pid)
        age = round(process.create_time() - psutil.boot_time())
        is_alive = process.status() != psutil.STATUS_ZOMBIE
        return [socket.gethostname(), pid, age] if is_alive else None
    except psutil.NoSuchProcess:
        return None


def _refuse_living_owner(root: Path, marker: Path) -> None:
    try:
        owner = json.loads(marker.read_bytes())
        host, pid, _ = owner
    except FileNotFoundError:
        return
    except (ValueError, TypeError):
        raise _busy(root, f". If none is running, delete {marker}") from None
    if host != socket.gethostname():
        raise _busy(root, f". It is process {pid} on {host}; if that has ended, delete {marker}")
    if owner == _identity(pid):
        raise _busy(root)
    marker.unlink(missing_ok=True)


@contextlib.contextmanager
def _marked(root: Path, marker: Path) -> Iterator[None]:
    """Where the system has no locks: a file that names its owner."""
    try:
        with marker.open("x") as file:
            json.dump(_identity(os.getpid()), file)
    except FileExistsError:
        raise _busy(root) from None
    try:
        yield
    finally:
        marker.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(root: Path, lock: Path, marker: Path) -> Iterator[None]:
    """The system frees its lock when the process ends, so a killed run blocks nothing."""
    import filelock  # slow, and a run without a store needs none

    lock.parent.mkdir(parents=True, exist_ok=True)
    _refuse_living_owner(root, marker)
    with contextlib.ExitStack() as held:
        try:
            held.enter_context(
                filelock.FileLock(lock, fallback_to_soft=False).acquire(blocking=False)
            )
        except filelock.Timeout:
            raise _busy(root) from None
        except (OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno not in UNSUPPORTED:
                raise
            held.enter_context(_marked(root, marker))
        yield
