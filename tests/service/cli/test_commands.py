"""Backups, migrations, and what a command says when it cannot start."""

import re
import shutil
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa

from core.errors import BonusMalusError
from service.cli.opening import opened
from service.settings import Settings
from service.store import schema
from service.store.backup import back_up
from service.usecases import upkeep
from tests.service import examples, harness
from tests.service.harness import ok, refused
from tests.service.operations.tools import everything, service_on
from tests.service.postgres import free_port


@pytest.mark.parametrize("backend", ["sqlite"], indirect=True)  # PostgreSQL has its own tools for that
def test_a_backup_taken_under_writes_is_whole_and_serves_once_restored(launch, database_url, tmp_path):
    server = launch()
    api, stop, quotes = server.api(), threading.Event(), []
    portfolio = examples.small_portfolio(api)

    def keep_writing():
        while not stop.wait(0.02):
            ok(api.put(f"{portfolio}/policies/N{len(quotes)}/periods/2023", json=examples.period()))
            quotes.append(ok(api.post(f"{portfolio}/quotes", json={"policy_id": f"N{len(quotes)}"})))

    with ThreadPoolExecutor() as threads:
        writing = threads.submit(keep_writing)
        before = harness.until(lambda: len(quotes))
        done = harness.run(tmp_path, database_url, "backup", "copy.db")
        stop.set()
        writing.result()
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "copy.db").stat().st_mode & 0o077 == 0

    server.kill()
    for file in filter(lambda file: file.is_file(), tmp_path.glob("test.db*")):
        file.unlink()
    shutil.copy(tmp_path / "copy.db", tmp_path / "test.db")
    api = launch("serve", "--no-worker").api()
    restored = everything(api, f"{portfolio}/quotes")[::-1]
    assert len(restored) >= before
    assert restored == quotes[: len(restored)]
    stored = len(everything(api, "/v1/audit", action="period_stored"))
    assert stored == ok(api.get(portfolio))["history"]["rows"] - 5
    assert stored - len(restored) in (0, 1)


def test_a_backup_refuses_rather_than_harm_or_mislead(tmp_path):
    with closing(sqlite3.connect(good := tmp_path / "good.db")) as connection:
        connection.execute("CREATE TABLE kept (x)")
    (damaged := tmp_path / "damaged.db").write_text("policy,year\n" * 100)
    copy = tmp_path / "copy.db"
    for url, destination, code in (
        ("postgresql://127.0.0.1/motor", copy, "not_sqlite"),
        (f"sqlite:///{tmp_path}/absent.db", copy, "no_database"),
        (f"sqlite:///{good}", good, "file_exists"),
        (f"sqlite:///{good}", tmp_path / "absent" / "copy.db", "backup_failed"),
        (f"sqlite:///{damaged}", copy, "backup_failed"),
    ):
        with pytest.raises(BonusMalusError) as raised:
            back_up(url, destination)
        assert raised.value.code == code
    assert set(tmp_path.iterdir()) == {good, damaged}


def _catalogue(connection):
    """The database's own account of its schema, which omits less than a comparison by reflection."""
    if connection.dialect.name == "sqlite":
        rows = connection.exec_driver_sql("SELECT name, sql FROM sqlite_master WHERE sql IS NOT NULL")
        # SQLite writes a column that was added later on the line of the one before.
        parts = re.compile(r"\n|, (?![^(\n]*\))")
        found = {(name, part.strip(" \t,")) for name, sql in rows for part in parts.split(sql)}
    else:
        queries = (
            "SELECT table_name, column_name, data_type, is_nullable, column_default, collation_name"
            " FROM information_schema.columns WHERE table_schema = 'public'",
            "SELECT tablename, indexdef FROM pg_indexes WHERE schemaname = 'public'",
            "SELECT conrelid::regclass::text, conname, pg_get_constraintdef(oid) FROM pg_constraint"
            " WHERE connamespace = 'public'::regnamespace",
        )
        found = {tuple(row) for query in queries for row in connection.exec_driver_sql(query)}
    return {row for row in found if row[0] != "alembic_version"}


@pytest.mark.both_databases
def test_the_migrations_replayed_equal_the_declared_schema(database_url):
    with service_on(database_url) as service:
        upkeep.migrate(service)
        with service.database.write() as connection:
            replayed = _catalogue(connection)
            assert {row[0] for row in replayed} >= set(schema.metadata.tables)
            schema.metadata.drop_all(connection)
            schema.metadata.create_all(connection)
            assert replayed == _catalogue(connection)


