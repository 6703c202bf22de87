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


def _existing(path):
    if not path.exists():
        missing(f"{path.name} is not in {path.parent}; see docs/contributing.md")
    return path


def data_file(name):
    return _existing(SHARED / "data" / name)


def reference(name):
    return json.loads(_existing(SHARED / "reference" / name).read_text())
