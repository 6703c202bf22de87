"""An export imports again unchanged."""

import io
from urllib.parse import quote

import openpyxl
import polars as pl
import pytest

from tests.service.harness import ok
from tests.service.ingest.client import download, exported, periods, stored, stored_claims
from tests.service.ingest.files import delimited

pytestmark = pytest.mark.both_databases

pytestmark = pytest.mark.parametrize("file_format", ["csv", "parquet", "xlsx"])
AWKWARD = [
    "00123",
    "=1+1",
    "<b>",
    "-x",
    "NA",
    'a "b", c;\nd',
    "Île",
    "1,5",
    "1234567890123456789",
    "@",
    "Total",
]


def contents(api, portfolio):
    """As the live routes show it, so that a fault of the export cannot hide itself."""
    ids = [item["policy_id"] for item in ok(api.get(f"{portfolio}/policies"))["items"]]
    claims = sorted(ok(api.get(f"{portfolio}/claims"))["items"], key=str)
    return {policy: periods(api, portfolio, quote(policy, safe="")) for policy in ids}, claims


def assert_round_trip(api, portfolio, file_format):
    definition = {
        k: v for k, v in ok(api.get(portfolio)).items() if k in ("columns", "factors", "claim_columns")
    }
    before, copy = contents(api, portfolio), api.define(**definition)
    files = [
        download(api, f"{portfolio}/export", table=table, format=file_format)
        for table in ("periods", "claims")
    ]
    for target in (copy, portfolio):
        stored(api, target, files[0], mode="merge" if "policy_id" in definition["columns"] else "replace")
        if before[1]:
            stored_claims(api, target, files[1])
        assert contents(api, target) == before


def test_awkward_texts_and_exact_numbers_survive(api, file_format):
    columns = {"policy_id": "id", "period": "year", "claims": ["glass", "theft"], "exposure": "Durée"}
    columns |= {"base_premium": "premium", "group": "fleet", "prior_frequency": "prior"}
    portfolio = api.define(columns, {"level": "categorical", "value": "numeric"})
    rows = [["id", "year", "glass", "theft", "Durée", "premium", "fleet", "prior", "level", "value"]]
    rows += [
        [text, 2023, 1, i, 1 / (i + 3), 1.299, text, 1e-7, text, -0.1 * i] for i, text in enumerate(AWKWARD)
    ]
    stored(api, portfolio, delimited([*rows, ["z", 2023, 0, 0, 0, None, None, 0.1, "", 1e22]]))
    assert_round_trip(api, portfolio, file_format)
    if file_format == "xlsx":
        sheet = openpyxl.load_workbook(io.BytesIO(download(api, f"{portfolio}/export", format="xlsx"))).active
        assert {cell.data_type for row in sheet.rows for cell in row if cell.value == "=1+1"} == {"s"}
    elif file_format == "csv":
        assert b"\n =1+1," in download(api, f"{portfolio}/export")


def test_dated_periods_and_their_claims_survive(api, file_format):
    columns = {"policy_id": ["fleet", "car"], "start": "from", "end": "to", "group": "fleet"}
    portfolio = api.define(
        columns, claim_columns={"policy_id": ["fleet", "car"], "date": "day", "cost": "cost"}
    )
    history = "fleet,car,from,to\nF,1,2023-01-01,2023-03-01\nF,1,2023-03-01,2024-03-01\n"
    history += "F/2,07,2023-01-01,2024-01-01\n"
    stored(api, portfolio, history, end_inclusive=False)
    stored_claims(api, portfolio, "fleet,car,day,cost\nF,1,2023-03-01,1\nF,1,2023-03-01,1\nG,9,2020-01-01,\n")
    ok(api.put(f"{portfolio}/policies/solo/periods/2023-01-01", json={"end": "2023-06-30", "exposure": 0.25}))
    live = {"period": "2023-01-01", "type": "glass", "fault_share": 0.5, "severe": False}
    ok(api.put(f"{portfolio}/policies/solo/claims/X1", json=live))
    assert_round_trip(api, portfolio, file_format)


def test_what_the_users_columns_cannot_carry_survives(api, file_format):
    stored(api, portfolio := api.define({"claims": "claims"}), "claims\n0\n2\n")
    ok(api.put(f"{portfolio}/policies/live/periods/7", json={"claims": 1, "exposure": 12}))
    ok(api.put(f"{portfolio}/policies/2/claims/X1", json={"date": "2023-01-01", "cost": 1.299}))
    assert exported(api, portfolio).columns == [
        "claims",
        *(f"bonusmalus:{x}" for x in ("policy_id", "period", "exposure")),
    ]
    assert_round_trip(api, portfolio, file_format)


def test_an_empty_portfolio_gives_its_headers(api, file_format):
    content = download(api, f"{api.define({'policy_id': 'id', 'claims': 'n'})}/export", format=file_format)
    if file_format == "xlsx":
        assert list(openpyxl.load_workbook(io.BytesIO(content)).active.values) == [("id", "n")]
    else:
        table = getattr(pl, f"read_{file_format}")(io.BytesIO(content))
        assert (table.columns, table.height) == (["id", "n"], 0)
