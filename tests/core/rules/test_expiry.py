"""After a break in cover that is longer than `expires_after_months`, all before it is forgotten."""

import pytest
from pytest import approx

from tests.core.rating.books import MODES, every_calendar, model_of, quote
from tests.core.rules.worked import LIMITS, D, bill, claim, left_out, model, start, term, warned, years

RULE = {"expires_after_months": 24}


@every_calendar
def test_two_missing_years_are_no_longer_than_24_months_and_three_are(dated):
    rule, quoted = model(dated, **RULE), start(2024, dated)
    kept = bill(rule, years(2020, [2, None, None, 0], dated), quoted)
    assert (kept["coefficient"], left_out(kept)) == (approx(3 / 1.2), [])
    gone = bill(rule, years(2019, [2, None, None, None, 0], dated), quoted)
    assert (gone["coefficient"], left_out(gone)) == (approx(1 / 1.1), [(2, "expired")])
    assert [each["period"] for each in gone["history"]] == [start(2023, dated)]


@pytest.mark.parametrize(("months", "coefficient"), [(0, 1 / 1.1), (11, 1 / 1.1), (12, 2 / 1.2)])
def test_a_missing_numbered_period_is_twelve_months(months, coefficient):
    answer = bill(model(expires_after_months=months), years(2021, [1, None, 0]), 2024)
    assert answer["coefficient"] == approx(coefficient)


@every_calendar
def test_unbroken_cover_never_expires(dated):
    answer = bill(model(dated, expires_after_months=0), years(2021, [1, 0, 0], dated), start(2024, dated))
    assert answer["coefficient"] == approx(2 / 1.3)


@every_calendar
def test_periods_with_no_exposure_are_no_cover(dated):
    periods = years(2019, [1, 0, 0, 0, 0], dated)
    for row in periods[1:4]:
        row.exposure = 0.0
    assert bill(model(dated, **RULE), periods, start(2024, dated))["coefficient"] == approx(1 / 1.1)


@pytest.mark.parametrize(("quoted", "expires"), [("2022-05-20", False), ("2022-05-21", True)])
def test_a_break_runs_by_days_from_the_end_of_cover_and_not_of_its_term(quoted, expires):
    ended = term(D("2020-01-01"), D("2020-05-19"), [claim("2020-03-01")], 0.4, term_end=D("2020-12-31"))
    answer = bill(model(True, **RULE), [ended], D(quoted))
    assert answer["coefficient"] == approx(1 if expires else 2 / 1.04)
    assert left_out(answer) == [("2020-03-01", "expired")] * expires


@every_calendar
def test_only_the_last_long_break_matters_and_short_ones_do_not_add_up(dated):
    claims = [1, None, None, 2, None, None, 3, None, 1, None, 0]
    answer = bill(model(dated, expires_after_months=12), years(2013, claims, dated), start(2024, dated))
    assert (answer["coefficient"], left_out(answer)) == (approx(5 / 1.3), [(1, "expired"), (2, "expired")])


@every_calendar
def test_a_later_break_does_not_touch_an_earlier_renewal(dated):
    periods = years(2018, [1, 0, None, None, None, 0], dated)
    assert bill(model(dated, **RULE), periods, start(2019, dated))["coefficient"] == approx(2 / 1.1)


@every_calendar
def test_limits_forget_the_bill_and_start_again_from_a_first_term(dated):
    rule, periods = model(dated, **RULE, **LIMITS), years(2019, [3, None, None, None, 1], dated)
    periods[0].billed_coefficient = 2.0
    for stored in (periods[:1], periods):
        first = bill(rule, stored, start(2023, dated))
        assert (first["coefficient"], first["previous_coefficient"]) == (1, None)
    assert [each["code"] for each in first["warnings"]] == ["history_expired"]
    second = bill(rule, periods, start(2024, dated))
    assert (second["previous_coefficient"], second["coefficient"]) == (1, 1.25)  # 2 / 1.1 is held
    assert bill(model(dated, **LIMITS), periods, start(2023, dated))["coefficient"] == 2.5


@every_calendar
def test_a_scale_starts_again_even_from_a_level_that_it_cannot_read(dated):
    rule, periods = model(dated, **RULE, scale="french"), years(2019, [3, None, None, None, 0], dated)
    for periods[0].billed_level in ("2.00", "nonsense"):
        first, second = (bill(rule, periods, start(year, dated)) for year in (2023, 2024))
        assert (first["level"], first["path"]) == ("1.00", [])
        assert [each["code"] for each in first["warnings"]] == ["history_expired"]
        assert ([step["level"] for step in second["path"]], warned(second)) == (["0.95"], {})


@every_calendar
def test_the_bill_of_the_term_after_the_break_stands(dated):
    periods = years(2019, [3, None, None, None, 0], dated)
    periods[1].billed_coefficient = 1.5
    assert bill(model(dated, **RULE, **LIMITS), periods, start(2024, dated))["coefficient"] == approx(1.35)


def test_a_claim_reported_after_the_break_is_forgotten_with_its_period():
    periods = years(2019, [[claim("2019-06-01", "2023-06-01")], None, None, None, 0], True)
    answer = bill(model(True, **RULE, scale="french"), periods, D("2024-01-01"))
    assert (answer["level"], left_out(answer)) == ("0.95", [("2019-06-01", "expired")])


def test_it_acts_before_the_look_back():
    answer = bill(model(**RULE, lookback_years=1), years(2018, [1, None, None, None, 2, 0]), 2024)
    assert left_out(answer) == [(1, "expired"), (2, "before_lookback")]


@every_calendar
@pytest.mark.parametrize("mode", MODES)
def test_under_any_model_the_quote_is_that_of_the_history_after_the_break(mode, dated):
    plain, periods = model_of(mode, dated), years(2017, [2, 1, None, None, None, 1, 0], dated)
    document = plain.model_dump()
    rule = type(plain).model_validate(document | {"rules": (document["rules"] or {}) | RULE})
    for row in periods:
        row.factors, row.group, row.amount = {"use": "car", "age": 40.0, "town": "A"}, "F", 900.0 * row.claims
    whole, later = (
        quote(each, own, others=[own], observed_until=D("2023-12-31"), priced=True)
        for each, own in ((rule, periods), (plain, periods[2:]))
    )
    assert left_out(whole)[:2] == [(2, "expired"), (1, "expired")]
    assert whole | {"claims_left_out": whole["claims_left_out"][2:]} == later


@every_calendar
def test_the_first_term_after_the_break_says_why_it_starts_anew(dated):
    rule, periods = model(dated, **RULE), years(2019, [0, None, None, None, 0], dated)
    said = [warned(bill(rule, periods, start(year, dated))).get("history_expired") for year in (2023, 2024)]
    assert said == ["note", None]
