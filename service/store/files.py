"""Uploads and result files, in a folder for each job, on any fsspec file system."""

import io
import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import polars as pl

from service.errors import NoRoom, Unavailable, is_full_disk
from service.store import s3

# The service's own folders. Whatever else is in the store is left alone.
JOB_FOLDER = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
# These have no folders, and asking for one would create a bucket.
_OBJECT_STORES = ("s3", "s3a", "gs", "gcs", "abfs", "az")


def flush_to_disk(path: Path) -> None:
    """A file's content, or a folder's list of names, so that it survives a power cut."""
    if sys.platform == "win32" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin":  # whose fsync stops at the drive's cache
            import fcntl

            with suppress(OSError):  # not every file system has it
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)


def _failed(error: Exception) -> Unavailable:
    reason = str(getattr(error, "strerror", None) or error).rstrip(".") or type(error).__name__
    return Unavailable(
        "storage_unavailable",
        f"The file store failed: {reason}. Check BONUSMALUS_FILES_URL and the rights there, and try again.",
    )


@dataclass(frozen=True)
class Files:
    url: str

    def _at(self, name: str) -> tuple[Any, str]:
        import fsspec

        system, root = fsspec.url_to_fs(self.url)
        return system, f"{root.rstrip('/')}/{name}".rstrip("/")

    @property
    def _protocol(self) -> str:
        return self.url.partition("://")[0]

    @property
    def _is_s3(self) -> bool:
        return self._protocol in ("s3", "s3a")

    @contextmanager
    def _using(self, name: str, *, writing: bool = False) -> Iterator[tuple[Any, str]]:
        """Gives the file system and the path, and turns a remote store's faults into `Unavailable`."""
        system, path = self._at(name)
        try:
            if writing and self._protocol not in _OBJECT_STORES:
                system.makedirs(path.rsplit("/", 1)[0], exist_ok=True)
            yield system, path
        except Exception as error:  # each store's library has errors of its own
            if is_full_disk(error):
                raise NoRoom.for_files() from error
            if self.local(name) or (isinstance(error, FileNotFoundError) and not writing):
                raise
            raise _failed(error) from error

    def local(self, name: str) -> Path | None:
        """The path, if this store is a folder of this machine."""
        system, path = self._at(name)
        return Path(path) if getattr(system, "local_file", False) else None

    def prepare(self) -> None:
        """Makes a local store's folder, for its owner's eyes only. Raises if the URL cannot be used."""
        if self._is_s3:
            s3.require_package()
        if folder := self.local(""):
            folder.mkdir(0o700, parents=True, exist_ok=True)
        else:
            self.write(probe := f"{uuid.uuid4()}/probe", b"")
            with suppress(Unavailable):  # the sweep finds it
                self.remove(probe)

    def open(self, name: str) -> IO[bytes]:
        """Opens a small file to read."""
        with self._using(name) as (system, path):
            return io.BytesIO(system.cat_file(path))

    def keep(self, source: Path, name: str) -> None:
        """Moves a local file into the store, durably."""
        with self._using(name, writing=True) as (system, path):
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
        with self._using(name) as (system, remote):
            system.get_file(remote, str(copy := folder / Path(name).name))
        return copy

    def write(self, name: str, content: bytes) -> None:
        with self._using(name, writing=True) as (system, path):
            system.pipe_file(path, content)

    def write_table(self, name: str, table: pl.DataFrame) -> None:
        """Stores a table that a job will soon read again, as Parquet that is quick to write."""
        table.write_parquet(content := io.BytesIO(), compression="lz4", statistics=False)
        self.write(name, content.getvalue())

    def exists(self, name: str) -> bool:
        with self._using(name) as (system, path):
            system.invalidate_cache(path)
            try:
                system.info(path)  # `exists` would take a fault for a missing file
            except (FileNotFoundError, NotADirectoryError):
                return False
        return True

    def names(self, folder: str = "") -> list[str]:
        with self._using(folder) as (system, path):
            system.invalidate_cache(path)
            try:
                return [entry.rstrip("/").rsplit("/", 1)[-1] for entry in system.ls(path, detail=False)]
            except (FileNotFoundError, NotADirectoryError):
                return []

    def age_seconds(self, folder: str) -> float:
        """The time since anything in the folder last changed."""
        with self._using(folder) as (system, path):
            try:
                entries = system.find(path, withdirs=self.local(folder) is not None)
                changes: list[float] = [system.modified(entry).timestamp() for entry in entries]
            except FileNotFoundError:
                return 0.0
        return time.time() - max(changes, default=0.0)

    def remove(self, name: str) -> None:
        """Removes a file or a folder for good, or raises `Unavailable`."""
        if local := self.local(name):
            _remove_local(local)
            return
        with self._using(name) as (system, path), suppress(FileNotFoundError):
            if self._is_s3:
                s3.remove(system, path)
            else:
                system.rm(path, recursive=True)

    def remove_old_versions(self) -> None:
        """Removes what a versioned bucket has kept of files that others deleted, such as release 1."""
        if self._is_s3:
            with self._using("") as (system, path):
                s3.remove_old_versions(system, path, JOB_FOLDER)


def _remove_local(path: Path) -> None:
    """Removes a file or a folder, though another process is removing it too, or still writing into it."""
    try:
        for tries_left in reversed(range(5)):
            if not path.is_dir():
                path.unlink(missing_ok=True)
                return
            shutil.rmtree(path, ignore_errors=tries_left > 0)
    except OSError as error:
        raise _failed(error) from error
