"""A portfolio's kept totals equal a recount of what is stored, after every kind of write."""

import math
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest

from service.store import totals
from service.store.database import query_of
from service.usecases import portfolios, upkeep
from tests.service.harness import ok
from tests.service.operations.tools import everything, name_of, service_on

COLUMNS = {name: name for name in ("policy_id", "period", "exposure")}
CLAIM_COLUMNS = {name: name for name in ("policy_id", "claim_id", "period")}
# Enough rows for the later files to be small beside them.
PERIODS = "policy_id,period,exposure,claims\n" + "".join(
    f"P{n},{year},0.{n + 1},{int(year == 2021)}\n" for n in range(30) for year in (2021, 2022)
)
CLAIMS = "policy_id,claim_id,period\n" + "".join(f"P{n},K{n},2021\n" for n in range(30))


def _exported(api, portfolio):
    rows = pl.read_parquet(api.get(f"{portfolio}/export", params={"format": "parquet"}).content)
    if "claims" in rows.columns:
        return rows
    listed = Counter((each["policy_id"], each["period"]) for each in everything(api, f"{portfolio}/claims"))
    return rows.with_columns(
        claims=pl.Series([listed[x] for x in rows["policy_id", "period"].rows()], dtype=int)
    )


def _assert_recounted(api, portfolio):
    rows = _exported(api, portfolio)
    assert ok(api.get(portfolio))["history"] == {
        "rows": rows.height,
        "policies": rows["policy_id"].n_unique(),
        "claims": rows["claims"].sum(),
        "exposure": math.fsum(rows["exposure"]),
        "first_period": rows["period"].min(),
        "last_period": rows["period"].max(),
    }


def _assert_reported(api, portfolio, report):
    """A file's report tells of the whole portfolio's stray claims and counts, not only of its own."""
    claims, periods = everything(api, f"{portfolio}/claims"), _exported(api, portfolio)
    strays = [each["claim_id"] for each in everything(api, f"{portfolio}/claims", matched=False)]
    assert (report["unmatched"], [x["claim_id"] for x in report["unmatched_claims"]]) == (len(strays), strays)
    differing = [
        {"policy_id": name, "period": period, "claims": count, "listed_claims": listed}
        for name, period, count in periods.select("policy_id", "period", "claims").sort(pl.all()).rows()
        if count != (listed := sum((x["policy_id"], x["period"]) == (name, period) for x in claims))
    ]
    assert (report["disagreeing"], report["disagreements"]) == (len(differing), differing)


@pytest.mark.parametrize("counts", [{}, {"claims": "claims"}])
def test_totals_follow_every_kind_of_write(api, counts):
    portfolio, head = api.define(COLUMNS | counts, claim_columns=CLAIM_COLUMNS), PERIODS.split("P", 1)[0]
    one = {"exposure": 0.3} | dict.fromkeys(counts, 2)

    def call(method, path, **body):
        api.request(method, f"{portfolio}/{path}", json=body or None).raise_for_status()
        _assert_recounted(api, portfolio)

    def periods(text, **options):
        api.upload(portfolio, text, **options)
        _assert_recounted(api, portfolio)

    def claims(text, **options):
        report = api.succeeded(api.post(f"{portfolio}/claim-imports", content=text, params=options))["result"]
        _assert_recounted(api, portfolio)
        _assert_reported(api, portfolio, report)

    periods(PERIODS)
    claims(CLAIMS)
    call("PUT", "policies/P1/periods/2030", **one)
    call("PATCH", "policies/P1/periods/2022", exposure=0.7)
    call("DELETE", "policies/P1/periods/2030")
    call("PUT", "policies/P2/claims/L1", period=2022)
    call("DELETE", "policies/P3/periods/2021")  # which leaves its claim unmatched
    call("PUT", "policies/N", periods=[one | {"period": 1999}], claims=[{"claim_id": "L2", "period": 1999}])
    claims("policy_id,claim_id,period\nP5,K4,2022\nZ,K99,2022\n")  # K4 moves, and Z is unknown
    call("DELETE", "policies/P2/claims/L1")
    call("DELETE", "policies/N")
    call("POST", "policies/P3/erasure")
    periods(f"{head}Z,2022,1,0\nP6,2022,0.01,3\n")
    periods(f"{head}P7,2020,1,0\n", mode="restate")
    periods(f"{head}P8,1990,1,0\n", dry_run=True)
    claims("policy_id,claim_id,period\nP9,K98,2022\n")
    claims("policy_id,claim_id,period\nP9,K97,2021\n", mode="replace")
    periods(f"{head}P9,2021,0.5,0\n", mode="replace")
    call("DELETE", "history")


def test_writers_side_by_side_lose_no_part_and_an_upgrade_counts_anew(server, api):
    portfolio = api.define(COLUMNS | {"claims": "claims"}, exposure_kind="volume")

    def write(number):
        path = f"{portfolio}/policies/P{number % 7}/periods/{2000 + number % 3}"
        for exposure in (1e15, 0.1 * number):  # a slip, once mended, leaves no rounding behind
            ok(api.put(path, json={"exposure": exposure + 0.1, "claims": number % 2}))

    with ThreadPoolExecutor(6) as threads:
        list(threads.map(write, range(30)))
    _assert_recounted(api, portfolio)
    with service_on(server.database_url) as service:
        with service.database.write() as connection:
            found = portfolios.find(query_of(connection), name_of(portfolio))
            connection.exec_driver_sql(f"DELETE FROM totals WHERE portfolio_id = {found.id}")
            assert totals.total(query_of(connection), found, "rows") == 0
        upkeep.migrate(service)
    _assert_recounted(api, portfolio)


def test_an_open_period_counts_for_its_terms_so_far_until_it_is_closed(api):
    portfolio = api.define(
        {x: x for x in ("policy_id", "start", "end", "claims")}, observed_until="2023-06-30"
    )

    def history():
        found = ok(api.get(portfolio))["history"]
        return [found[name] for name in ("rows", "claims", "exposure", "first_period", "last_period")]

    for name, start in (("A", "2021-01-01"), ("B", "2021-01-01"), ("C", "2023-01-01")):
        ok(api.put(f"{portfolio}/policies/{name}/periods/{start}", json={"end": "9999-12-31", "claims": 1}))
    assert history() == [3, 3, pytest.approx(7, rel=0.002), "2021-01-01", "2023-01-01"]
    ok(api.put(f"{portfolio}/policies/B/periods/2021-01-01", json={"end": "2021-12-31", "claims": 0}))
    api.delete(f"{portfolio}/policies/C").raise_for_status()
    assert history() == [2, 1, pytest.approx(4, rel=0.002), "2021-01-01", "2021-01-01"]
