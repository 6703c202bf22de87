"""A file that waits in the store while its owner confirms how to read it.

Its folder is named like a job's and has no job, so the sweep removes it if it is abandoned.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from service.errors import Gone
from service.ingest.options import FileOptions
from service.ingest.results import Preview
from service.usecases import jobs
from service.usecases.context import Caller, Service
from service.usecases.history import imports, previews


def _name(upload_id: str) -> str:
    return f"{upload_id}/staged"


def stage(service: Service, file: Path) -> str:
    service.files.keep(file, _name(upload_id := jobs.new_id()))
    return upload_id


def is_staged(service: Service, upload_id: str) -> bool:
    return service.files.exists(_name(upload_id))


def check(service: Service, upload_id: str) -> None:
    if not is_staged(service, upload_id):
        raise Gone(
            "upload_expired", "This file has been imported, or has waited over an hour. Choose it again."
        )


@contextmanager
def _fetched(service: Service, upload_id: str) -> Iterator[tuple[Path, Path]]:
    """The file, and a scratch folder."""
    check(service, upload_id)
    with tempfile.TemporaryDirectory() as folder:
        yield service.files.fetch(_name(upload_id), Path(folder)), Path(folder)


def preview(service: Service, upload_id: str, options: FileOptions) -> Preview:
    with _fetched(service, upload_id) as (path, _):
        return previews.preview(service.settings, path, options)


def submit(
    service: Service, caller: Caller, name: str, upload_id: str, options: imports.ImportOptions, kind: str
) -> jobs.Job:
    """Imports a copy, so that a refused import can be tried again with other options."""
    with _fetched(service, upload_id) as (path, folder):
        return imports.submit(service, caller, name, shutil.copyfile(path, folder / "copy"), options, kind)


def discard(service: Service, upload_id: str) -> None:
    if is_staged(service, upload_id):
        service.files.remove(upload_id)


def discard_all(service: Service) -> None:
    for folder in service.files.names():
        discard(service, folder)
