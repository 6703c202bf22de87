"""The jobs, reports and quotes that release 1 stored are read back whole."""

import sqlite3
from contextlib import closing

from tests.promises.books import RELEASE, recorded
from tests.promises.comparing import differences
from tests.service import harness
from tests.service.harness import ok


def test_a_database_with_every_kind_of_job_reads_the_same(tmp_path):
    with closing(sqlite3.connect(tmp_path / "old.db")) as connection:
        connection.executescript((RELEASE / "database.sql").read_text("utf-8"))
    then = recorded("database")
    assert len({job["kind"] for job in then["/v1/jobs"]["items"]}) == 9
    server = harness.serve(tmp_path, f"sqlite:///{tmp_path}/old.db", "--no-worker")
    try:
        with server.api() as api:
            now = {path: ok(api.get(path)) for path in then}
    finally:
        server.stop()
    assert list(differences(now, then, passing=())) == []
