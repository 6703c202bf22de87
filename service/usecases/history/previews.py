"""A look at a file before any portfolio is defined for it."""

import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path
from tempfile import TemporaryDirectory

from core.errors import BonusMalusError, InputError
from service.ingest.options import FileOptions
from service.ingest.results import Preview
from service.settings import Settings
from service.usecases.history.imports import limits

_ROOM = threading.BoundedSemaphore(2)
_SECONDS = 600


def preview_here(settings: Settings, path: Path, options: FileOptions) -> Preview:
    """Previews a file in this process, for a command, which has no other requests to protect."""
    from service.ingest.preview import previewing

    with TemporaryDirectory() as folder:
        return previewing.preview(path, options, limits(settings), Path(folder))


def preview(settings: Settings, path: Path, options: FileOptions) -> Preview:
    """Previews a file in a process of its own, so that no file can slow quotes or take their memory."""
    with _ROOM, TemporaryDirectory() as folder:
        try:
            child = subprocess.run(
                [sys.executable, "-P", "-m", "service.ingest.preview.previewing"],
                input=pickle.dumps((path, options, limits(settings), Path(folder))),
                capture_output=True,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
                timeout=_SECONDS,
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise InputError(
                "file_too_large", f"The file was not read within {_SECONDS} seconds. Preview its first rows."
            ) from None
    if child.returncode < 0:  # ended by a signal: a library's parser gave up, or memory ran out
        raise InputError("damaged_file", "The file is damaged, or too large to read. Save it again, as CSV.")
    if child.returncode:
        raise ChildProcessError(child.stderr.decode(errors="replace")[-2000:])
    found: Preview | BonusMalusError = pickle.loads(child.stdout)
    if isinstance(found, BonusMalusError):
        raise found
    return found
