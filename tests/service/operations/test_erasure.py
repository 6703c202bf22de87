"""After an erasure, and after expiry, what should be gone is gone from every table and file."""

import gzip
import os
import time
import uuid

import polars as pl
import pytest
import sqlalchemy as sa
import xlsxwriter

from service.ingest.options import Limits
from service.ingest.preview import searching
from service.store import schema
from service.store.tables import jobs
from service.usecases import portfolios
from service.usecases.access.keys import COMMAND_LINE
from service.usecases.history import erasure, staging
from service.usecases.history.editing import Target
from tests.databases import new_database
from tests.service import examples, harness
from tests.service.harness import ok, refused, until
from tests.service.life.book import motor, offered
from tests.service.operations.tools import (
    everything,
    faults_logged,
    frozen,
    name_of,
    queue_a_job,
    reaches,
    service_on,
    spare,
    stored_files,
    writing_during,
)

POLICY, CLAIM = "ZX-4471-ERASE", "CL-9902-ERASE"


@pytest.fixture(scope="module")
def server(request, backend, tmp_path_factory):
    """A server of this file's own, since searching all that the shared one holds takes minutes."""
    folder = tmp_path_factory.mktemp("erasure")
    process = harness.serve(folder, new_database(request, backend, folder))
    yield process
    process.kill()
    assert faults_logged(folder) == []


@pytest.fixture(scope="module")
def api(server):
    with server.api() as client:
        yield client


def _traces(server, text):
    """The tables and files that hold the text. On SQLite, the database's own bytes count too."""
    with service_on(server.database_url) as service, service.database.read() as connection:
        tables = schema.metadata.tables
        found = {name for name in tables if text in str(connection.execute(sa.select(tables[name])).all())}
    for file in stored_files(server.folder):
        content = (
            pl.read_parquet(file).write_csv().encode() if file.suffix == ".parquet" else file.read_bytes()
        )
        found |= {file.name} if text.encode() in content else set()
    databases = (file for file in server.folder.glob("test.db*") if file.is_file())
    return found | {file.name for file in databases if text.encode() in file.read_bytes()}


def test_an_erasure_leaves_no_trace_and_takes_nothing_else(server, api):
    claim_columns = {"policy_id": "policy", "claim_id": "claim", "date": "date"}
    portfolio = api.define(examples.COLUMNS, examples.FACTORS, claim_columns=claim_columns)
    policy = f"{portfolio}/policies/{POLICY}"
    rows = f"{examples.HISTORY}{POLICY},2023,0,1,business\n"
    api.upload(portfolio, f"{rows}{POLICY},2022,-1,1,private\n", on_error="skip")
    doubled = api.ended(api.post(f"{portfolio}/imports", content=f"{rows}{POLICY},2023,1,1,private\n"))
    assert doubled["status"] == "failed"
    stray = f"policy,claim,date\n{POLICY},{CLAIM}-2,2011-03-01\nB,K1,2023-03-01\n"
    api.succeeded(api.post(f"{portfolio}/claim-imports", content=stray))
    ok(api.put(f"{policy}/claims/{CLAIM}", json={"date": "2023-05-01", "accident_id": "AC-17-ERASE"}))
    billed = examples.period(1, usage="business") | {"billed_level": "L7-ERASE"}
    ok(api.put(policy, json={"periods": [billed | {"period": 2023}]}))
    ok(api.post(f"{policy}/changes", json={"from": 2023, "factors": {"usage": "private"}}))
    ok(api.post(f"{portfolio}/models", json=examples.PARAMETERS))
    own, kept = (ok(api.post(f"{portfolio}/quotes", json={"policy_id": each})) for each in (POLICY, "A"))
    with_it, recorded, without_it = (
        api.succeeded(api.post(f"{portfolio}/renewals", json=options))
        for options in ({"period": 2024}, {"period": 2024, "record": True}, {"period": 2021})
    )
    ok(api.post(f"{portfolio}/models", json=examples.PARAMETERS | {"a": 2}))
    impact = api.succeeded(api.post(f"{portfolio}/models/2/impact", json={"period": 2024}))
    assert POLICY in str(impact["result"])
    api.succeeded(api.post(f"{portfolio}/scales/french/analyses", json={"period": 2024}))
    spare(server)
    assert {"periods", "claims", "quotes", "audit", "jobs"} < _traces(server, "-ERASE")

    key = {"Idempotency-Key": str(uuid.uuid4())}
    answer = ok(api.post(f"{policy}/erasure", headers=key))
    assert answer["erased"] == {"periods": 1, "claims": 2, "quotes": 2, "files": 4}
    assert ok(api.post(f"{policy}/erasure", headers=key)) == answer
    assert _traces(server, "-ERASE") == set()
    assert everything(api, "/v1/audit", portfolio=name_of(portfolio))[0]["id"] == answer["audit_id"]

    refused(api.get(policy), 404)
    refused(api.get(f"/v1/quotes/{own['id']}"), 404)
    refused(api.get(f"/v1/jobs/{with_it['id']}/result"), 410, "result_expired")
    assert ok(api.get(f"/v1/quotes/{kept['id']}")) == kept
    for job, ids in ((recorded, ["A", "B", "C"]), (without_it, ["D"])):
        assert pl.read_csv(api.get(f"/v1/jobs/{job['id']}/result").content)["policy_id"].to_list() == ids


