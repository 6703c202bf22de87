"""Diagnostics, backtests, impact reports, monitoring and `auto`, over HTTP."""

import json
from importlib import resources

import polars as pl
import pytest
from pytest import approx

from core.evidence.diagnostics.report import Diagnostics
from core.evidence.outcomes import Backtest, Impact, Monitoring
from tests.core.evidence.tools import DATED, dated
from tests.core.tariff.books import FACTORS
from tests.service.examples import small_portfolio
from tests.service.harness import ok, refused


def result(api, path, **body):
    return api.succeeded(api.post(path, json=body))["result"]


def test_changing_the_test_periods_claims_changes_no_prediction(api, load, book):
    portfolio = load(api)
    before = result(api, f"{portfolio}/backtests")
    api.upload(portfolio, book.filter(period=2024).with_columns(pl.col("claims").reverse() + 1))
    after = result(api, f"{portfolio}/backtests")
    assert after["claims"] == before["claims"] + 2000
    for old, new in zip(before["candidates"], after["candidates"], strict=True):
        assert [x["expected"] for x in new["deciles"]] == approx(
            [x["expected"] for x in old["deciles"]], rel=1e-9
        )


def test_auto_records_its_trials_and_holds_what_is_set(api, load):
    portfolio = load(api)
    model = api.train(portfolio, auto=True, decay=False)
    changes = [trial["change"] for trial in model["selection"]["trials"]]
    assert "variance kernel" in changes and not any("decay" in change for change in changes)
    assert api.train(portfolio, **model["selection"]["chosen"])["beta"] == approx(model["beta"])
    assert ok(api.get(f"{portfolio}/models/1/diagnostics"))["findings"]
    tested = result(
        api,
        f"{portfolio}/backtests",
        candidates=[{"name": "a", "options": {"auto": True, "variance": "kernel"}}],
    )
    assert tested["periods"][0]["fits"][0]["parameters"]["chosen"]["variance"] == "kernel"


def test_a_candidate_that_names_a_model_stands_for_its_options(api, load):
    portfolio = load(api)
    tariff = {
        "terms": [{"factor": "region", "merge": {"urban": ["city", "capital"]}, "hold": {"country": 0.5}}]
    }
    options = tariff | {"variance": "constant", "rules": {"scale": "french"}}
    model = api.train(portfolio, until=2022, **options)
    candidates = [
        {"model_version": 1},
        {"name": "spelt out", "options": options},
        {"name": "its tariff", "model_version": 1, "tariff_only": True},
        {"name": "that, spelt out", "options": tariff, "tariff_only": True},
    ]
    scores = result(api, f"{portfolio}/backtests", candidates=candidates)["candidates"]
    first, second, third, fourth = (each["deviance"] for each in scores)
    assert (scores[0]["name"], first, third) == ("model 1", approx(second), approx(fourth))
    assert first != approx(third)

    def ask(candidate, **more):
        return api.post(f"{portfolio}/backtests", json={"candidates": [candidate], **more})

    ok(api.post(f"{portfolio}/models", json=model | {"options": None}))
    refused(ask({"model_version": 2}), 422, "model_not_trained")
    refused(ask({"model_version": 9}), 404, "unknown_model")
    assert "keep one" in refused(ask({"model_version": 1, "options": {"decay": True}}), 422)
    assert "one `target`" in refused(ask({"model_version": 1}, target="amount"), 422)
    assert "needs a `name`" in refused(ask({}), 422)


@pytest.mark.both_databases
def test_an_impact_report_compares_with_the_active_model_and_forgets_an_erased_policy(api, load):
    portfolio = load(api)
    api.train(portfolio, variance="constant")
    api.train(portfolio)
    job = api.succeeded(api.post(f"{portfolio}/models/2/impact", json={"top": 3}))
    found = job["result"]
    assert (found["model_version"], found["against"], found["policies"], found["period"]) == (
        2,
        1,
        2000,
        2025,
    )
    assert [each["code"] for each in found["findings"]] == ["impact", "not_premiums"]
    mover, *others = found["largest_increases"]
    for version, when in ((1, "before"), (2, "after")):
        quote = api.coefficient(portfolio, mover["policy_id"], model_version=version)
        assert mover[f"posterior_frequency_{when}"] == approx(quote["posterior_frequency"])
    assert "`against`" in refused(api.post(f"{portfolio}/models/1/impact"), 422, "already_active")
    assert result(api, f"{portfolio}/models/1/impact", against=2, period=2023)["period"] == 2023
    ok(api.post(f"{portfolio}/policies/{mover['policy_id']}/erasure"))
    assert ok(api.get(f"/v1/jobs/{job['id']}"))["result"]["largest_increases"] == others


