"""Puts the dump of a release's SQLite database into an empty database of either kind, as it was."""

import sqlite3
from contextlib import closing

import sqlalchemy as sa
from alembic import command
from alembic.config import Config


def restore(dump, database_url):
    """`dump` is SQL. Nothing is migrated beyond the revision that it names."""
    url = sa.make_url(database_url)
    on_sqlite = url.get_backend_name() == "sqlite"
    with closing(sqlite3.connect(url.database if on_sqlite else ":memory:")) as source:
        source.executescript(dump)
        if not on_sqlite:
            engine = sa.create_engine(url.set(drivername="postgresql+psycopg"), poolclass=sa.NullPool)
            with engine.begin() as connection:
                _copy_to_postgresql(source, connection)


def _copy_to_postgresql(source, connection):
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", "migrations:.")
    command.upgrade(config, source.execute("SELECT version_num FROM alembic_version").fetchone()[0])
    tables = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'"
    connection.exec_driver_sql("SET LOCAL session_replication_role = replica; SET LOCAL timezone = 'UTC'")
    cursor = connection.connection.driver_connection.cursor()
    for table in {name for (name,) in source.execute(tables)} - {"alembic_version"}:
        rows = source.execute(f"SELECT * FROM {table}")
        with cursor.copy(
            f"COPY {table} ({', '.join(column[0] for column in rows.description)}) FROM STDIN"
        ) as to:
            for row in rows:
                to.write_row(row)
    serials = (
        "SELECT table_name, column_name FROM information_schema.columns WHERE column_default ^@ 'nextval'"
    )
    for table, column in cursor.execute(serials).fetchall():
        cursor.execute(
            f"SELECT setval(pg_get_serial_sequence('{table}', '{column}'), max({column})) FROM {table}"
        )
