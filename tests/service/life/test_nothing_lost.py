"""No write loses a stored value in silence: patches, files with few columns, old files and repeats."""

import datetime as dt
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import polars as pl
import pytest

from service.ingest.rows.periods import read_periods
from service.settings import Settings
from service.store.migrate import migrate
from service.usecases import portfolios
from service.usecases.context import Caller, open_service
from service.usecases.history import imports, period_files
from tests.service.harness import ok, refused
from tests.service.ingest.client import counts, held, periods, stored, stored_claims, warned
from tests.service.life.book import (
    CLAIM_FREE,
    COLUMNS,
    MODEL,
    ONE_CLAIM,
    codes,
    coefficient,
    column,
    motor,
    new_business,
    term,
)

COUNTED_CLAIMS = {role: name for role, name in COLUMNS.items() if role != "claims"}
CLAIM_COLUMNS = {"policy_id": "id", "claim_id": "claim", "date": "date"}
HEADER = "id,start,end,claims,car,premium\n"


def year(policy_id, premium=500, start="2024-03-01", end="2025-02-28"):
    return f"{policy_id},{start},{end},0,family,{premium}\n"


def changes(report):
    return [(x["change"], x["policy_id"], x["period"], x["field"], x["before"]) for x in report["changes"]]


def now():
    return dt.datetime.now(dt.UTC).isoformat()


@pytest.fixture
def blameless(api):
    """A policy with one claim that is not its fault, under a model that passes over such claims."""
    portfolio = motor(api, COUNTED_CLAIMS, claim_columns=CLAIM_COLUMNS)
    ok(api.post(f"{portfolio}/models?activate=true", json=MODEL | {"counted": {"minimum_fault": 0.5}}))
    policy = new_business(api, portfolio)
    ok(api.put(f"{policy}/claims/C1", json={"date": "2024-06-01", "fault_share": 0, "type": "glass"}))
    return portfolio, policy


def test_a_claims_file_changes_only_its_columns_and_lists_what_its_empty_cells_clear(api, blameless):
    portfolio, policy = blameless
    for mode in ("merge", "replace"):
        assert changes(stored_claims(api, portfolio, "id,claim,date\nA,C1,2024-06-01\n", mode=mode)) == []
    assert coefficient(api, policy) == CLAIM_FREE
    ok(api.patch(portfolio, json={"claim_columns": {"fault_share": "fault"}}))
    report = stored_claims(api, portfolio, "id,claim,date,fault\nA,C1,2024-06-01,\n")
    assert changes(report) == [("cleared", "A", "2024-06-01", "fault_share", 0)]
    assert (report["cleared"], "fields_cleared" in warned(report)) == (1, True)
    assert ok(api.get(f"{policy}/claims/C1"))["type"] == "glass"


def test_a_claims_file_keeps_a_date_or_a_period_that_it_has_no_column_for(api):
    by_period = {"policy_id": "id", "claim_id": "claim", "period": "year"}
    portfolio = api.define({"policy_id": "id", "period": "year"}, claim_columns=by_period)
    claim = f"{portfolio}/policies/A/claims/C1"
    ok(api.put(claim, json={"date": "2024-02-10", "period": 2023}))
    stored_claims(api, portfolio, "id,claim,year\nA,C1,2023\n")
    assert ok(api.get(claim))["date"] == "2024-02-10"
    ok(api.patch(portfolio, json={"claim_columns": {"period": None, "date": "date"}}))
    stored_claims(api, portfolio, "id,claim,date\nA,C1,2024-02-11\n")
    assert [ok(api.get(claim))[name] for name in ("date", "period")] == ["2024-02-11", 2023]


