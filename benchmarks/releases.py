"""The library of an earlier release, taken from the git history, to be timed beside today's."""

import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]
_COMMITS = {1: "6d3ccbc78f18786795146174091bb45bd2c6309b", 2: "48fefede00e8aa440a1ac4e87a0a9bf3a409e8ec"}
_PACKAGES = {1: ["core"], 2: ["bonusmalus", "core", "service", "migrations"]}


@contextmanager
def checked_out(release: int) -> Iterator[Path]:
    """A folder with the packages of a release. `python -c`, run in it, imports those and not today's."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", _COMMITS[release], *_PACKAGES[release]]
        archive = subprocess.check_output(command, cwd=CHECKOUT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)
