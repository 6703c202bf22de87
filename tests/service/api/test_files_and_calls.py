"""A row of a file and the same row sent as a PUT leave the same policy, or are both refused.

A file merges whole columns and a call one policy, so what is kept and what overlaps is written for each.
"""

import datetime as dt
import math
import os
from random import Random

import polars as pl
import pytest
from pytest import approx

from tests.service.harness import ok
from tests.service.life.book import column, motor

LIVES = 6 * int(os.environ.get("BONUSMALUS_TEST_LIVES", "10"))
DAY = dt.timedelta(days=1)
EDGES = [dt.date(*day) for day in [(2023, 3, 1), (2023, 9, 1), (2024, 3, 1), (2024, 9, 1), (2025, 3, 1)]]
OPTIONAL = ("term_end", "cancelled", "external", "billed_coefficient", "billed_level")
COLUMNS = {role: role for role in ("policy_id", "start", "end", *OPTIONAL)}
OF_CLAIM = {
    "cost": [100.0, 900.0],
    "fault_share": [0.0, 0.5],
    "reported": [dt.date(2025, 6, 1), dt.date(2025, 7, 1)],
    "accident_id": ["X", "Y"],
    "waived": [False, True],
}


def sometimes(random, *values):
    return random.choice(values) if random.random() < 0.35 else None


def period_row(random, start, end):
    term_ends = [day - DAY for day in EDGES if day > (end or start)]
    return {
        "start": start,
        "end": end,
        "claims": random.choice([0, 0, 1, 2]),
        "car": random.choice(["family", "van"]),
        "term_end": sometimes(random, *term_ends),
        "cancelled": sometimes(random, False, True),
        "external": sometimes(random, False, True),
        "billed_coefficient": sometimes(random, 0.8, 1.25),
        "billed_level": sometimes(random, "3", "4"),
    }


def any_period(random):
    first = random.randrange(len(EDGES) - 1)
    return period_row(random, EDGES[first], random.choice([None, *(day - DAY for day in EDGES[first + 1 :])]))


def stored_periods(random):
    edges = sorted(random.sample(EDGES, random.choice([2, 3, 4])))
    ends = [*(day - DAY for day in edges[1:-1]), None if random.random() < 0.2 else edges[-1] - DAY]
    return [period_row(random, start, end) for start, end in zip(edges, ends, strict=False)]


def any_claim(random):
    fields = {name: random.choice([None, *values]) for name, values in OF_CLAIM.items()}
    return {"date": random.choice(EDGES) + 9 * DAY} | fields


def as_json(row):
    """An empty cell is a field that is not sent."""
    return {name: str(x) if isinstance(x, dt.date) else x for name, x in row.items() if x is not None}


def put_period(api, policy, row):
    body = {"end": None} | as_json(row)
    body["factors"] = {"car": body.pop("car")}
    return api.put(f"{policy}/periods/{body.pop('start')}", json=body)


def as_file(rows):
    return pl.DataFrame(
        [{"policy_id": name} | row for name, row in rows], infer_schema_length=None
    ).write_csv()


def twins(api, random, counted):
    """Two portfolios with the same policies, of which some have a claim that came live."""
    rows = [(f"P{number}", row) for number in range(LIVES) for row in stored_periods(random)]
    claims = {f"P{number}": any_claim(random) for number in range(0, LIVES, 2)}
    roles = {role: role for role in ("policy_id", "claim_id", "date", *OF_CLAIM)}
    found = [
        motor(api, COLUMNS | {"claims": "claims"} if counted else COLUMNS, claim_columns=roles) for _ in "ab"
    ]
    for portfolio in found:
        api.upload(portfolio, as_file(rows))
        for name, claim in claims.items():
            assert api.put(f"{portfolio}/policies/{name}/claims/{name}", json=as_json(claim)).is_success
    return found


def assert_same(api, portfolios, rows):
    for name, row in rows:
        by_file, by_call = (ok(api.get(f"{portfolio}/policies/{name}")) for portfolio in portfolios)
        exposures = [[each.pop("exposure") for each in policy["periods"]] for policy in (by_file, by_call)]
        assert (by_file, exposures[0]) == (by_call, approx(exposures[1], rel=1e-12)), row


@pytest.mark.parametrize("counted", [True, False])
def test_a_period_is_merged_alike(api, counted):
    by_file, by_call = twins(api, random := Random(counted), counted)
    rows = [(f"P{n}", any_period(random) | ({} if counted else {"claims": None})) for n in range(LIVES)]
    report = api.upload(by_file, as_file(rows), on_error="skip")
    taken = sum(put_period(api, f"{by_call}/policies/{name}", row).is_success for name, row in rows)
    assert_same(api, (by_file, by_call), rows)
    assert LIVES / 5 < report["rows"] == taken < 4 * LIVES / 5


def test_a_claim_is_merged_alike(api):
    by_file, by_call = twins(api, random := Random(2), counted=False)
    rows = [(f"P{n}", any_claim(random)) for n in range(LIVES)]
    content = as_file((name, row | {"claim_id": name}) for name, row in rows)
    api.succeeded(api.post(f"{by_file}/claim-imports", content=content))
    for name, row in rows:
        assert api.put(f"{by_call}/policies/{name}/claims/{name}", json=as_json(row)).is_success
    assert_same(api, (by_file, by_call), rows)


def test_a_file_gives_the_cover_after_a_cancellation_a_bill_of_its_own(api):
    portfolio, old = motor(api, COLUMNS | {"claims": "claims"}), dict.fromkeys(OPTIONAL)
    old |= {"start": "2024-03-01", "end": "2024-08-31", "term_end": "2025-02-28", "claims": 0, "car": "van"}
    new = old | {"start": "2024-09-01", "end": "2025-08-31", "term_end": None, "billed_coefficient": 1.25}
    api.upload(portfolio, as_file([("A", old | {"cancelled": True, "billed_coefficient": 0.8}), ("A", new)]))
    assert column(ok(api.get(f"{portfolio}/policies/A")), "billed_coefficient") == [0.8, 1.25]


def test_an_open_period_may_be_sent_as_cancelled(api):
    row = {"start": "2024-03-01", "claims": 0, "car": "van", "cancelled": True}
    assert put_period(api, f"{motor(api)}/policies/A", row).json()["cancelled"]


@pytest.mark.parametrize(("stated", "yearly"), [(0.5, 1), (30, 0.5)])
def test_a_time_stated_for_an_open_period_rates_alike_or_is_warned_of(api, stated, yearly):
    portfolio = motor(api, COLUMNS | {"claims": "claims", "exposure": "exposure"})
    model = {"variance": "constant", "sigma2": 1.0, "beta": {"intercept": math.log(0.1)}}
    version = ok(api.post(f"{portfolio}/models", json=model), 201)["version"]
    row = {"start": "2020-01-01", "end": "2079-12-31", "claims": 1, "car": "van", "exposure": stated}
    api.upload(portfolio, as_file([("file", row | dict.fromkeys(OPTIONAL))]))
    warnings = put_period(api, f"{portfolio}/policies/call", row).json()["warnings"]
    assert [each["code"] for each in warnings] == ["open_exposure"]
    for policy, rate in ("file", 1), ("call", yearly):
        asked = {"policy_id": policy, "as_of": "2022-12-31", "model_version": version}
        quote = api.post(f"{portfolio}/quotes", json=asked).json()
        assert quote["coefficient"] == approx(2 / (1 + 0.3 * rate), rel=1e-3)
