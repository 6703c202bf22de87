"""With `forgive_after_years`, an accident after so many years without one is treated as waived."""

from dataclasses import replace

import pytest
from pytest import approx

from core.history.periods import Claim
from tests.core.rating.books import MODES, every_calendar, model_of, quote
from tests.core.rules.worked import LIMITS, D, bill, claim, left_out, model, start, years

RULE = {"forgive_after_years": 3}


def with_claims(*claims):
    """The calendar years from 2016 to 2023, with these claims."""
    return years(2016, [[x for x in claims if x.date.year == year] for year in range(2016, 2024)], True)


def forgiven(*claims, counted=None, seen=None, **rules):
    rule = model(True, counted, **RULE, **rules)
    answer = bill(rule, with_claims(*claims), D("2024-01-01"), **seen or {})
    return [name for name, reason in left_out(answer) if reason == "forgiven"]


@every_calendar
@pytest.mark.parametrize(
    ("claims", "pardons"),
    [
        ([0, 0, 1], 0),  # the policy is two years old
        ([0, 0, 0, 1], 1),
        ([0, 0, 0, 3], 1),  # a bare count lies on one day, so the others had one before them
        ([1, 0, 0, 1], 0),
        ([1, 0, 0, 0, 1], 1),
        ([0, 0, 0, 1, 0, 0, 1], 1),  # a forgiven accident stands in the way of the next
        ([0, 0, 0, 1, 0, 0, 0, 1], 2),
    ],
    ids=str,
)
def test_a_bare_count_lies_on_its_periods_first_day(claims, pardons, dated):
    answer = bill(model(dated, **RULE), years(2024 - len(claims), claims, dated), start(2024, dated))
    assert answer["coefficient"] == approx((1 + sum(claims) - pardons) / (1 + 0.1 * len(claims)))
    assert left_out(answer) == [(1, "forgiven")] * pardons


def test_the_policy_must_have_begun_so_many_years_before_to_the_day():
    assert forgiven(claim("2018-12-31")) == []
    assert forgiven(claim("2019-01-01")) == ["2019-01-01"]


def test_the_years_without_an_accident_are_counted_to_the_day():
    assert forgiven(claim("2017-06-15"), claim("2020-06-15")) == []
    assert forgiven(claim("2017-06-15"), claim("2020-06-16")) == ["2020-06-16"]


def test_a_listed_claim_with_no_date_lies_on_its_periods_first_day():
    periods = years(2020, [0, 0, 0, [claim("2023-01-02"), Claim("undated")]], True)
    assert left_out(bill(model(True, **RULE), periods, D("2024-01-01"))) == [("undated", "forgiven")]


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_of_two_on_one_day_the_higher_fault_is_forgiven(names):
    shared, full = (
        claim("2023-05-01", claim_id=x, fault_share=y) for x, y in zip(names, (0.5, 1), strict=True)
    )
    for claims in ((shared, full), (full, shared)):
        periods = years(2020, [0, 0, 0, claims], True)
        answer = bill(model(True, **RULE, scale="french"), periods, D("2024-01-01"))
        assert (answer["level"], left_out(answer)) == ("0.95", [(full.claim_id, "forgiven")])  # 0.85 × 1.125


@every_calendar
def test_a_bare_count_is_at_fault_so_it_goes_before_a_shared_claim_of_its_day(dated):
    periods = years(2020, [0, 0, 0, [Claim("shared", fault_share=0.5)]], dated)
    periods[-1].claims = 2
    answer = bill(model(dated, **RULE, scale="french"), periods, start(2024, dated))
    assert (answer["level"], left_out(answer)) == ("0.95", [(1, "forgiven")])


def test_of_two_alike_on_one_day_only_one_is_forgiven():
    assert len(forgiven(claim("2023-05-01", claim_id="a"), claim("2023-05-01", claim_id="b"))) == 1


@pytest.mark.parametrize("excuse", [{"waived": True}, {"fault_share": 0}, {"type": "glass"}, {"cost": 100.0}])
def test_a_claim_that_does_not_count_neither_uses_nor_prevents_it(excuse):
    counted = {"minimum_fault": 0.5, "exclude_types": ["glass"], "minimum_cost": 500}
    assert forgiven(claim("2022-05-01", **excuse), claim("2023-05-01"), counted=counted) == ["2023-05-01"]


def test_all_the_claims_of_one_accident_are_forgiven_if_they_count_as_one():
    claims = claim("2023-05-01", accident_id="X"), claim("2023-05-03", accident_id="X")
    for counted, count in (({"per_accident": True}, 0), (None, 1)):
        answer = bill(model(True, counted, **RULE), with_claims(*claims), D("2024-01-01"))
        assert answer["coefficient"] == approx((1 + count) / 1.8)


