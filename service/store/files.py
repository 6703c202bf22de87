"""Uploads and result files, in a folder for each job, on any fsspec file system."""

import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any


@dataclass(frozen=True)
class Files:
    url: str

    def _at(self, name: str) -> tuple[Any, str]:
        import fsspec

        system, root = fsspec.url_to_fs(self.url)
        return system, f"{root.rstrip('/')}/{name}".rstrip("/")

    def local(self, name: str) -> Path | None:
        """The path, if this store is a folder of this machine."""
        system, path = self._at(name)
        return Path(path) if "file" in system.protocol else None

    def open(self, name: str) -> IO[bytes]:
        system, path = self._at(name)
        file: IO[bytes] = system.open(path, "rb")
        return file

    def keep(self, source: Path, name: str) -> None:
        """Moves a local file into the store, durably."""
        system, path = self._at(name)
        system.makedirs(path.rsplit("/", 1)[0], exist_ok=True)
        if target := self.local(name):
            with source.open("rb+") as file:
                os.fsync(file.fileno())
            with suppress(OSError):  # across devices it is copied instead
                source.replace(target)
                return
        system.put_file(str(source), path)
        source.unlink()

    def fetch(self, name: str, folder: Path) -> Path:
        """A local path to read: the file itself, or a copy in `folder`."""
        if path := self.local(name):
            path.stat()
            return path
        system, remote = self._at(name)
        copy = folder / Path(name).name
        system.get_file(remote, str(copy))
        return copy

    def write(self, name: str, content: bytes) -> None:
        system, path = self._at(name)
        system.makedirs(path.rsplit("/", 1)[0], exist_ok=True)
        system.pipe_file(path, content)

    def exists(self, name: str) -> bool:
        system, path = self._at(name)
        system.invalidate_cache(path)
        return bool(system.exists(path))

    def names(self, folder: str = "") -> list[str]:
        system, path = self._at(folder)
        system.invalidate_cache(path)
        try:
            return [entry.rstrip("/").rsplit("/", 1)[-1] for entry in system.ls(path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []

    def age_seconds(self, folder: str) -> float:
        """Since anything in the folder last changed."""
        system, path = self._at(folder)
        try:
            entries = system.find(path, withdirs=self.local(folder) is not None)
            changes: list[float] = [system.modified(entry).timestamp() for entry in entries]
        except FileNotFoundError:
            return 0.0
        return time.time() - max(changes, default=0.0)

    def remove(self, name: str) -> None:
        system, path = self._at(name)
        with suppress(FileNotFoundError):
            system.rm(path, recursive=True)
