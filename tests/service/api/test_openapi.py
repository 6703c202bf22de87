"""Generated requests get no 500, and no answer that departs from the OpenAPI document."""

import json
import os
import subprocess
import sys

import polars as pl
import pytest

from tests.core.losses.accidents import ONE_TYPE
from tests.service import examples, harness
from tests.service.harness import ok
from tests.service.life.book import offered
from tests.service.operations.tools import everything, faults_logged, job_now, name_of

KEY = "a-key-for-these-tests"
# For a deeper search, give the number of requests to draw for each route.
DEEPER = os.environ.get("BONUSMALUS_TEST_EXAMPLES")
CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_headers_conformance,response_schema_conformance"
)
# Its command, less the garbage collector's scans of the strategies that it builds.
SCHEMATHESIS = "import gc; gc.set_threshold(200_000); from schemathesis.cli import schemathesis as run; run()"
POLICY = "P000001"
SCALE = {"kind": "french"}


def _portfolio(api, table):
    """Like the one in the document's examples, so that requests reach the code that answers them."""
    columns = {name: name for name in ("policy_id", "period", "claims", "exposure", "group")}
    claims = {"policy_id": "policy", "date": "date"}
    portfolio = api.define(columns, {"usage": "categorical", "age": "numeric"}, claim_columns=claims)
    api.upload(portfolio, table)
    ok(api.put(f"{portfolio}/policies/{POLICY}/claims/C1", json={"date": "2024-02-01"}))
    ok(api.put(f"{portfolio}/scales/own", json=SCALE))
    return portfolio


def _toml(heading, values):
    return [heading, *(f'"path.{name}" = {json.dumps(value)}' for name, value in values.items())]


def _of_dated_books(api):
    """A book of one policy for each route whose example has dates, or that needs a state of its own."""
    columns, own = {"policy_id": "id", "start": "start", "end": "end", "base_premium": "premium"}, {}
    policy = "POST /v1/portfolios/{portfolio}/policies/{policy_id}"
    names = [f"{policy}/{action}" for action in ("changes", "cancellation", "reinstatement")]
    names += [f"POST /v1/{x}" for x in ("quotes/{quote_id}/decision", "quotes/{quote_id}/acceptance")]
    for name in (*names, "POST /v1/jobs/{job_id}/acceptance", "POST /v1/portfolios/{portfolio}/rechecks"):
        dated = api.define(columns, examples.FACTORS, observed_until="2025-02-28")
        term = {"end": "2025-02-28", "factors": {"usage": "private"}, "cancelled": "reinstatement" in name}
        ok(api.put(f"{dated}/policies/{POLICY}/periods/2024-03-01", json=term))
        ok(api.post(f"{dated}/models", json=examples.PARAMETERS))
        own[name] = {"portfolio": name_of(dated)}
        if "{quote_id}" in name:
            own[name]["quote_id"] = ok(api.post(f"{dated}/quotes", json={"policy_id": POLICY}))["id"]
        if "{job_id}" in name:
            own[name]["job_id"] = name_of(offered(api, dated)[0])
    return own


def _of_schedules(api):
    """A book with a switch of models for each route that undoes one. The first has activations 1 and 2."""
    own = {}
    for action in ("rollback", "cancellation"):
        dated = api.define({"policy_id": "id", "start": "start", "end": "end"}, examples.FACTORS)
        for _ in range(2):
            ok(api.post(f"{dated}/models", json=examples.PARAMETERS))
        ok(api.put(f"{dated}/active-model", json={"version": 2, "from": "2026-01-01"}))
        own[f"POST /v1/portfolios/{{portfolio}}/active-model/{action}"] = {"portfolio": name_of(dated)}
    return own