def test_it_acts_before_the_look_back_so_an_accident_outside_that_still_prevents_it():
    assert forgiven(claim("2021-05-01"), claim("2023-05-01"), lookback_years=1) == ["2021-05-01"]


def test_the_years_start_again_after_a_record_has_expired():
    periods = years(2015, [0, 0, 0, 0, None, None, None, 0, 1])
    assert left_out(bill(model(**RULE), periods, 2024)) == [(1, "forgiven")]
    assert bill(model(**RULE, expires_after_months=24), periods, 2024)["coefficient"] == approx(2 / 1.2)


def test_only_an_accident_that_the_renewal_knows_prevents_it():
    claims = claim("2022-05-01", reported="2024-03-01"), claim("2023-05-01")
    assert forgiven(*claims, seen={"as_of": D("2024-02-29")}) == ["2023-05-01"]
    assert forgiven(*claims, seen={"as_of": D("2024-03-01")}) == ["2022-05-01"]
    # A scale's renewal knows only what was reported before its day.
    assert forgiven(*claims, scale="french") == ["2023-05-01"]


def test_a_late_report_does_not_change_what_an_earlier_term_was_charged():
    periods = years(2019, [0, 0, 0, [claim("2022-05-01", "2024-03-01")], [claim("2023-05-01")], 0], True)
    answer = bill(model(True, **RULE, **LIMITS), periods, D("2025-01-01"))
    assert (answer["previous_coefficient"], answer["coefficient"]) == approx((1 / 1.5, 1.25 / 1.5))
    assert answer["unbounded_coefficient"] == approx(2 / 1.6)


def test_on_a_scale_a_late_accident_is_judged_by_its_date():
    rule = model(True, **RULE, scale="french")
    early, late = (
        years(2020, [0, 0, *own, 0], True)
        for own in ([[claim("2022-12-31", "2024-03-01")], 0], [0, [claim("2023-01-01", "2024-03-01")]])
    )
    assert bill(rule, early, D("2025-01-01"))["level"] == "1.00"  # 0.80 × 1.25
    assert bill(rule, late, D("2025-01-01"))["level"] == "0.76"


@every_calendar
def test_limits_and_scales_move_as_in_a_claim_free_year(dated):
    periods, quoted = years(2019, [0, 0, 0, 1, 1], dated), start(2024, dated)
    limited = bill(model(dated, **RULE, **LIMITS), periods, quoted)
    assert (limited["previous_coefficient"], limited["coefficient"]) == approx((1 / 1.4, 1.25 / 1.4))
    path = bill(model(dated, **RULE, scale="french"), periods, quoted)["path"]
    assert [step["level"] for step in path] == ["0.95", "0.90", "0.85", "0.80", "1.00"]


@every_calendar
def test_the_forecast_knows_that_the_first_claim_will_be_forgiven(dated):
    answer = quote(model(dated, **RULE), years(2021, [0, 0, 0], dated), priced=True)
    assert [each["coefficient"] for each in answer["next_renewal"]] == approx([1 / 1.4, 1 / 1.4, 2 / 1.4])


@every_calendar
@pytest.mark.parametrize("mode", MODES)
def test_under_any_model_the_quote_is_that_with_the_accident_waived(mode, dated):
    plain, accident = model_of(mode, dated), Claim("C", type="Theft", cost=9000.0, severe=True)
    document = plain.model_dump()
    rule = type(plain).model_validate(document | {"rules": (document["rules"] or {}) | RULE})
    answers = []
    for first in (accident, replace(accident, waived=True)):
        periods = years(2019, [0, 0, 0, [first], 0], dated)
        for row in periods:
            row.factors, row.group = {"use": "car", "age": 40.0, "town": "A"}, "F"
        answers.append(quote(rule, periods, others=[periods], observed_until=D("2023-12-31")))
    assert [left_out(answer) for answer in answers] == [[("C", "forgiven")], [("C", "waived")]]
    assert answers[0] | {"claims_left_out": []} == answers[1] | {"claims_left_out": []}


@pytest.mark.parametrize("billed", [None, "0.76"])
def test_a_scale_charges_the_accident_that_loses_its_pardon_to_a_late_report(billed):
    both = [claim("2024-03-30", reported="2025-06-01"), claim("2024-08-02", reported="2024-08-03")]
    periods = years(2020, [0, 0, 0, 0, both, 0], True)
    periods[-1].billed_level = billed
    answer = bill(model(True, **RULE, scale="french"), periods, D("2026-01-01"))
    assert [step["level"] for step in answer["path"][-2:]] == ["0.76", "0.95"]
    assert (left_out(answer), answer["refer"]) == ([("2024-03-30", "forgiven")], False)
