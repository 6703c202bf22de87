"""A scale is designed over HTTP, and a book is moved to it."""

import numpy as np
import polars as pl
import pytest

from tests.core.scale_design.books import COLUMNS, FACTORS, FREQUENCY, TRUE, following
from tests.service.api.billing.test_review import codes, reviewed
from tests.service.billing import MODEL, activate, numbered, store_claim, store_years, variant
from tests.service.harness import ok, refused, until
from tests.service.operations.tools import everything, job_now

NARROW = {"name": "ladder", "levels": [6, 8], "first_claim": [2, 2]}
ROLES = COLUMNS | {name: name for name in ("base_premium", "billed_coefficient", "billed_level")}
BOOK = following(policies=600).with_columns(base_premium=pl.col("zone").replace_strict(FREQUENCY) * 3000)


def on_the_french_scale(api):
    """A portfolio whose every term was billed as its model's French scale says."""
    portfolio = api.define(ROLES, FACTORS)
    book = BOOK.drop("level").with_columns(billed_coefficient=None, billed_level=None)
    api.upload(portfolio, book)
    api.train(portfolio, rules={"scale": "french"}, activate=True)
    last = api.renew(portfolio, period=2024)[1].select("policy_id", "coefficient", "level")
    billed = book.filter(period=2024).join(last, on="policy_id")
    api.upload(portfolio, bills_of(billed), mode="merge")
    return portfolio


def bills_of(rows):
    return rows.with_columns(billed_coefficient="coefficient", billed_level="level").select(*ROLES, "zone")


def test_a_book_moves_from_the_french_scale_within_limits_and_as_the_review_said(api):
    portfolio = on_the_french_scale(api)
    result = api.succeeded(api.post(f"{portfolio}/scale-designs", json=NARROW))["result"]
    assert ok(api.get(f"{portfolio}/scales/ladder"))["scale"] == result["scale"]
    designed = ok(api.get(f"{portfolio}/models/{result['model_version']}"))
    assert (designed["rules"]["scale"], designed["active"]) == (result["scale"], False)
    assert "new_base_premiums_needed" in codes(result)
    ok(api.get(f"{portfolio}/models/{designed['version']}/diagnostics"))

    rules = {"scale": "ladder", "entry": "history", "change_limits": [-0.1, 0.15]}
    version = variant(api, portfolio, designed["version"], rules=rules)["version"]
    review, said = reviewed(api, portfolio, proposed=version, period=2025, reprice=True)
    activate(api, portfolio, version, 2025)

    scale, random = result["scale"], np.random.default_rng(0)
    coefficients, level, paid = np.array(scale["coefficients"]), scale["start"], said["coefficient_before"]
    rows = BOOK.filter(period=2024).with_columns(base_premium=said["proposed_base_premium"])
    claims, held = list(BOOK["claims"].to_numpy().reshape(-1, 6).T), []
    for year in 2025, 2026, 2027:
        rows = rows.with_columns(period=year, claims=random.poisson(0.3, len(rows)))
        api.upload(portfolio, bills_of(rows.with_columns(coefficient=None, level=None)), mode="merge")
        summary, table = api.renew(portfolio, period=year)
        table = table.sort("policy_id")
        assert (summary["policies"], summary["errors"], summary["referred"]) == (600, 0, 0)
        for own in claims:
            level = np.clip(level + np.where(own, 2 * own, -1), 0, len(coefficients) - 1)
        assert table["level"].cast(int).to_list() == level.tolist()
        wanted = np.clip(coefficients[level], 0.9 * paid.to_numpy(), 1.15 * paid.to_numpy())
        assert table["coefficient"].to_list() == pytest.approx(wanted)
        if year == 2025:
            assert table["premium"].equals(said["premium_proposed"])
            assert table["premium"].sum() == pytest.approx(review["result"]["premium"]["proposed"])
        held.append(min(summary["share_at_lower_limit"], summary["share_at_upper_limit"]))
        claims, paid = [rows["claims"].to_numpy()], table["coefficient"]
        api.upload(portfolio, bills_of(rows.with_columns(paid, table["level"])), mode="merge")
    assert min(held) > 0.1


def test_a_design_that_cannot_be_made_says_why_and_stores_nothing(api):
    portfolio = numbered(api)
    store_years(api, portfolio, "A", [0, 1])
    ok(api.post(f"{portfolio}/models", json=MODEL | {"target": "amount", "dispersion": 900}))
    ok(api.put(f"{portfolio}/scales/taken", json={"kind": "french"}))

    def ask(**request):
        return api.post(f"{portfolio}/scale-designs", json={"name": "ladder"} | request)

    assert "no room for 6 levels" in refused(ask(bounds=[0.99, 1.01]), 422)
    refused(ask(model_version=2), 422, "not_a_frequency")
    refused(ask(model_version=9), 404)
    refused(ask(as_of="2024-01-01"), 422, "not_dated")
    assert "need a whole number" in refused(ask(until="2024-01-01"), 422)
    for name in "taken", "french":
        refused(ask(name=name), 409, "scale_exists")
    assert api.ended(ask())["error"]["code"] == "too_few_periods"
    refused(api.get(f"{portfolio}/scales/ladder"), 404)
    assert len(everything(api, f"{portfolio}/models")) == 2


def test_a_design_shows_its_progress_starts_again_after_an_erasure_and_can_be_cancelled(api):
    portfolio = on_the_french_scale(api)
    wide = {"name": "ladder", "levels": [2, 40], "first_claim": [1, 10]}
    job = ok(api.post(f"{portfolio}/scale-designs", json=wide), 202)
    until(lambda: job_now(api, job)["progress"]["stage"].startswith("trying scales of"))
    began = job_now(api, job)["started_at"]
    ok(api.post(f"{portfolio}/policies/7/erasure"))
    until(lambda: job_now(api, job)["started_at"] not in (None, began))
    assert ok(api.post(f"/v1/jobs/{job['id']}/cancel"))["status"] == "cancelled"
    refused(api.get(f"{portfolio}/scales/ladder"), 404)
    assert len(everything(api, f"{portfolio}/models")) == 1


def test_a_policy_whose_bills_are_accepted_quotes_enters_by_history_and_no_claim_counts_twice(api):
    steps = {"kind": "steps", "coefficients": TRUE, "start": 3}
    steps |= {"claim_free": -1, "first_claim": 2, "further_claims": 2}
    portfolio = numbered(api, rules={"scale": "french"})
    rules = {"scale": steps, "entry": "history", "change_limits": [-0.1, 0.15]}
    activate(api, portfolio, variant(api, portfolio, rules=rules)["version"], 2022)
    store_years(api, portfolio, "A", [0])
    found = []
    for year, has_claim in enumerate([True, False, False, True, False, False], 2020):
        quote = ok(api.post(f"{portfolio}/quotes", json={"policy_id": "A", "period": year}))
        ok(api.post(f"/v1/quotes/{quote['id']}/acceptance", json={}))
        ok(api.patch(f"{portfolio}/policies/A/periods/{year}", json={"exposure": 1}))
        if has_claim:
            store_claim(api, portfolio, "A", f"C{year}", period=year)
        found.append((quote["level"], quote["coefficient"], quote["refer"]))
    levels, paid = ["0.95", "1.18", "3", "2", "4", "3"], [0.95, 1.18, 1.062, 0.9558, 1.09917, 1.0]
    assert found == [(level, pytest.approx(own), False) for level, own in zip(levels, paid, strict=True)]
