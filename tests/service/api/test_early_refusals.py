"""A refusal comes before the long work that it would waste, and no writer waits for such work."""

from contextlib import closing
from functools import partial

import pytest

from core.errors import BonusMalusError
from core.rating.engine import Walk
from service.ingest.output import export
from service.settings import Settings
from service.store import scanning
from service.usecases.billing import acceptance, corrections, desk, offers, statuses
from service.usecases.context import Caller, open_service
from service.usecases.history import exports, policies
from service.usecases.history.editing import Target
from service.usecases.rating import losses
from tests.service import examples
from tests.service.harness import ok
from tests.service.operations.tools import name_of, writing_during

CALLER = Caller("test", "admin")
LIMITS = {"change_limits": [-0.1, 0.25]}


@pytest.fixture
def service(server):
    with closing(open_service(Settings(database_url=server.database_url))) as opened:
        yield opened


@pytest.fixture
def unrated(monkeypatch):
    """Gives the refusal of a call that must rate nothing."""

    def refusal(call, *arguments):
        monkeypatch.setattr(Walk, "__init__", None)
        with pytest.raises(BonusMalusError) as found:
            call(*arguments)
        return found.value

    return refusal


def under(api, **rules):
    path = examples.small_portfolio(api)
    ok(api.post(f"{path}/models?activate=true", json=examples.PARAMETERS | {"rules": rules}))
    return path


def test_a_model_with_no_losses_rates_nothing(api, service, unrated):
    asked = service, name_of(examples.small_portfolio(api)), "A", losses.LossOptions()
    assert unrated(losses.distribution, *asked).code == "no_losses"
    assert losses.by_deductible(*asked, None) is None


def test_a_correction_of_too_much_work_rates_nothing(api, service, unrated):
    path = under(api, **LIMITS, forgive_after_years=3)
    periods = [{"period": year, **examples.period(1), "billed_coefficient": 1} for year in range(1804, 2024)]
    ok(api.put(f"{path}/policies/old", json={"periods": periods}))
    body = {"from": 1804, "reason": "Checked", "stated": True}
    target = Target(service, CALLER, name_of(path), "old")
    refusal = unrated(corrections.correct, target, corrections.CorrectionRequest(**body))
    assert refusal.code == "too_much_work"
    assert "a correction of 220 terms" in refusal.detail and "later `from`" in refusal.detail
    assert len(ok(api.post(f"{path}/policies/old/corrections", json=body | {"from": 2022}))["terms"]) == 2


def test_accepting_a_declined_quote_rates_nothing(api, service, unrated):
    quote = ok(api.post(f"{examples.small_portfolio(api)}/quotes", json={"policy_id": "A"}))
    ok(api.post(f"/v1/quotes/{quote['id']}/decision", json={"decision": "decline", "reason": "Too risky"}))
    refusal = unrated(acceptance.accept, service, CALLER, quote["id"], acceptance.AcceptanceRequest())
    assert refusal.code == "quote_declined"


def test_an_export_that_no_sheet_can_hold_reads_no_row(api, service, monkeypatch, tmp_path):
    name = name_of(examples.small_portfolio(api))
    monkeypatch.setattr(export, "SHEET_ROWS", 2)
    monkeypatch.setattr(scanning, "scan", lambda *_: map(pytest.fail, ["it read a row"]))
    with pytest.raises(BonusMalusError, match="too many for one sheet"):
        exports.write(service, name, "periods", "xlsx", tmp_path)


def test_an_override_by_level_is_rated_while_others_write(api, service, monkeypatch):
    path = under(api, scale="french")
    quote = ok(api.post(f"{path}/quotes", json={"policy_id": "A"}))
    period = f"{path}/policies/B/periods/2023"
    written = writing_during(monkeypatch, offers, "rated", lambda: api.put(period, json=examples.period(1)))
    request = statuses.DecisionRequest(decision="override", level="0.80", reason="A good customer")
    assert statuses.decide(service, CALLER, quote["id"], request).decisions[0].coefficient == 0.8
    assert written


def test_a_large_form_is_read_like_a_small_one(api):
    name = name_of(path := examples.small_portfolio(api))
    fields = {"unused": [""] * 20_000, "policy_id": "A"}
    assert api.post(f"/console/portfolios/{name}/quotes", data=fields).status_code == 303
    assert [quote["policy_id"] for quote in ok(api.get(f"{path}/quotes"))["items"]] == ["A"]


def test_a_policy_that_is_too_large_waits_on_the_desk_and_does_not_close_it(api, service, monkeypatch):
    path = examples.small_portfolio(api)
    ok(api.put(f"{path}/policies/A/claims/C", json={"period": 2023}))
    for policy_id in "AB":
        ok(api.post(f"{path}/quotes", json={"policy_id": policy_id}))
    monkeypatch.setattr(desk, "life_of", partial(policies.life_of, most=0))
    found = desk.read(service, name_of(path), desk.DeskFilter())
    assert found.counts == {"waiting": 1, "ready": 1}
    assert "Policy 'A' has 1 claims" in found.cases[0].stale.cause