def _configuration(api, book, operations):
    schedules = _of_schedules(api)
    number = pl.col("policy_id").str.slice(1).cast(pl.Int64)
    table = book.head(2500).with_columns(
        policy_id="P" + number.cast(pl.String).str.zfill(6),
        group="G" + (number // 4).cast(pl.String),
        usage=pl.when(pl.col("vehicle") == "van").then(pl.lit("business")).otherwise(pl.lit("private")),
        age="driver_age",
    )
    portfolio = _portfolio(api, table)
    model = api.train(portfolio, groups=True, until=2023)
    known = {
        "portfolio": name_of(portfolio),
        "policy_id": POLICY,
        "period": 2024,
        "claim_id": "C1",
        "group": "G1",
        "scale": "own",
        "version": 1,
        "key_id": ok(api.post("/v1/keys", json={"name": "spare", "role": "quote"}))["id"],
        "quote_id": ok(api.post(f"{portfolio}/quotes", json={"policy_id": POLICY}))["id"],
        "job_id": api.succeeded(api.post(f"{portfolio}/renewals", json={}))["id"],
    }
    rejected = api.ended(api.post(f"{portfolio}/imports", content=table.with_columns(claims=-1).write_csv()))
    own = {"GET /v1/jobs/{job_id}/rejected": {"job_id": rejected["id"]}}
    review = api.succeeded(api.post(f"{portfolio}/reviews", json={"proposed": 1}))
    own["GET /v1/jobs/{job_id}/report"] = {"job_id": review["id"]}
    for name in operations:  # what changes a portfolio gets one of its own
        if "{portfolio}" in name and (
            name.startswith(("PUT", "DELETE")) or name.endswith(("erasure", "imports"))
        ):
            spare = _portfolio(api, table.head(5))
            ok(api.post(f"{spare}/models", json=model, params={"activate": False}))
            own[name] = {"portfolio": name_of(spare)}
    own |= _of_dated_books(api) | schedules
    ok(api.post(f"{(spare := _portfolio(api, table.head(5)))}/models", json=model | {"losses": ONE_TYPE}))
    own["GET /v1/portfolios/{portfolio}/policies/{policy_id}/losses"] = {"portfolio": name_of(spare)}
    own["PUT /v1/portfolios/{portfolio}"] = {"portfolio": "new"}
    lines = [*_toml("[parameters]", known), '"query.wait" = 0']
    lines += [] if DEEPER else ['"query.model_version" = 1']
    for name, values in own.items():
        lines += [
            "[[operations]]",
            f'include-name = "{name}"',
            *_toml("[operations.parameters]", known | values),
        ]
    return "\n".join(lines)


# PostgreSQL refuses more than SQLite does, such as a NUL or a large number. So each route runs there too.
@pytest.mark.parametrize("backend", ["postgresql", "sqlite"] if DEEPER else ["postgresql"], indirect=True)
def test_schemathesis_finds_nothing(launch, book, tmp_path):
    server = launch(admin_key=KEY)
    api = server.api(KEY)
    paths = ok(api.get("/openapi.json"))["paths"]
    operations = {f"{method.upper()} {path}" for path in paths for method in paths[path]}
    (tmp_path / "schemathesis.toml").write_text(_configuration(api, book, operations))
    ok(api.get("/healthz", headers={"X-Request-Id": "generated-from-here"}))

    command = [sys.executable, "-c", SCHEMATHESIS, "run", f"{server.address}/openapi.json"]
    command += ["--header", f"Authorization: Bearer {KEY}", "--checks", CHECKS, "--no-color", "--no-shrink"]
    command += ["--seed", "1", "--max-examples", DEEPER or "4", "--generation-database", "none"]
    command += ["--phases", "examples,coverage,fuzzing" if DEEPER else "examples,fuzzing"]
    command += ["--suppress-health-check", "all", "--request-timeout", "120"]
    variables = os.environ | {"NO_PROXY": "127.0.0.1"}
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    print(done.stdout, done.stderr)
    assert done.returncode == 0

    # A route that refused every request has not had its answer checked.
    lines = map(json.loads, server.log.partition("generated-from-here")[2].splitlines()[1:])
    answered = {
        f"{line['method']} {line['route']}" for line in lines if "route" in line and line["status"] < 300
    }
    for job in everything(api, "/v1/jobs"):
        harness.until(lambda job=job: job_now(api, job, 30)["finished_at"], 600, "the generated jobs")
    assert faults_logged(tmp_path) == []
    assert operations - answered == set()
