"""Real portfolios and outside answers, read in place from a folder beside the checkout."""

import json
import os
from pathlib import Path

import pytest

SHARED = Path(os.environ.get("BONUSMALUS_TEST_SHARED", Path(__file__).resolve().parents[2] / "shared"))


def missing(reason):
    """Skip on a developer's machine; in CI nothing may be missing."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def shared_file(name):
    if not (path := SHARED / name).exists():
        missing(f"{path.name} is not in {path.parent}; see docs/contributing.md")
    return path


def data_file(name):
    return shared_file(f"data/{name}")


def reference(name):
    return json.loads(shared_file(f"reference/{name}").read_text())
