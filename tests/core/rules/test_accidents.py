"""An accident that counts once keeps the cost of all its claims."""

import polars as pl
import pytest
from pytest import approx

import core
from core.history.amounts import period_amount
from core.history.definition import Definition
from core.history.frames import to_history
from core.history.left_out import LeftOut
from core.history.periods import Claim, Period
from core.rules.counted import Counted
from tests.core.losses import accidents

RULE = Counted(per_accident=True, exclude_types=("glass",))
CLAIMS = [
    (2023, "a", "crash", "own", 100.0, False),
    (2023, "b", "crash", "injury", 900.0, True),
    (2023, "c", "crash", "glass", 50.0, None),
    (2024, "d", "crash", "injury", 20.0, None),
    (2024, "e", None, "own", 7.0, None),
    (2024, "f", "open", "own", None, None),
    (2024, "g", "open", "own", None, None),
]
FIELDS = ["period", "claim_id", "accident_id", "type", "cost", "severe"]
KEPT = [("a", 1020.0, True), ("e", 7.0, None), ("f", None, None)]


@pytest.mark.parametrize("amounts", [(None, None), (1050.0, 27.0)])
def test_a_quote_moves_an_accidents_costs_to_the_claim_that_counts(amounts):
    periods = []
    for year, amount in zip((2023, 2024), amounts, strict=True):
        own = tuple(Claim(**dict(zip(FIELDS[1:], row[1:], strict=True))) for row in CLAIMS if row[0] == year)
        periods.append(Period(year, 1.0, len(own), claim_details=own, amount=amount))
    kept = RULE.one(periods, LeftOut())
    assert [(each.claim_id, each.cost, each.severe) for row in kept for each in row.claim_details] == KEPT
    assert [(row.claims, period_amount(row, None)) for row in kept] == [(1, 1020), (2, 7)]
    assert period_amount(kept[0], 950) == 950


def test_a_table_moves_them_alike():
    periods = pl.DataFrame({"policy_id": "P", "period": [2023, 2024], "amount": [1050.0, 27.0]})
    claims = pl.DataFrame(CLAIMS, schema=FIELDS, orient="row").with_columns(policy_id=pl.lit("P"))
    definition = Definition(
        columns={name: name for name in periods.columns},
        claim_columns={name: name for name in claims.columns},
    )
    kept = RULE.many(to_history(periods, definition, claims))
    assert kept.claims.select("claim_id", "cost", "severe").sort("claim_id").rows() == KEPT
    assert kept.periods.select("claims", "amount").rows() == [(1, 1020), (2, 7)]


def test_counting_per_accident_keeps_the_expected_amount():
    periods, claims = accidents.book(500)
    options = {"claims": claims, "target": "amount", **accidents.ROLES}
    by_claim = core.fit(periods, **options)
    by_accident = core.fit(periods, counted={"per_accident": True}, **options)
    assert by_accident.beta == approx(by_claim.beta)
