"""A connection to PostgreSQL that is lost in the middle of a statement."""

import psycopg
import pytest

from service.store.patience import Patient


def test_a_statement_is_cleaned_up_at_once_and_quietly(postgres):
    """Left to the garbage collector, psycopg's clean-up would put a traceback in the log."""
    cleaned = []

    def statement(connection):
        try:
            connection.pgconn.finish()
            yield psycopg.waiting.WAIT_R
        finally:
            cleaned.append(True)
            connection.pgconn.send_flush_request()

    with Patient.connect(postgres.new_database()) as connection:
        held = statement(connection)
        with pytest.raises(psycopg.OperationalError):
            connection.wait(held)
        assert cleaned
