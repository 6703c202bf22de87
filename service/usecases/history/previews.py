"""A look at a file before any portfolio is defined for it."""

import threading
from pathlib import Path
from tempfile import TemporaryDirectory

from core.errors import InputError
from service.ingest.isolation import call_apart
from service.ingest.options import FileOptions
from service.ingest.results import Preview
from service.settings import Settings
from service.usecases.history.imports import limits

_ROOM = threading.BoundedSemaphore(2)


def preview_here(settings: Settings, path: Path, options: FileOptions) -> Preview:
    """Previews a file in this process, for a command, which has no other requests to protect."""
    from service.ingest.preview import previewing

    with TemporaryDirectory() as folder:
        return previewing.preview(path, options, limits(settings), Path(folder))


def preview(settings: Settings, path: Path, options: FileOptions) -> Preview:
    """Previews a file in a process of its own, so that no file can slow quotes or take their memory."""
    with _ROOM, TemporaryDirectory() as folder:
        function = "service.ingest.preview.previewing:preview"
        found: Preview = call_apart(function, path, options, limits(settings), Path(folder))
    return found


def may_hold(settings: Settings, path: Path, policy_id: str) -> bool:
    """Whether the file has this id in a cell, or cannot be read so that nobody can tell."""
    with _ROOM, TemporaryDirectory() as folder:
        function = "service.ingest.preview.searching:holds"
        try:
            return bool(call_apart(function, path, policy_id, limits(settings), Path(folder)))
        except (InputError, ChildProcessError):
            return True