def test_an_erasure_takes_the_ids_of_claims_from_the_sentences_of_imports(server, api):
    claim_columns = {"policy_id": "policy", "claim_id": "claim", "date": "date"}
    portfolio = api.define(examples.COLUMNS, examples.FACTORS, claim_columns=claim_columns)
    api.upload(portfolio, examples.HISTORY)
    twice = "policy,claim,date\nA,K1-QUOTED,2023-03-01\nA,K1-QUOTED,2023-04-01\n"
    assert "K1-QUOTED" in api.ended(api.post(f"{portfolio}/claim-imports", content=twice))["error"]["detail"]
    ok(api.put(live := f"{portfolio}/policies/A/claims/K2-QUOTED", json={"date": "2023-05-01"}))
    without = {"content": "policy,claim,date\nA,K3,2023-03-01\n", "params": {"mode": "replace"}}
    warned = api.succeeded(api.post(f"{portfolio}/claim-imports", **without))
    assert "K2-QUOTED" in str(warned["result"]["warnings"])
    api.delete(live)
    ok(api.post(f"{portfolio}/policies/A/erasure"))
    assert _traces(server, "-QUOTED") == set()


def test_an_erasure_searches_result_files_while_others_write(server, api, monkeypatch):
    api.renew(path := examples.small_portfolio(api), period=2024)
    period = f"{path}/policies/B/periods/2023"
    written = writing_during(monkeypatch, pl, "scan_parquet", lambda: api.put(period, json=examples.period()))
    monkeypatch.chdir(server.folder)  # where its files are
    with service_on(server.database_url) as service:
        assert erasure.erase(Target(service, COMMAND_LINE, name_of(path), "A")).erased["files"] == 1
    assert len(written) == 1


@pytest.mark.parametrize(
    ("sentence", "found"),
    [("Policy 'A' has claim 'C1'.", True), ("""It's "O'Neil" again.""", True), ("'C10' and C1", False)],
)
def test_an_erasure_finds_each_quoted_id_and_no_other(sentence, found):
    assert erasure._quotes_any(sentence, {repr("C1"), repr("O'Neil")}) == found


def test_an_erasure_discards_only_the_waiting_uploads_that_hold_the_policy(tmp_path):
    with service_on(f"sqlite:///{tmp_path}/test.db") as service:
        queue_a_job(service, "motor")
        waiting = []
        for content in ("id,claims\nP17,0\n", "id,claims\nP170,0\n"):
            (file := tmp_path / "upload").write_text(content)
            waiting.append(staging.stage(service, COMMAND_LINE, file))
        erasure.erase(Target(service, COMMAND_LINE, "motor", "P17"))
        assert [staging.is_staged(service, COMMAND_LINE, each) for each in waiting] == [False, True]


@pytest.mark.parametrize(
    ("policy_id", "held"), [("P17", True), ("0042", True), ("P1", False), ("P.7", False)]
)
def test_a_waiting_file_is_searched_in_every_sheet_and_however_it_is_packed(tmp_path, policy_id, held):
    rows = pl.DataFrame({"id": ["p17", "x"], "number": [42, 7]})
    with xlsxwriter.Workbook(tmp_path / "book") as book:
        pl.DataFrame({"other": range(100, 120), "more": 0}).write_excel(book)
        book.add_worksheet()
        rows.write_excel(book)
    rows.write_parquet(tmp_path / "parquet")
    (tmp_path / "packed").write_bytes(gzip.compress(rows.write_csv().encode("utf-16")))
    for name in ("book", "parquet", "packed"):
        assert searching.holds(tmp_path / name, policy_id, Limits(), tmp_path / "work") == held, name


def test_a_job_under_way_starts_again_without_the_policy(server, api):
    portfolio = examples.small_portfolio(api)
    with frozen(spare(server)):
        sent = api.post(f"{portfolio}/renewals", json={"period": 2024, "record": True})
        reaches(api, ok(sent), "running")
        ok(api.post(f"{portfolio}/policies/B/erasure"))
        assert api.succeeded(sent)["attempts"] == 1
    assert sorted(quote["policy_id"] for quote in everything(api, f"{portfolio}/quotes")) == ["A", "C"]


