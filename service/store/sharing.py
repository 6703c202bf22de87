"""Lets other connections to PostgreSQL see the very state that one transaction sees."""

from collections.abc import Iterator
from contextlib import contextmanager

from service.store.database import Connection, Database, query_of


def export(connection: Connection) -> str:
    """Names the state that this reading transaction sees. The name holds until the transaction ends."""
    # It has nothing to do while the others read.
    connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
    return str(query_of(connection)("SELECT pg_export_snapshot()", ())[0][0])


@contextmanager
def joined(database: Database, state: str) -> Iterator[Connection]:
    """A transaction that reads an exported state."""
    with database.read() as connection:
        # A migration that waits for the exporter would hold this up, and PostgreSQL sees no deadlock in that.
        connection.exec_driver_sql(f"SET TRANSACTION SNAPSHOT '{state}'; SET LOCAL lock_timeout = '5s'")
        yield connection
