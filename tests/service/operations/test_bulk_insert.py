"""SQLite takes a table several rows to a statement, and passes over the rows that it has already."""

import polars as pl
import pytest

from service.store import bulk
from service.store.database import Database, driver_of


@pytest.mark.parametrize("count", [0, 19, 20, 41])
def test_every_row_is_stored_in_order_and_only_changed_ones_are_written_again(tmp_path, count):
    rows = pl.select(id=pl.int_range(count)).with_columns(text=pl.format("row {}", "id"), size=0.5)
    changed = rows.with_columns(size=pl.when(pl.col("id") % 10 > 0).then("size"))
    database = Database(f"sqlite:///{tmp_path}/test.db", 1)
    with database.write() as connection:
        (driver := driver_of(connection)).execute(
            "CREATE TABLE t (id INTEGER UNIQUE, text TEXT, size DOUBLE)"
        )
        bulk.insert(connection, "t", rows)
        for table in (changed, rows):  # to a null, and back
            before = driver.total_changes
            bulk.insert(connection, "t", table, ["id"])
            assert driver.execute("SELECT * FROM t ORDER BY rowid").fetchall() == table.rows()
            assert driver.total_changes - before == changed["size"].null_count()
    database.close()
