import pkgutil

import pytest

from service.ingest.formats import statistical


@pytest.fixture
def here(monkeypatch):
    """Runs the readers in this process, since one of their own takes a second to start."""
    monkeypatch.setattr(statistical, "confine", lambda memory: None)
    monkeypatch.setattr(
        statistical, "call_apart", lambda name, *given, **_: pkgutil.resolve_name(name)(*given)
    )
