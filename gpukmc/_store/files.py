"""Reading a store's files, from a folder or from a zip archive of one."""

import functools
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from .._errors import StoreError
from .disk import retried


class Folder:
    def __init__(self, root: Path) -> None:
        self.root = root

    @retried
    def read(self, name: str, size: int = -1) -> bytes | None:
        """The file, or its beginning. None if it is missing."""
        try:
            with open(f"{self.root}/{name}", "rb") as file:  # noqa: PTH123  (pathlib is slower)
                return file.read(size)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    @retried
    def names_in(self, folder: str) -> list[str]:
        try:
            return os.listdir(self.root / folder)  # noqa: PTH208
        except (FileNotFoundError, NotADirectoryError):
            return []

    @retried
    def size(self, name: str) -> int:
        try:
            return (self.root / name).stat().st_size
        except FileNotFoundError:
            return 0

    @retried
    def changed(self, name: str) -> float:
        try:
            return (self.root / name).stat().st_mtime
        except FileNotFoundError:
            return 0.0


class Archive(Folder):
    """The store may be the archive's top, or one folder in it."""

    def __init__(self, root: Path, landmark: str) -> None:
        super().__init__(root)
        names = self._entries
        tops = [
            name.removesuffix(landmark) for name in names if f"/{name}".endswith(f"/{landmark}")
        ]
        if len(tops) > 1:
            raise StoreError(f"{root} holds several stores ({', '.join(tops)}); unzip it first")
        self.top = tops[0] if tops else ""

    @functools.cached_property
    def _zip(self) -> zipfile.ZipFile:
        try:
            return zipfile.ZipFile(self.root)
        except (zipfile.BadZipFile, FileNotFoundError) as error:
            raise StoreError(f"{self.root} cannot be unzipped ({error}); copy it again") from error

    @functools.cached_property
    def _entries(self) -> dict[str, zipfile.ZipInfo]:
        """The files by plain names. Windows writes backslashes, and other tools a leading ./."""
        return {
            re.sub(r"^(\.?/)+", "", entry.filename.replace("\\", "/")): entry
            for entry in self._zip.infolist()
        }

    def files_in(self, folder: str) -> list[str]:
        """The files in a folder, at any depth."""
        inside = (name for name in self._entries if name.startswith(f"{self.top}{folder}/"))
        return [name.removeprefix(self.top) for name in inside if not name.endswith("/")]

    def __getstate__(self) -> dict[str, Any]:
        return {"root": self.root, "top": self.top}

    def read(self, name: str, size: int = -1) -> bytes | None:
        try:
            with self._zip.open(self._entries[self.top + name]) as file:
                return file.read(size)
        except KeyError:
            return None
        except (zipfile.BadZipFile, zlib.error, EOFError):
            return b""  # which fails its checksum
        except (RuntimeError, NotImplementedError) as error:  # a password, or a rare method
            raise StoreError(f"{self.root} cannot be read ({error}); unzip it first") from error

    def names_in(self, folder: str) -> list[str]:
        prefix = self.top + (f"{folder}/" if folder else "")
        inside = (name[len(prefix) :] for name in self._entries if name.startswith(prefix))
        return list({name.partition("/")[0] for name in inside} - {""})

    def size(self, name: str) -> int:
        return self._entries[self.top + name].file_size if self.top + name in self._entries else 0

    def changed(self, name: str) -> float:
        return 0.0


def open_files(root: Path, landmark: str) -> Folder:
    if root.is_file():
        with root.open("rb") as file:
            if file.read(2) == b"PK":
                return Archive(root, landmark)
    return Folder(root)
