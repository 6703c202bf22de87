"""Each referral, just inside and just outside its limit."""

import datetime as dt
from dataclasses import replace

import polars as pl
import pytest

import core
from core.errors import Notice
from core.history.periods import Claim, Period, PlacedClaim
from core.model import Model
from core.rules.scales.scale import FrenchScale
from tests.core.rating.books import model_of, own_model, year
from tests.core.rating.lives import Life, quote
from tests.core.rating.test_terms_and_renewals import CAR, OPEN, D, period
from tests.core.training.real import PANEL, table

NUMBERED, DATED = model_of("power"), model_of("power", dated=True)
TRAINED = NUMBERED.model_copy(update={"factor_ranges": {"age": (20.0, 80.0)}, "largest_exposure": 3.0})


def said(answer, naming=""):
    """The severity of each warning by its code, which `refer` must agree with."""
    found = {each["code"]: each["severity"] for each in answer["warnings"]}
    assert answer["refer"] == ("refer" in found.values())
    assert all(naming in each["message"] for each in answer["warnings"])
    return found


def refers(code, flagged=True):
    return {code: "refer"} if flagged else {}


@pytest.mark.parametrize(
    ("model", "moment", "severity"),
    [
        (DATED, D("2023-03-01"), "refer"),
        (DATED, D("2023-02-28"), "note"),
        (DATED, D("2026-01-01"), "refer"),
        (NUMBERED, 2023, "refer"),
        (NUMBERED, 2022, "note"),
    ],
)
def test_an_unmatched_claim_refers_unless_it_is_from_long_before(model, moment, severity):
    life = Life([period("2024-03-01", "2025-02-28") if model is DATED else Period(2024, 1.0, 0, CAR)])
    life.unmatched = [PlacedClaim(moment, Claim("C"))]
    assert said(quote(model, life), str(moment)) == {"unmatched_claims": severity}


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_count_below_the_stored_claims_refers(count):
    row = Period(2024, 1.0, count, CAR, claim_details=(Claim("A"), Claim("B")))
    assert said(quote(NUMBERED, [row]), "2024") == refers("claims_disagree", count < 2)


def test_a_cancellation_refers_until_cover_begins_again():
    ended = Period(2023, 1.0, 0, CAR, cancelled=True)
    assert said(quote(NUMBERED, [ended]), "2023") == refers("policy_cancelled")
    assert said(quote(NUMBERED, [ended, Period(2024, 1.0, 0, CAR)])) == {}


@pytest.mark.parametrize(("resumes", "refer"), [("2025-01-01", False), ("2025-09-01", True)])
def test_a_day_in_a_gap_of_cover_refers(resumes, refer):
    rows = [period("2024-01-01", "2024-12-31"), period(resumes, "2025-12-31")]
    assert said(quote(DATED, rows, as_of=D("2024-12-31")), "2025-01-01") == refers("cover_ended", refer)


@pytest.mark.parametrize(
    ("end", "as_of", "cancelled", "expected"),
    [
        ("2024-09-30", "2024-10-01", False, refers("cover_ended")),
        ("2024-09-30", "2024-09-30", False, {}),
        ("2025-02-28", "2025-06-01", False, {}),
        ("2024-09-30", "2024-10-01", True, refers("policy_cancelled")),
    ],
)
def test_cover_that_stops_short_of_its_term_refers(end, as_of, cancelled, expected):
    row = period("2024-03-01", end, term_end="2025-02-28", cancelled=cancelled)
    assert said(quote(DATED, [row], as_of=D(as_of))) == expected