@pytest.fixture
def start(monkeypatch, tmp_path):
    """What `serve` and `worker` do first, in this process. Returns the refusal."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("service.logs.configure", lambda level: None)

    def refusal(database_url="", **settings):
        monkeypatch.setattr("os.environ", harness.environment(database_url, **settings))
        with pytest.raises(BonusMalusError) as raised, opened(uses_files=True):
            pass
        return raised.value.detail

    return refusal


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"lease_seconds": "soon"}, "BONUSMALUS_LEASE_SECONDS is 'soon'"),
        ({"retention_hours": "inf"}, "BONUSMALUS_RETENTION_HOURS is 'inf'"),
        ({"admin_key": "secret"}, "BONUSMALUS_ADMIN_KEY: give 8 or more"),
        ({"webhook_url": "ftp://127.0.0.1/secret"}, "BONUSMALUS_WEBHOOK_URL: give an address"),
        ({"webhook_url": "http://127.0.0.1:PORT/secret"}, "BONUSMALUS_WEBHOOK_SECRET: a webhook needs"),
        ({"webhook_url": "http://127.0.0.1:PORT", "webhook_secret": "not a secret!"}, "in base64"),
        ({"webhook_secret": "secretsecret"}, "set BONUSMALUS_WEBHOOK_URL too"),
        ({"database_url": "mysql://user:secret@127.0.0.1/x"}, "'mysql' is not a supported database"),
        ({"database_url": "sqlite://"}, "in memory"),
        ({"database_url": "sqlite:///notes.txt"}, "file is not a database"),
        ({"database_url": "sqlite:///notes.txt/x.db"}, "Check BONUSMALUS_DATABASE_URL"),
        ({"database_url": "postgresql://user:secret@127.0.0.1:PORT/x"}, "Connection refused"),
        ({"files_url": "notes.txt"}, "Check BONUSMALUS_FILES_URL"),
        ({"files_url": "nosuch://bucket"}, "Protocol not known: nosuch"),
    ],
)
def test_a_bad_setting_is_named_and_no_secret_is(start, tmp_path, settings, said):
    (tmp_path / "notes.txt").write_text("policy,year\n" * 100)
    detail = start(**{name: value.replace("PORT", str(free_port())) for name, value in settings.items()})
    assert said in detail
    assert "secret" not in detail


@pytest.mark.both_databases
def test_a_database_of_another_program_or_a_later_release_is_left_alone(start, database_url):
    with service_on(database_url) as service:
        with service.database.write() as connection:
            connection.exec_driver_sql("CREATE TABLE quotes (author TEXT)")
        assert "already exists" in start(database_url)
        with service.database.write() as connection:
            assert sa.inspect(connection).get_table_names() == ["quotes"]
            connection.exec_driver_sql("DROP TABLE quotes")
        upkeep.migrate(service)
        with service.database.write() as connection:
            connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    assert "later release" in start(database_url)


def test_with_no_key_it_listens_on_loopback_only_and_a_misspelt_setting_is_pointed_out(tmp_path):
    done = harness.run(tmp_path, "", "serve", "--host", "0.0.0.0", "--port", "0", adminkey="misspelt-key")
    warning, refusal = done.stderr.splitlines()
    assert done.returncode == 1
    assert '"did_you_mean":"BONUSMALUS_ADMIN_KEY"' in warning
    assert "will not listen on 0.0.0.0" in refusal


def test_a_file_store_that_is_no_local_folder_and_one_that_fails(launch, tmp_path):
    (store := tmp_path / "store").mkdir()
    api = launch(files_url=f"dir::file://{store}", max_upload_bytes=1000).api()
    portfolio = examples.small_portfolio(api)
    assert api.renew(portfolio, period=2024)[1].height == 3
    assert ok(api.post(f"{portfolio}/policies/A/erasure"))["erased"]["files"] == 1
    assert [file for file in store.rglob("*") if file.is_file()] == []
    for content in (b"x" * 1001, iter([b"x" * 600] * 2)):
        refused(api.post(f"{portfolio}/imports", content=content), 413, "upload_too_large")
    shutil.rmtree(store)
    store.touch()
    refused(api.post(f"{portfolio}/imports", content=examples.HISTORY), 503, "storage_unavailable")


def test_the_manual_gives_every_setting_with_its_default():
    manual = (Path(__file__).parents[3] / "docs" / "operations.md").read_text()
    told = dict(re.findall(r"^\| `([A-Z_]+)` \| `?(\S+?)`? \|", manual, re.MULTILINE))
    assert told == {name.upper(): str(field.default).lower() for name, field in Settings.model_fields.items()}
