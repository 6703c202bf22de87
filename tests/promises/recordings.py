"""Where each release's fixtures are kept, and how they are read."""

import json
from pathlib import Path


def folder_of(release):
    return Path(__file__).parent / f"release_{release}"


def recorded(release, file):
    """The recorded answers in a file, by the name of the question."""
    lines = (folder_of(release) / "answers" / f"{file}.jsonl").read_text("utf-8").splitlines()
    return dict(map(json.loads, lines))