@pytest.mark.parametrize(
    ("starts", "term_end", "flagged"),
    [
        (["2024-03-01", "2025-01-01"], None, True),
        (["2024-03-01", "2025-01-01"], "2025-12-31", False),
        (["2024-03-01", "2025-03-01"], None, False),
        (["2024-03-01", "2024-09-01", "2025-03-01"], None, False),
        (["2023-03-01", "2024-03-01", "2024-09-01"], None, True),
    ],
)
def test_a_day_that_may_be_a_change_refers(starts, term_end, flagged):
    ends = [str(D(start) - dt.timedelta(1)) for start in starts[1:]] + ["2025-12-31"]
    periods = [period(start, end, term_end=term_end) for start, end in zip(starts, ends, strict=True)]
    assert said(quote(DATED, periods, as_of=D(ends[-2]))) == refers("maybe_mid_term", flagged)


@pytest.mark.parametrize(
    ("stored", "asked", "flagged"),
    [
        (500.0, {"factors": {"use": "van"}}, True),
        (500.0, {"factors": {"age": 41.0}}, True),
        (500.0, {"factors": {"use": "CAR", "age": 40.0}}, False),
        (500.0, {"factors": {"use": "van"}, "base_premium": 800.0}, False),
        (None, {"factors": {"use": "van"}}, False),
    ],
)
def test_new_factors_on_the_stored_base_premium_refer(stored, asked, flagged):
    answer = quote(NUMBERED, [Period(2024, 1.0, 0, CAR, base_premium=stored)], priced=True, **asked)
    assert said(answer, "500.00") == refers("base_premium_stale", flagged)


@pytest.mark.parametrize(("age", "flagged"), [(14, False), (13.9, True), (86, False), (86.5, True)])
def test_a_factor_far_outside_its_training_range_refers_now_or_in_the_history(age, flagged):
    odd, usual = CAR | {"age": age}, CAR
    for past, now in ((odd, usual), (usual, odd)):
        answer = quote(TRAINED, [Period(2024, 1.0, 0, past)], factors=now)
        assert said(answer, f"'age' is {age}") == refers("factor_out_of_range", flagged)


def test_training_keeps_the_ranges_and_a_model_of_release_1_has_those_of_its_curves():
    ages, years = [20 + n % 61 for n in range(400)], [1.0, 0.5, 2.5, 1.0] * 100
    book = pl.DataFrame({"age": ages, "power": ages[::-1], "years": years, "n": [0, 1, 3, 0, 0] * 80})
    factors = {"age": "numeric", "power": "numeric"}
    terms = [{"factor": "power", "form": "bands", "cuts": [50]}]
    model = core.fit(book, {"claims": "n", "exposure": "years"}, factors, terms=terms)
    assert (model.factor_ranges, model.largest_exposure) == ({"age": (20, 80), "power": (20, 80)}, 2.5)
    assert said(quote(model, [], factors={"age": 30, "power": 999}), "999") == refers("factor_out_of_range")
    old = Model.model_validate(model.model_dump(exclude={"factor_ranges", "largest_exposure"}))
    assert old.known_ranges == {"age": (20, 80)}


@pytest.mark.parametrize(
    ("model", "exposure", "stored", "given"),
    [
        (TRAINED, 6, None, None),
        (TRAINED, 6.5, "refer", "refer"),
        (NUMBERED, 2, None, None),
        (NUMBERED, 2.5, "note", "refer"),
    ],
)
def test_a_long_exposure_refers_but_is_a_note_if_stored_and_the_model_cannot_tell(
    model, exposure, stored, given
):
    history = [Period(2024, exposure, 0, CAR)]
    answers = (
        quote(model, history),
        quote(model, history, stored=False),
        quote(model, [], factors=CAR, priced=True, exposure=exposure),
    )
    assert [said(each, f"{exposure:g}").get("implausible_exposure") for each in answers] == [
        stored,
        given,
        given,
    ]


