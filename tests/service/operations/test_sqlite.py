"""What the service asks of SQLite: its version, and a file that forgets."""

import random
import shutil
import sqlite3
from contextlib import closing

import pytest

from core.errors import InputError
from service.store.database import Database
from service.store.engines import may_corrupt_its_log
from service.usecases import portfolios, upkeep
from service.usecases.access.keys import COMMAND_LINE
from service.usecases.history import erasure
from service.usecases.history.editing import Target
from tests.service import examples, harness
from tests.service.harness import ok
from tests.service.operations.tools import service_on


def test_a_sqlite_without_returning_is_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with pytest.raises(InputError, match=r"3\.35 or later"):
        Database(f"sqlite:///{tmp_path}/test.db", 1)


def test_a_commit_asks_for_the_drive_to_be_flushed_on_macos_too(tmp_path):
    with closing(Database(f"sqlite:///{tmp_path}/test.db", 1)) as database, database.read() as connection:
        asked = [
            connection.exec_driver_sql(f"PRAGMA {name}").scalar() for name in ("synchronous", "fullfsync")
        ]
    assert asked == [2, 1]


def test_the_versions_with_the_fault_in_the_log_are_known():
    mended = [(3, 44, 6), (3, 50, 7), (3, 51, 3), (3, 53, 0)]
    faulty = [(3, 40, 1), (3, 44, 5), (3, 45, 0), (3, 50, 6), (3, 51, 0), (3, 51, 2)]
    assert list(filter(may_corrupt_its_log, mended + faulty)) == faulty


def test_a_server_warns_of_that_fault(server, backend):
    server.event("serving")
    faulty = backend == "sqlite" and may_corrupt_its_log(sqlite3.sqlite_version_info)
    assert ('"event":"old_sqlite"' in server.log) == faulty


def test_an_erasure_takes_the_copies_that_rows_left_when_they_moved_between_pages(tmp_path):
    ids = [f"ID-{number:05}-X" for number in random.Random(1).sample(range(100_000), 3000)]
    with service_on(f"sqlite:///{tmp_path}/test.db") as service:
        upkeep.migrate(service)
        portfolios.define(service, COMMAND_LINE, "m", portfolios.PortfolioRequest(columns=examples.COLUMNS))
        with service.database.write() as connection:
            columns = "portfolio_id, policy_id, period, exposure, claims, factors"
            sql = f"INSERT INTO periods ({columns}) VALUES (1, ?, ?, 1, 0, '{{}}')"
            connection.exec_driver_sql(sql, [(each, year) for year in (2021, 2022, 2023) for each in ids])
    content = (tmp_path / "test.db").read_bytes()
    copied = [each for each in ids if content.count(each.encode()) > 3][:20]
    assert copied or sqlite3.sqlite_version_info >= (3, 54)  # which leaves none here
    copied = copied or ids[:20]
    with service_on(f"sqlite:///{tmp_path}/test.db") as service:
        for each in copied:
            assert erasure.erase(Target(service, COMMAND_LINE, "m", each)).erased["periods"] == 3
    content = (tmp_path / "test.db").read_bytes()
    assert [each for each in ids if each.encode() not in content] == copied


@pytest.mark.parametrize("alone", [True, False])
def test_after_a_clean_stop_the_database_file_holds_every_write(request, tmp_path, alone):
    server = harness.serve(tmp_path, f"sqlite:///{tmp_path}/test.db", "--no-worker")
    request.addfinalizer(server.kill)
    portfolio = (api := server.api()).define(examples.COLUMNS, examples.FACTORS)
    ok(api.get("/readyz"))
    ok(api.put(f"{portfolio}/policies/N/periods/2023", json=examples.period()))
    with closing(sqlite3.connect(tmp_path / "test.db")) as other:
        if not alone:
            other.execute("SELECT 1 FROM periods").fetchall()
        assert server.stop() == 0
        assert (tmp_path / "test.db-wal").exists() != alone
        shutil.copy(tmp_path / "test.db", tmp_path / "copy.db")
    with closing(sqlite3.connect(tmp_path / "copy.db")) as copy:
        assert copy.execute("SELECT policy_id FROM periods").fetchall() == [("N",)]