def test_an_erasure_is_refused_while_an_upload_may_bring_the_policy_back(server, api):
    portfolio = examples.small_portfolio(api)
    with frozen(spare(server)):
        sent = api.post(f"{portfolio}/imports", content=examples.HISTORY)
        assert ok(sent)["id"] in refused(api.post(f"{portfolio}/policies/B/erasure"), 409, "portfolio_busy")
    api.succeeded(sent)


def test_no_worker_can_claim_a_job_while_an_erasure_is_uncommitted(postgres):
    with service_on(postgres.new_database()) as service:
        queue_a_job(service, "motor")
        with service.database.write() as erasing, service.database.write() as worker:
            jobs.restart_open(erasing, portfolios.held(erasing, "motor", alone=True))
            assert jobs.claim(worker, [], 60, take_over=True) is None
        with service.database.write() as worker:
            assert jobs.claim(worker, [], 60, take_over=True).attempts == 1


def test_files_expire_and_recorded_quotes_do_not(launch, tmp_path):
    store = tmp_path / "odd [name]*"
    left, uploading, foreign = (store / name for name in (str(uuid.uuid4()), str(uuid.uuid4()), "notes"))
    for folder in (left, uploading, foreign):
        folder.mkdir(parents=True)
        (folder / "upload").write_text("policy\n")
    for path in (left, left / "upload", foreign, foreign / "upload"):
        os.utime(path, (time.time() - 7200,) * 2)
    api = launch(files_url=store, retention_hours=1 / 3600).api()
    portfolio = examples.small_portfolio(api)
    filed, recorded = (
        api.succeeded(api.post(f"{portfolio}/renewals", json={"period": 2024, "record": record}))
        for record in (False, True)
    )
    until(lambda: set(store.iterdir()) == {uploading, foreign}, 20, "the sweep")
    refused(api.get(f"/v1/jobs/{filed['id']}/result"), 410, "result_expired")
    ok(api.delete(f"{portfolio}/history"))
    table = pl.read_csv(api.get(f"/v1/jobs/{recorded['id']}/result").content)
    assert table.height == 3
    for quote_id, coefficient in table.select("quote_id", "coefficient").rows():
        again = ok(api.get(f"/v1/quotes/{quote_id}/recomputation"))
        assert (again["matches"], again["quote"]["coefficient"]) == (True, coefficient)


@pytest.mark.parametrize("whole_portfolio", [False, True], ids=["a policy", "its portfolio"])
def test_nothing_is_left_of_a_year_from_an_offer_to_a_refund(server, api, whole_portfolio):
    portfolio, name = motor(api, observed_until="2024-02-29"), "ZX-0815-YEAR"
    policy, march = f"{portfolio}/policies/{name}", {"from": "2025-03-01", "to": "2025-03-31"}
    first = ok(api.post(f"{portfolio}/quotes", json={"factors": {"car": "family"}, "period": "2024-03-01"}))[
        "id"
    ]
    override = {"decision": "override", "coefficient": 0.8, "reason": "The director's niece-YEAR"}
    ok(api.post(f"/v1/quotes/{first}/decision", json=override))
    ok(api.post(f"/v1/quotes/{first}/acceptance", json={"policy_id": name}))
    ok(api.put(f"{policy}/claims/C1-YEAR", json={"date": "2024-06-01"}))
    ok(api.patch(portfolio, json={"observed_until": "2025-02-28"}))
    renewal, quotes = offered(api, portfolio)
    api.succeeded(api.post(f"{renewal}/acceptance?wait=60", json={"except": [name]}))
    ok(api.delete(f"{policy}/claims/C1-YEAR"))
    assert api.succeeded(api.post(f"{portfolio}/rechecks?wait=60", json=march))["result"]["stale"] == 1
    ok(api.post(f"{quotes[name]}/acceptance", json={"allow_stale": True}))
    asked = {
        "json": {"from": "2024-03-01", "reason": "No claim-YEAR"},
        "headers": {"Idempotency-Key": policy},
    }
    last = ok(api.post(f"{policy}/corrections", **asked))["terms"][-1]["quote_id"]
    spare(server)
    new = {"decisions", "acceptances", "corrections", "events", "stale_quotes", "jobs", "audit"}
    assert new < _traces(server, "-YEAR")
    ok(api.delete(f"{portfolio}?erase_quotes=true") if whole_portfolio else api.post(f"{policy}/erasure"))
    assert [_traces(server, text) for text in ("-YEAR", first, name_of(quotes[name]), last)] == [set()] * 4
