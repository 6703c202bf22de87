"""A file that waits in the store while its owner confirms how to read it.

Its folder is named like a job's and has no job, so the sweep removes it if it is abandoned.
"""

import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from service.errors import Gone
from service.ingest.options import FileOptions
from service.ingest.results import Preview
from service.usecases import jobs
from service.usecases.context import Caller, Service
from service.usecases.history import imports, previews


def _folder(caller: Caller, upload_id: str) -> str:
    """Depends on the caller, so that another key finds nothing at the same address."""
    return str(uuid.uuid5(uuid.UUID(upload_id), caller.name))


def _name(folder: str) -> str:
    return f"{folder}/staged"


def stage(service: Service, caller: Caller, file: Path) -> str:
    upload_id = jobs.new_id()
    service.files.keep(file, _name(_folder(caller, upload_id)))
    return upload_id


def is_staged(service: Service, caller: Caller, upload_id: str) -> bool:
    return service.files.exists(_name(_folder(caller, upload_id)))


def check(service: Service, caller: Caller, upload_id: str) -> None:
    if not is_staged(service, caller, upload_id):
        raise Gone(
            "upload_expired",
            "This file has been imported, has waited over an hour, or came with another key. "
            "Choose it again.",
        )


@contextmanager
def _fetched(service: Service, caller: Caller, upload_id: str) -> Iterator[tuple[Path, Path]]:
    """The file, and a scratch folder."""
    check(service, caller, upload_id)
    with tempfile.TemporaryDirectory() as folder:
        yield service.files.fetch(_name(_folder(caller, upload_id)), Path(folder)), Path(folder)


def preview(service: Service, caller: Caller, upload_id: str, options: FileOptions) -> Preview:
    with _fetched(service, caller, upload_id) as (path, _):
        return previews.preview(service.settings, path, options)


def submit(
    service: Service, caller: Caller, name: str, upload_id: str, options: imports.ImportOptions, kind: str
) -> jobs.Job:
    """Imports a copy, so that a refused import can be tried again with other options."""
    with _fetched(service, caller, upload_id) as (path, folder):
        return imports.submit(service, caller, name, shutil.copyfile(path, folder / "copy"), options, kind)


def discard(service: Service, caller: Caller, upload_id: str) -> None:
    if is_staged(service, caller, upload_id):
        service.files.remove(_folder(caller, upload_id))


def holding(service: Service, policy_id: str) -> list[str]:
    """The folders of the waiting files, whoever sent them, that may hold the policy."""
    found = []
    for folder in service.files.names():
        with tempfile.TemporaryDirectory() as copies, suppress(FileNotFoundError):  # it has just gone
            if service.files.exists(_name(folder)):
                file = service.files.fetch(_name(folder), Path(copies))
                found += [folder] if previews.may_hold(service.settings, file, policy_id) else []
    return found
