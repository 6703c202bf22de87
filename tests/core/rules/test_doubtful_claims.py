"""A claim whose type or whose day of report looks mistyped refers the quote, and its row in a renewal."""

import datetime as dt

import polars as pl
import pytest
from pytest import approx

import core
from core.history.definition import Definition
from core.history.periods import Claim, Period, PlacedClaim
from core.model import load_model
from tests.core.rating.books import every_calendar
from tests.core.rating.lives import Life, quote
from tests.core.rules.worked import D, bill, claim, model, start, warned, years

COUNTED = {"exclude_types": ["hail", "glass"]}
SIMILAR = {"similar_levels": "refer"}


@every_calendar
@pytest.mark.parametrize(
    ("kind", "counts", "doubted"),
    [
        *((kind, True, True) for kind in ("glass.", "Gl ass", "glàss", '"glass"')),
        *((kind, True, False) for kind in ("grass", "glass roof", None)),
        *((kind, False, False) for kind in ("glass", "GLASS")),
    ],
)
def test_a_type_that_is_nearly_an_excluded_one_counts_and_refers(dated, kind, counts, doubted):
    answer = bill(model(dated, COUNTED), years(2023, [[Claim(type=kind)]], dated), start(2024, dated))
    assert (answer["coefficient"], warned(answer)) == (approx((1 + counts) / 1.1), SIMILAR if doubted else {})
    assert all("'glass'" in each["message"] for each in answer["warnings"])


@pytest.mark.parametrize(("waived", "rules"), [(True, {}), (False, {"lookback_years": 1})])
def test_it_does_not_if_the_claim_is_left_out_anyway(waived, rules):
    periods = years(2022, [[Claim(type="glass.", waived=waived)], 0])
    assert warned(bill(model(False, COUNTED, **rules), periods, 2024)) == {}


def test_it_does_if_a_scale_counts_a_claim_from_before_the_look_back():
    periods = years(2022, [[Claim(type="glass.")], 0])
    answer = bill(model(False, COUNTED, scale="french", lookback_years=1), periods, 2024)
    assert (answer["level"], warned(answer)) == ("1.18", SIMILAR)


def test_a_count_column_that_is_nearly_an_excluded_type_refers_the_policies_that_have_such_a_claim():
    roles = {"policy_id": "id", "period": "year", "claims": ["own", "Glass."], "prior_frequency": "f"}
    rule = load_model({"variance": "constant", "sigma2": 1, "counted": COUNTED}, Definition(columns=roles))
    book = pl.DataFrame({"id": list("ABC"), "year": 2023, "f": 0.1, "own": [1, 1, 0], "Glass.": [2, 0, 0]})
    table = core.renew(rule, book)
    assert table["coefficient"].to_list() == approx([4 / 1.1, 2 / 1.1, 1 / 1.1])
    assert table["refer"].to_list() == [True, False, False]
    for row, said in zip(book.iter_rows(named=True), table["warnings"], strict=True):
        counts = {name: row[name] for name in roles["claims"]}
        answer = quote(
            rule, [Period(2023, 1.0, sum(counts.values()), prior_frequency=0.1, claims_by_type=counts)]
        )
        assert warned(answer) == (SIMILAR if counts["Glass."] else {})
        assert [f"{x['code']}: {x['message']}" for x in answer["warnings"]] == ([said] if said else [])


@every_calendar
@pytest.mark.parametrize("days", [1, 2])
@pytest.mark.parametrize("rules", [{}, {"scale": "french"}, {"lookback_years": 1}])
def test_a_claim_reported_after_tomorrow_refers_whether_or_not_it_counts(dated, days, rules):
    reported = str(dt.date.today() + dt.timedelta(days))
    periods = years(2022, [[claim("2022-05-01", reported)], 0], dated)
    answer = bill(model(dated, **rules), periods, start(2024, dated), as_of=D("2023-12-31"))
    assert warned(answer) == ({"implausible_date": "refer"} if days == 2 else {})
    assert (reported in str(answer["warnings"])) == answer["refer"] == (days == 2)


def test_so_does_one_that_falls_in_no_period():
    life = Life(years(2023, [0], True))
    life.unmatched = [PlacedClaim(D("2010-05-01"), claim("2010-05-01", "2999-01-01"))]
    answer = bill(model(True), life, D("2024-01-01"))
    assert warned(answer) == {"unmatched_claims": "note", "implausible_date": "refer"}