def test_a_claims_patch_keeps_the_other_fields_and_a_put_names_those_that_it_clears(api, blameless):
    _, policy = blameless
    patched = ok(api.patch(f"{policy}/claims/C1", json={"cost": 900, "type": None}))
    assert [patched[name] for name in ("cost", "fault_share", "type", "warnings")] == [900, 0, None, []]
    assert coefficient(api, policy) == CLAIM_FREE
    (warning,) = ok(api.put(f"{policy}/claims/C1", json={"date": "2024-06-01", "cost": 950}))["warnings"]
    assert (warning["code"], "for `fault_share`, which" in warning["message"]) == ("fields_cleared", True)
    assert coefficient(api, policy) == ONE_CLAIM
    refused(api.patch(f"{policy}/claims/C2", json={"cost": 1}), 404, "unknown_claim")
    refused(api.patch(f"{policy}/claims/C1", json={"date": None, "period": None}), 422, "invalid_request")
    refused(api.patch(f"{policy}/claims/C1", json={"reported": "2024-05-01"}), 422, "reported_before_date")
    refused(api.patch(f"{policy}/claims/C1", json={}, headers={"If-Match": '"old"'}), 412, "stale_etag")


def test_a_periods_patch_keeps_the_other_fields_and_a_put_names_those_that_it_clears(api):
    portfolio = motor(api)
    policy = new_business(api, portfolio, claims=1, billed_coefficient=0.9)
    period = f"{policy}/periods/2024-03-01"
    ok(api.put(f"{policy}/claims/C1", json={"date": "2024-12-01"}))
    answer = api.patch(period, json={"factors": {"car": "van"}})
    assert answer.headers["ETag"] == api.get(policy).headers["ETag"]
    wanted = {"claims": 2, "base_premium": 500, "billed_coefficient": 0.9, "factors": {"car": "van"}}
    assert ok(answer).items() >= (wanted | {"exposure": 1, "warnings": []}).items()
    # The days and the claim that it loses go with its new end.
    shorter = ok(api.patch(period, json={"end": "2024-08-31"}))
    assert (shorter["exposure"], shorter["claims"]) == (184 / 365, 1)
    put = ok(api.put(period, json=term("2024-08-31", 1, base_premium=None, billed_coefficient=None)))
    assert codes(put) == ["fields_cleared"]
    assert "`base_premium`, `billed_coefficient`," in put["warnings"][0]["message"]
    refused(api.patch(f"{policy}/periods/2020-01-01", json={}), 404, "unknown_period")
    refused(api.patch(period, json={"claims": None}), 422, "invalid_claims")


def test_a_portfolios_patch_merges_into_its_definition(api):
    portfolio = motor(api)
    before = ok(api.patch(portfolio, json={}))
    later = {"observed_until": "2025-03-01"}
    assert ok(api.patch(portfolio, json=later)) == before | later
    patched = ok(api.patch(portfolio, json={"columns": {"term_end": "until"}, "observed_until": None}))
    assert (patched["columns"], patched["observed_until"]) == (COLUMNS | {"term_end": "until"}, None)
    assert "policy_key" in refused(api.patch(portfolio, json={"columns": {"policy_key": "x"}}), 422)
    refused(api.patch(portfolio, json={"factors": {"car": None}}), 409, "incompatible_definition")
    refused(api.patch(f"{portfolio}-not", json={}), 404, "unknown_portfolio")


@pytest.mark.parametrize("mode", ["merge", "restate", "replace"])
def test_a_periods_file_keeps_an_exposure_that_it_has_no_column_for_and_lists_what_goes(api, mode):
    portfolio = motor(api)
    new_business(api, portfolio, exposure=0.5)
    ok(api.put(f"{portfolio}/policies/A/periods/2025-03-01", json=term("2026-02-28")))
    new_business(api, portfolio, "Z")
    report = stored(api, portfolio, HEADER + year("A", premium=""), mode=mode)
    gone = {
        "merge": [],
        "restate": [("A", "2025-03-01")],
        "replace": [("A", "2025-03-01"), ("Z", "2024-03-01")],
    }
    assert changes(report) == [
        ("cleared", "A", "2024-03-01", "base_premium", 500),
        *(("removed", *period, "period", None) for period in gone[mode]),
    ]
    assert ("periods_removed" in warned(report), report["periods_removed"]) == (
        mode != "merge",
        len(gone[mode]),
    )
    assert periods(api, portfolio, "A")[0]["exposure"] == 0.5
    report = stored(api, portfolio, HEADER + year("A", end="2024-03-31"), mode=mode)
    assert changes(report) == [("cleared", "A", "2024-03-01", "exposure", 0.5)]


