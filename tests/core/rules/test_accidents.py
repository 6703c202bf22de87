"""An accident that counts once keeps the cost of all its claims."""

import math

import polars as pl
import pytest
from pytest import approx

import core
from core.history.amounts import amounts_in, capped_amounts_in
from core.history.calendar import NEVER, NUMBERS
from core.history.definition import Definition
from core.history.earning import earned
from core.history.frames import to_history
from core.history.periods import Claim, Period, PolicyHistory
from core.history.policies import stored_policy
from core.history.scope import whole_history
from core.history.timeline import resolve
from core.rules.counted import Counted
from tests.core.losses import accidents
from tests.core.rating.books import POWER, own_model, quote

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
KEPT = {("crash", 1020.0, True), (None, 7.0, None), ("open", None, None)}


@pytest.mark.parametrize("amounts", [(None, None), (1050.0, 27.0)])
def test_a_quote_moves_an_accidents_costs_to_the_claim_that_counts(amounts):
    periods = []
    for year, amount in zip((2023, 2024), amounts, strict=True):
        own = tuple(Claim(**dict(zip(FIELDS[1:], row[1:], strict=True))) for row in CLAIMS if row[0] == year)
        periods.append(Period(year, 1.0, len(own), claim_details=own, amount=amount))
    scope = RULE.apply(whole_history(resolve(stored_policy(PolicyHistory(periods), NUMBERS), NEVER)))
    kept = [x for x, weight in zip(scope.claims, scope.weights, strict=True) if weight and x.listed]
    found = [
        (x.source.accident_id, *(None if math.isnan(y) else y for y in (x.cost, x.severe))) for x in kept
    ]
    assert len(found) == 3 and set(found) == KEPT
    answer = quote(own_model(**POWER, counted=RULE), periods, prior_frequency=0.1)
    assert [each["claim_id"] for each in answer["claims_left_out"]] == list("bcdg")
    assert (scope.counts, amounts_in(scope)) == ([1, 2], [1020, 7])
    assert capped_amounts_in(scope, 950)[0] == 950


def test_a_table_moves_them_alike():
    periods = pl.DataFrame({"policy_id": "P", "period": [2023, 2024], "amount": [1050.0, 27.0]})
    claims = pl.DataFrame(CLAIMS, schema=FIELDS, orient="row").with_columns(policy_id=pl.lit("P"))
    definition = Definition(
        columns={name: name for name in periods.columns},
        claim_columns={name: name for name in claims.columns},
    )
    kept = earned(to_history(periods, definition, claims), definition, None, counted=RULE.apply)
    assert len(kept.claims) == 3 and set(kept.claims.select("accident_id", "cost", "severe").rows()) == KEPT
    assert kept.periods.select("claims", "amount").rows() == [(1, 1020), (2, 7)]


def test_counting_per_accident_keeps_the_expected_amount():
    periods, claims = accidents.book(500)
    options = {"claims": claims, "target": "amount", **accidents.ROLES}
    by_claim = core.fit(periods, **options)
    by_accident = core.fit(periods, counted={"per_accident": True}, **options)
    assert by_accident.beta == approx(by_claim.beta)
