"""Uploads and result files, in a folder for each job, on any fsspec file system."""

import io
import os
import shutil
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import polars as pl


def flush_to_disk(path: Path) -> None:
    """A file's content, or a folder's list of names, so that it survives a power cut."""
    if sys.platform == "win32" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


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
        return Path(path) if getattr(system, "local_file", False) else None

    def prepare(self) -> None:
        """Makes a local store's folder, for its owner's eyes only. Raises if the URL cannot be used."""
        if folder := self.local(""):
            folder.mkdir(0o700, parents=True, exist_ok=True)

    def open(self, name: str) -> IO[bytes]:
        system, path = self._at(name)
        file: IO[bytes] = system.open(path, "rb")
        return file

    def keep(self, source: Path, name: str) -> None:
        """Moves a local file into the store, durably."""
        system, path = self._at(name)
        system.makedirs(path.rsplit("/", 1)[0], exist_ok=True)
        if target := self.local(name):
            shutil.move(source, target)
            for written in (target, target.parent, target.parent.parent):
                flush_to_disk(written)
        else:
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

    def write_table(self, name: str, table: pl.DataFrame) -> None:
        """Stores a table that a job will soon read again, as Parquet that is quick to write."""
        table.write_parquet(content := io.BytesIO(), compression="lz4", statistics=False)
        self.write(name, content.getvalue())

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
        """The time since anything in the folder last changed."""
        system, path = self._at(folder)
        try:
            entries = system.find(path, withdirs=self.local(folder) is not None)
            changes: list[float] = [system.modified(entry).timestamp() for entry in entries]
        except FileNotFoundError:
            return 0.0
        return time.time() - max(changes, default=0.0)

    def remove(self, name: str) -> None:
        """A file or a folder, though another process is removing it too, or still writing into it."""
        if (local := self.local(name)) is None:
            system, path = self._at(name)
            with suppress(FileNotFoundError):
                system.rm(path, recursive=True)
            return
        for tries_left in reversed(range(5)):
            if not local.is_dir():
                local.unlink(missing_ok=True)
                return
            shutil.rmtree(local, ignore_errors=tries_left > 0)