@pytest.mark.parametrize("mode", ["merge", "replace"])
def test_a_file_passes_over_the_policies_that_were_written_live_after_it_was_extracted(api, mode):
    portfolio = motor(api, COUNTED_CLAIMS, claim_columns=CLAIM_COLUMNS)
    policy, _ = (new_business(api, portfolio, policy_id) for policy_id in "AB")
    ok(api.put(f"{policy}/claims/C1", json={"date": "2024-06-01"}))
    options = {"mode": mode, "extracted_at": now()}
    ok(api.put(f"{policy}/claims/C2", json={"date": "2024-07-01", "waived": True}))
    assert api.delete(f"{policy}/claims/C1").status_code == 204
    before = ok(api.get(policy))
    rows = "id,claim,date\nA,C1,2024-06-01\nB,C2,2024-07-01\nB,C3,2024-08-01\n"
    reports = [stored_claims(api, portfolio, rows, **options)]
    reports.append(stored(api, portfolio, HEADER + year("A", 1) + year("B", 2), **options))
    assert [(each["newer_than_file"], each["rows"]) for each in reports] == [(["A"], 1)] * 2
    assert (ok(api.get(policy)), coefficient(api, policy)) == (before, CLAIM_FREE)
    assert (periods(api, portfolio, "B")[0]["base_premium"], counts(api, portfolio, "B")) == (2, [1])
    for when in ("2025-03-01", "2999-03-01T00:00:00Z"):
        refused(api.post(f"{portfolio}/imports?extracted_at={when}", content=HEADER), 422, "invalid_request")
    ok(api.post(f"{policy}/erasure"))
    jobs = ok(api.get("/v1/jobs", params={"portfolio": portfolio.split("/")[-1]}))["items"]
    assert [job["result"]["newer_than_file"] for job in jobs] == [[], []]


def test_a_change_that_altered_nothing_still_stops_an_earlier_one_also_after_the_cover_is_sent_again(api):
    portfolio = motor(api)
    policy = new_business(api, portfolio)
    ok(api.post(f"{policy}/changes", json={"from": "2024-10-01", "factors": {"car": "family"}}))
    ok(api.put(policy, json=ok(api.get(policy))))
    rows = year("A", end="2024-09-30") + year("A", start="2024-10-01")
    for mode in ("merge", "restate", "replace"):
        stored(api, portfolio, HEADER + rows, mode=mode)
    earlier = {"from": "2024-06-01", "factors": {"car": "sport"}, "base_premium": 700}
    changed = ok(api.post(f"{policy}/changes", json=earlier))
    assert [each["car"] for each in column(changed, "factors")] == ["family", "sport", "family"]
    assert column(changed, "base_premium") == [500, 700, 700]
    assert coefficient(api, policy) == 0.9256161


def test_a_change_or_a_cancellation_that_comes_again_with_its_key_undoes_nothing(api):
    portfolio = motor(api)
    policy = new_business(api, portfolio)
    first = {"Idempotency-Key": f"{portfolio} change", "If-Match": api.get(policy).headers["ETag"]}
    sport, van = ({"from": "2024-06-01", "factors": {"car": car}} for car in ("sport", "van"))
    ok(api.post(f"{policy}/changes", json=sport, headers=first))
    ok(api.post(f"{policy}/changes", json=van))
    again = ok(api.post(f"{policy}/changes", json=sport, headers=first))
    assert column(again, "factors") == [{"car": "family"}, {"car": "van"}]
    refused(api.post(f"{policy}/changes", json=van, headers=first), 422, "idempotency_key_reused")
    cancellation = {"json": {"from": "2024-09-01"}, "headers": {"Idempotency-Key": f"{portfolio} end"}}
    ok(api.post(f"{policy}/cancellation", **cancellation))
    ok(api.put(policy, json={"periods": again["periods"]}))
    assert ok(api.post(f"{policy}/cancellation", **cancellation))["periods"] == again["periods"]