def test_a_dated_portfolio_is_observed_up_to_its_last_extract(api, book):
    portfolio = api.define(DATED, FACTORS, observed_until="2023-12-31")
    api.upload(portfolio, dated(book))
    api.train(portfolio)
    api.train(portfolio, variance="constant")
    tested = result(api, f"{portfolio}/backtests", candidates=[{"name": "power"}])
    assert (tested["as_of"], tested["periods"][0]["period"]) == ("2023-12-31", "2023-01-01")
    assert result(api, f"{portfolio}/models/2/impact")["policies"] == 2000
    assert result(api, f"{portfolio}/models/1/monitoring")["periods"][-1]["period"] == 2023
    assert (
        result(api, f"{portfolio}/models/1/monitoring", as_of="2024-12-31")["periods"][-1]["period"] == 2024
    )
    assert result(api, f"{portfolio}/models/1/diagnostics")["zero_inflated"]


def test_a_model_fitted_elsewhere_has_no_diagnostics_but_can_be_monitored(api):
    portfolio = small_portfolio(api)
    refused(api.get(f"{portfolio}/models/1/diagnostics"), 404, "no_diagnostics")
    refused(api.post(f"{portfolio}/models/1/diagnostics"), 422, "model_not_trained")
    first = result(api, f"{portfolio}/models/1/monitoring")["periods"][0]
    assert (first["period"], first["actual"], first["expected"]) == (2020, 0, approx(0.07))


def test_diagnostics_are_not_computed_on_a_history_that_has_changed(api, load):
    portfolio = load(api)
    api.train(portfolio)
    stored = ok(api.get(f"{portfolio}/models/1/diagnostics"))
    ok(api.delete(f"{portfolio}/policies/P00000001"))
    assert api.ended(api.post(f"{portfolio}/models/1/diagnostics"))["error"]["code"] == "history_changed"
    assert ok(api.get(f"{portfolio}/models/1/diagnostics")) == stored


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("models/9/diagnostics", {}, 404, "no model 9"),
        ("models/9/monitoring", {}, 404, "no model 9"),
        ("models/1/impact", {"against": 9}, 404, "no model 9"),
        ("models/1/impact", {"period": "2024-01-01"}, 422, "whole number"),
        ("models/1/monitoring", {"as_of": "2024-01-01"}, 422, "numbered"),
        ("backtests", {"period": "2024-01-01"}, 422, "whole numbers"),
        ("backtests", {"periods": []}, 422, "periods"),
        ("backtests", {"candidates": [{"name": "a", "scale": "swiss"}]}, 404, "no scale 'swiss'"),
        ("backtests", {"candidates": [{"name": "a", "options": {"exclude": ["x"]}}]}, 422, "'x'"),
    ],
)
def test_a_request_that_cannot_work_is_refused_before_it_is_queued(api, trained, path, body, status, words):
    assert words in refused(api.post(f"{trained}/{path}", json=body), status)


def test_a_test_period_outside_the_history_fails_the_job_with_the_range(api, trained):
    error = api.ended(api.post(f"{trained}/backtests", json={"period": 2031}))["error"]
    assert error["code"] == "invalid_period" and "from 2020 to 2024" in error["detail"]


def test_the_examples_in_the_documentation_have_the_shape_of_the_answers():
    examples = json.loads(resources.files("service.api").joinpath("examples.json").read_bytes())
    kinds = {"read_diagnostics": Diagnostics, "run_backtest": Backtest, "report_impact": Impact}
    for operation, kind in (kinds | {"monitor_model": Monitoring}).items():
        answer = examples[operation]["answer"]
        example = answer.get("result", answer)
        own = {name: value for name, value in example.items() if name not in ("model_version", "against")}
        assert kind.model_validate(own).model_dump(mode="json") == own
