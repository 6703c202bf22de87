"""The jobs, reports and quotes that release 1 stored are read back whole."""

import sqlite3
from contextlib import closing

from tests.promises.books import RELEASE, recorded
from tests.promises.comparing import differences
from tests.service import harness
from tests.service.console.pages import Visitor, words
from tests.service.harness import ok


def _assert_the_console_shows(server, jobs):
    """Its diagnostics have no `one_way`, and the file of its renewal was not kept."""
    (renewal,) = (job for job in jobs if job["kind"] == "renewal")
    with Visitor(server.address) as visitor:
        fit = visitor.page(f"/console/portfolios/{renewal['portfolio']}/models/2", tab="fit")
        assert "older than these charts" in words(fit)
        assert "table has expired" in words(visitor.page(f"/console/jobs/{renewal['id']}"))


def test_a_database_with_every_kind_of_job_reads_the_same(tmp_path):
    with closing(sqlite3.connect(tmp_path / "old.db")) as connection:
        connection.executescript((RELEASE / "database.sql").read_text("utf-8"))
    then = recorded("database")
    assert len({job["kind"] for job in then["/v1/jobs"]["items"]}) == 9
    server = harness.serve(tmp_path, f"sqlite:///{tmp_path}/old.db", "--no-worker")
    try:
        with server.api() as api:
            now = {path: ok(api.get(path)) for path in then}
        _assert_the_console_shows(server, then["/v1/jobs"]["items"])
    finally:
        server.stop()
    assert list(differences(now, then, passing=())) == []
