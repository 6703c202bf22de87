"""What format 1 stored still opens, and quotes the same."""

import json
import math

import polars as pl
import pytest
import sqlalchemy as sa

from service.usecases import upkeep
from tests.promises.databases import restore
from tests.service.harness import ok
from tests.service.operations.format_1.make import DATED, FOLDER, KEY, MOTOR
from tests.service.operations.tools import everything, service_on


def _documents(name):
    return [json.loads(line) for line in (FOLDER / f"{name}.jsonl").read_text().splitlines()]


def assert_holds(now, then, place=""):
    """Later releases may add fields and reword sentences."""
    if isinstance(then, dict):
        for name in then.keys() - {"warnings", "explanation"}:
            assert_holds(now[name], then[name], f"{place}/{name}")
    elif isinstance(then, list):
        for new, old in zip(now, then, strict=True):
            assert_holds(new, old, place)
    else:
        assert now == (pytest.approx(then, rel=1e-12, abs=1e-12) if isinstance(then, float) else then), place


def _restore(database_url, more=""):
    restore((FOLDER / "database.sql").read_text("utf-8") + more, database_url)


def _assert_only_the_forecast_is_corrected(again, recorded):
    """Its `next_renewal` stopped the running term at `as_of`. That renewal will see three whole years."""
    assert not again["matches"] and "docs/upgrading.md" in again["note"]
    bill = recorded.keys() & again["quote"].keys() - {"next_renewal"}
    assert_holds(again["quote"], {name: recorded[name] for name in bill})
    forecast = [(1 + 0.8 * claims) / (1 + 0.8 * 3 * math.exp(-2)) for claims in (1, 2, 3)]
    assert [each["coefficient"] for each in again["quote"]["next_renewal"]] == pytest.approx(forecast)


def test_a_database_and_model_documents_of_format_1_quote_the_same(launch, database_url):
    _restore(database_url)
    api = launch("serve", "--no-worker").api(KEY)
    answers, models = _documents("answers"), _documents("models")
    for expected in answers:
        assert_holds(ok(api.get(expected["path"])), expected["answer"], expected["path"])

    quotes = everything(api, f"{MOTOR}/quotes") + everything(api, f"{DATED}/quotes")
    assert len(quotes) == len(models) + 7
    *numbered, dated = (ok(api.get(f"/v1/quotes/{quote['id']}/recomputation")) for quote in quotes)
    assert all(each["matches"] and each["note"] is None for each in numbered)
    _assert_only_the_forecast_is_corrected(dated, quotes[-1])
    for quote in (each for each in quotes if each["policy_id"]):
        revision = ok(api.get(f"/v1/quotes/{quote['id']}/revision"))
        assert (revision["changes"], revision["quote"]["premium"]) == ([], quote["premium"])
        assert revision["quote"]["coefficient"] == pytest.approx(quote["coefficient"], rel=1e-12)
    (renewal,) = everything(api, "/v1/jobs", kind="renewal")
    assert pl.read_csv(api.get(f"/v1/jobs/{renewal['id']}/result").content).height == 6
    assert api.get(f"{MOTOR}/models/1/report").is_success

    for model in models:
        assert model["format"] == 1
        version = ok(api.post(f"{MOTOR}/models", json=model), 201)["version"]
        own = [each["answer"] for each in answers if each["path"].endswith(f"version={model['version']}")]
        assert len(own) == 3
        for answer in own:
            again = api.coefficient(MOTOR, answer["policy_id"], model_version=version)
            assert_holds(again, answer | {"model_version": version})


def _rows(service, table):
    with service.database.read() as connection:
        rows = connection.execute(sa.text(f"SELECT * FROM {table} ORDER BY 1, 2, 3")).mappings()
        return [{name: value for name, value in row.items() if value is not None} for row in rows]


def test_the_migrations_keep_every_period_and_claim_and_find_those_that_came_live(database_url):
    claims_by_route_and_file = """
        INSERT INTO claims (id, portfolio_id, policy_id, claim_id, moment)
        VALUES (3, 1, 'P00000009', 'BY-ROUTE', 2021), (4, 1, 'P00000009', 'BY-FILE', 2021);
        INSERT INTO audit VALUES (23, '2026-12-22 09:00:00.000000', 'anonymous', 'claim_stored', 'motor',
        'P00000009', '{"claim_id": "BY-ROUTE", "moment": "2021"}');
    """
    _restore(database_url, claims_by_route_and_file)
    with service_on(database_url) as service:
        periods, claims = _rows(service, "periods"), _rows(service, "claims")
        upkeep.migrate(service)
        assert (len(periods), len(claims)) == (26, 4)
        claims[2]["live"] = True
        assert (_rows(service, "periods"), _rows(service, "claims")) == (periods, claims)
