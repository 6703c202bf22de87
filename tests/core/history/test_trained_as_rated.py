"""Training and backtests read the claims that the engine rates, wherever two features meet."""

import datetime as dt
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from core.evidence.backtests.folds import Predictor, predict, time_fold
from core.evidence.backtests.inar import Inar
from core.history.amounts import capped_amounts_in, period_amounts
from core.history.calendar import calendar_of
from core.history.counts import counts_by_type, typed_counts
from core.history.definition import Definition
from core.history.earning import earned
from core.history.periods import OPEN_END, Claim, Period, PolicyHistory
from core.history.policies import history_of, stored_policy
from core.history.rows import rows_of
from core.history.timeline import resolve
from core.history.viewpoint import viewpoint
from core.model import load_model
from core.rules.contract import Contract
from core.rules.counted import Counted
from core.rules.scales.scale import FRENCH
from tests.core.history.test_rows_and_tables import DATED, FLAT, book_of

TYPES = ["glass", "theft"]
NUMBERED = Definition(columns={"policy_id": "id", "period": "year", "claims": "n"})
BY_TYPE = Definition(columns={"policy_id": "id", "period": "year", "claims": TYPES})
AS_OF = dt.date(2021, 6, 30)


def book_for(definition):
    """Policies whose periods may list more claims than they count. None is waived: training counts those."""
    random, found = Random(5), dict(list(book_of(4, surplus=2).items())[:120])
    for periods in found.values():
        for year, period in enumerate(periods, 2010):
            own = (
                replace(x, waived=False, cost=x.cost and random.uniform(1, 1500))
                for x in period.claim_details
            )
            period.claim_details = tuple(own)
            if not definition.dated:
                period.period, period.end, period.term_end, period.cancelled = year, None, None, False
                period.claim_details = tuple(replace(x, date=None) for x in period.claim_details)
            if definition.type_columns:
                glass = random.randint(0, period.claims)
                period.claims_by_type = {"glass": glass, "theft": period.claims - glass}
        if definition.dated and random.random() < 0.2:
            periods[-1].end, periods[-1].term_end = OPEN_END, None
    return found


@pytest.mark.parametrize("counted", [None, Counted(per_accident=True, minimum_cost=300.0, minimum_fault=0.1)])
@pytest.mark.parametrize("definition", [DATED, NUMBERED, BY_TYPE], ids=["dated", "numbered", "by_type"])
def test_training_reads_the_claims_that_a_quote_counts(definition, counted):
    policies, view = book_for(definition), viewpoint(definition, as_of=AS_OF)
    stored = (stored_policy(PolicyHistory(own), calendar_of(definition)) for own in policies.values())
    scopes = [Contract(counted).counted_claims(resolve(x, view.earned_to), view) for x in stored]
    rows = rows_of(
        earned(history_of(policies, definition), definition, AS_OF, None, counted and counted.apply)
    )

    assert rows["claims"].tolist() == [x for scope in scopes for x in scope.counts]
    amounts = [x for scope in scopes for x in capped_amounts_in(scope, 700.0)]
    assert period_amounts(rows, 700.0).capped == pytest.approx(amounts)
    by_type = np.hstack([counts_by_type(scope, TYPES) for scope in scopes]).T
    assert typed_counts(rows, definition.type_columns, TYPES).tolist() == by_type.tolist()
    rated = {
        x.source.claim_id: (np.nan_to_num(x.cost, nan=-1), x.fault, max(x.reported, 0))
        for scope in scopes
        for x, weight in zip(scope.claims, scope.weights, strict=True)
        if x.listed and weight
    }
    assert rated == {
        x["claim_id"]: (
            pytest.approx(-1 if x["cost"] is None else x["cost"]),
            1 if x["fault_share"] is None else x["fault_share"],
            x["reported"].toordinal() if x["reported"] else 0,
        )
        for x in rows.listed.iter_rows(named=True)
    }


def predicted_for_2024(experience, **fields):
    """The backtest of a policy that had a glass claim of 400 in each year, and a theft of 900 in 2024."""
    glass, theft = Claim(type="glass", cost=400.0), Claim(type="theft", cost=900.0)
    periods = [
        Period(2023, 1.0, 1, claim_details=(glass,)),
        Period(2024, 1.0, 2, claim_details=(glass, theft)),
    ]
    roles = {"policy_id": "id", "period": "year", "type": "type", "cost": "cost"}
    definition = Definition(columns=NUMBERED.columns, claim_columns=roles)
    model = load_model(FLAT | {"counted": {"exclude_types": ["glass"]}} | fields, definition)
    history, fold = history_of({"A": periods}, definition), time_fold(2024, definition, None)
    return predict(history, [fold], [[Predictor(model, experience)]], None)[0]


def test_a_capped_model_is_scored_on_the_whole_cost_of_the_claims_that_it_counts():
    amounts = {"target": "amount", "cap": 500.0, "dispersion": 1.0, "estimator": "buhlmann_straub"}
    assert predicted_for_2024(True, **amounts).claims.tolist() == [900.0]


@pytest.mark.parametrize(("experience", "coefficient"), [(Inar(p=0.5, pairs=1), 0.5), (FRENCH, 0.95)])
def test_a_challenger_takes_a_year_with_no_counted_claim_as_claim_free(experience, coefficient):
    found = predicted_for_2024(experience)
    assert (found.expected / found.prior).item() == pytest.approx(coefficient)