def test_a_period_far_from_the_history_or_from_today_refers():
    history, coming = [Period(2000, 1.0, 0, CAR)], dt.date.today().year + 1
    for quoted, flagged in ((2010, False), (2011, True)):
        assert said(quote(NUMBERED, history, period=quoted), "2011") == refers("implausible_period", flagged)
    for day, flagged in (("2010-12-31", False), ("2011-01-01", True)):
        answer = quote(DATED, [period("2000-01-01", "2000-12-31")], period=D(day))
        assert said(answer, day) == refers("implausible_period", flagged)
    assert said(quote(DATED, [period("2000-01-01", OPEN)])) == {}
    for row, flagged in (((coming, 1.0), False), ((coming + 1, 0.0), False), ((coming + 1, 1.0), True)):
        assert said(quote(NUMBERED, [Period(*row, 0, CAR)])) == refers("implausible_period", flagged)


@pytest.mark.parametrize(
    ("exposure", "stored", "flagged"), [(1.0, False, True), (0.0, False, False), (1.0, True, False)]
)
def test_a_history_in_the_request_that_does_not_precede_the_quote_refers(exposure, stored, flagged):
    answer = quote(NUMBERED, [Period(2020, exposure, 0, CAR)], period=2020, stored=stored)
    assert said(answer, "2020") == refers("history_after_period", flagged)


@pytest.mark.parametrize(
    ("claims", "frequency", "more", "flagged"),
    [
        (9, 0.1, {}, False),
        (11, 0.1, {}, True),
        (11, 0.1, {"bounds": [0.5, 3.5]}, False),
        (0, 9.5, {}, True),
        (0, 0.0011, {"prior_frequency_range": [0.01, 0.2]}, False),
        (0, 0.0009, {"prior_frequency_range": [0.01, 0.2]}, True),
        (0, 2.1, {"prior_frequency_range": [0.01, 0.2]}, True),
    ],
)
def test_an_extreme_billed_coefficient_or_prior_refers(claims, frequency, more, flagged):
    answer = quote(own_model(variance="constant", sigma2=1, **more), [year(2024, claims, frequency)])
    assert said(answer) == refers("extreme_coefficient", flagged)


@pytest.mark.parametrize(
    "contract",
    [{"rules": {"change_limits": [-0.1, 0.25]}, "bounds": [0.5, 3.5]}, {"rules": {"scale": FrenchScale()}}],
)
@pytest.mark.parametrize(
    ("bills", "flagged"),
    [([68], True), ([0.068], True), ([0.68], False), ([68, None], True), ([68, 0.68], False)],
)
def test_an_extreme_bill_refers_though_bounds_or_a_scale_hide_it(contract, bills, flagged):
    periods = [replace(year(2023 + n, 0, 0.1), billed_coefficient=x) for n, x in enumerate(bills)]
    answer = quote(own_model(variance="constant", sigma2=1, **contract), periods)
    assert (said(answer).get("extreme_coefficient") == "refer") is flagged


def test_an_extreme_bill_beside_a_level_is_still_referred_as_differing_from_it():
    period = replace(year(2023, 0, 0.1), billed_coefficient=68, billed_level="0.68")
    answer = quote(own_model(variance="constant", sigma2=1, rules={"scale": FrenchScale()}), [period])
    assert said(answer)["billed_level_differs"] == "refer"


def test_warnings_stored_without_a_severity_open_and_an_unfit_tariff_refers():
    warnings = [{"code": "off_balance", "message": "Low."}, {"code": "unfit_tariff", "message": "Astray."}]
    model = Model.model_validate(NUMBERED.model_dump() | {"warnings": warnings})
    assert model.warnings[0] == Notice(code="off_balance", message="Low.", severity="note")
    assert said(quote(model, [], factors=CAR)) == refers("unfit_tariff")


def test_under_one_in_a_hundred_of_a_real_renewal_is_referred():
    book = table("fr_panel.parquet")
    renewal = core.renew(core.fit(book, **PANEL), book)
    referred = renewal.filter("refer")
    assert 0 < len(referred) < 0.01 * len(renewal)
    assert referred["warnings"].str.starts_with("extreme_coefficient").all()
