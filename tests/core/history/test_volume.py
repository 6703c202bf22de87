"""The volume that a policy is taken to renew with."""

import datetime as dt

import polars as pl
import pytest

from core.history.calendar import located, renewing
from core.history.definition import Definition
from core.history.frames import to_history
from core.history.reading import read_rows
from core.history.rows import rows_of
from core.history.volume import renewing_volumes


def test_it_is_a_whole_year_of_the_latest_volume_however_much_is_earned():
    roles = {"policy_id": "id", "start": "start", "end": "end", "claims": "claims", "exposure": "payroll"}
    definition = Definition.model_validate({"columns": roles, "exposure_kind": "volume"})
    rows = [
        ("open", "2020-03-01", None, 700.0),
        ("running", "2022-07-01", "2023-06-30", 100.0),
        ("running", "2023-07-01", "2024-06-30", 200.0),
        ("short", "2023-01-01", "2023-03-14", 10.0),
        ("idle", "2022-01-01", "2022-12-31", 300.0),
        ("idle", "2023-01-01", "2023-12-31", 0.0),
        ("new", "2023-01-01", "2023-12-31", 0.0),
    ]
    table = pl.DataFrame(rows, ["id", "start", "end", "payroll"], orient="row").with_columns(claims=0)
    stored, as_of = rows_of(to_history(table, definition)), dt.date(2023, 9, 30)
    read = read_rows(stored, as_of)
    due = located(read, renewing(stored, definition, None, (dt.date.min, dt.date.max), as_of, next_only=True))
    found = dict(
        zip(read.table["policy_id"].gather(due.source), renewing_volumes(stored, read, due), strict=True)
    )
    assert found == pytest.approx({"open": 700, "running": 200, "short": 50, "idle": 300, "new": 0})
