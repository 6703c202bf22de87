"""The volume that a policy is taken to renew with."""

import datetime as dt

import polars as pl
import pytest

from core.history.definition import Definition
from core.history.frames import to_history
from core.model import load_model
from tests.core.rating.books import renewal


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
    model = load_model({"variance": "constant", "sigma2": 1, "beta": {"intercept": -7}}, definition)
    renewed = renewal(model, to_history(table, definition), as_of=dt.date(2023, 9, 30))
    found = dict(renewed.select("policy_id", "volume").rows())
    assert found == pytest.approx({"open": 700, "running": 200, "short": 50, "idle": 300, "new": 0})