def test_an_amount_follows_its_live_claims_and_no_resent_period_loses_them(api):
    roles = {"policy_id": "id", "period": "year", "exposure": "payroll", "amount": "loss"}
    portfolio = api.define(roles, exposure_kind="volume")
    model = {"variance": "constant", "sigma2": 0.5, "dispersion": 2000, "target": "amount"}
    ok(api.post(f"{portfolio}/models", json=model | {"beta": {"intercept": -3.9120230054}}))
    policy, sent = f"{portfolio}/policies/A", {"exposure": 100_000, "amount": 500}
    ok(api.put(f"{policy}/periods/2019", json=sent))
    ok(api.put(f"{policy}/claims/C1", json={"period": 2019, "cost": 3000}))
    assert coefficient(api, policy) == 1.25
    before = held(api, portfolio)
    assert codes(ok(api.put(f"{policy}/periods/2019", json=sent))) == ["amount_below_claims"]
    assert "amount_below_claims" in warned(
        stored(api, portfolio, "id,year,payroll,loss\nA,2019,100000,500\n")
    )
    assert held(api, portfolio) == before
    assert api.delete(f"{policy}/claims/C1").status_code == 204
    assert coefficient(api, policy) == 0.75


def test_a_file_that_changes_the_tariff_under_a_model_says_by_how_much(api):
    portfolio = api.define({"policy_id": "id", "period": "year", "claims": "n", "prior_frequency": "tariff"})
    rows = "id,year,n,tariff\nA,2023,0,{}\nB,2023,0,{}\nC,2023,0,0.1\n"
    stored(api, portfolio, rows.format(0.3, 0.3))
    assert warned(stored(api, portfolio, rows.format(0.1, 0.2))) == {}  # no model reads it yet
    ok(api.post(f"{portfolio}/models", json={"variance": "constant", "sigma2": 1.0}))
    assert warned(stored(api, portfolio, rows.format(0.1, 0.2), mode="replace")) == {}
    (warning,) = stored(api, portfolio, rows.format(0.11, 0.26))["warnings"]
    assert (warning["code"], "2 period(s), by +20.0%" in warning["message"]) == ("tariff_replaced", True)


@pytest.mark.parametrize("dry_run", [False, True])
def test_a_replacement_in_many_batches_finds_every_period_that_it_removes(
    database_url, tmp_path, monkeypatch, dry_run
):
    monkeypatch.setattr("service.store.tables.periods._ROWS_AT_ONCE", 3)
    with closing(open_service(Settings(database_url=database_url))) as service:
        migrate(service.database)
        request = portfolios.PortfolioRequest(columns={"policy_id": "id", "period": "year", "claims": "n"})
        portfolios.define(service, Caller("someone", "admin"), "book", request)
        portfolio, limits = portfolios.get(service, "book"), imports.limits(service.settings)

        def replace_with(ids, dry_run):
            (path := tmp_path / "rows.csv").write_text(
                "id,year,n\n" + "".join(f"{x},2023,0\n{x},2024,1\n" for x in ids)
            )
            options = imports.ImportOptions(mode="replace", dry_run=dry_run)
            checked = read_periods(path, portfolio.definition, options, limits, levels={}, workdir=tmp_path)
            pieces = [
                SimpleNamespace(load=rows.clone) for rows in pl.concat(checked.batches()).iter_slices(4)
            ]
            with service.database.write() as connection:
                return period_files.apply(
                    connection, portfolio, replace(checked, pieces=pieces), options, lambda *_: None
                )

        replace_with("BCDEFGHIJKLMN", False)
        outcome = replace_with("ABFGHJ", dry_run)
        gone = [each.policy_id for each in outcome.losses.changes if each.field == "period"]
        assert (gone, outcome.figures["replaced"], outcome.losses.totals["removed"]) == (
            sorted("CDEIKLMN" * 2),
            26,
            8,
        )
        assert portfolios.read(service, "book").history.rows == (26 if dry_run else 12)
