"""What every link, risk model and rule must do. A new one joins by a line in `MODES`."""

import datetime as dt
import json
from contextlib import suppress
from typing import get_args

import numpy as np
import pytest

from core.errors import InputError
from core.history.periods import Period, PolicyHistory
from core.history.viewpoint import viewpoint
from core.model import Model, load_model
from core.rating.answers import quote_json
from core.rating.explaining import explain, period_of, quote_fields
from core.rating.fellows import Members
from core.rating.pricing import price, priced_fields
from core.rating.quoting import rate_policy
from core.rating.schedule import Schedule
from core.rating.typical import typical
from core.risk.base import RiskModel
from core.risk.catalogue import ESTIMATORS, Estimator
from core.rules.rule import BillRule, HistoryRule, Rule
from core.training.estimators.fits import FITS
from core.variance.catalogue import LINKS, Variance
from tests.core.rating.books import (
    MODES,
    every_calendar,
    history_of,
    model_of,
    quote,
    random_policies,
    renewal,
)


def kinds_of(base):
    """Every public subclass. A private one is some module's own tool, and no model can have it."""
    found = {each for kind in base.__subclasses__() for each in (kind, *kinds_of(kind))}
    return {kind for kind in found if not kind.__name__.startswith("_")}


def test_every_link_risk_model_and_rule_is_under_this_contract():
    models = [model_of(mode) for mode in MODES]
    assert {type(model.link) for model in models} == set(LINKS.values())
    assert {type(model.risk) for model in models} == kinds_of(RiskModel)
    contracts = [model.contract for model in models]
    rules = [rule for x in contracts for rule in (*x.history_rules, x.window, *x.bill_rules, x.scale) if rule]
    assert set(map(type, rules)) == kinds_of(Rule) - {HistoryRule, BillRule}
    assert set(get_args(Variance)) == set(LINKS)
    assert set(get_args(Estimator)) == set(ESTIMATORS) == set(FITS)


@pytest.mark.parametrize("mode", MODES)
def test_the_document_round_trips(mode):
    model = model_of(mode)
    text = model.model_dump_json()
    periods = [Period(2020, 1.0, 2, {"use": "van", "age": 30.0, "town": "A"})]
    for again in (Model.model_validate_json(text), load_model(json.loads(text), model.definition)):
        assert again.model_dump_json() == text
        assert quote(again, periods, priced=True) == quote(model, periods, priced=True)


@pytest.mark.parametrize("mode", MODES)
def test_a_link_treats_one_value_as_it_does_many(mode):
    link, values = model_of(mode).link, np.geomspace(1e-4, 100, 60)
    assert link.at(values) == pytest.approx([link.at(value) for value in values.tolist()], rel=1e-13)


@pytest.mark.parametrize(
    "mode", [mode for mode in MODES if "claim_types" not in mode and "amounts" not in mode]
)
def test_what_charts_are_told_is_what_a_quote_says(mode):
    model, factors = model_of(mode), {"use": "car", "age": 30.0, "town": "A"}
    newcomer = quote(model, [], factors=factors)
    frequency = newcomer["prior_frequency"]
    assert model.risk.variance(np.array([frequency])) == pytest.approx(newcomer["standard_error"] ** 2)
    answer = quote(model, [Period(year, 1.0, claims, factors) for year, claims in enumerate([0, 2, 1], 2018)])
    rating = typical(model, frequency, [0, 2, 1])
    assert rating.coefficient == pytest.approx(answer["coefficient"])
    assert rating.credibility.predicted.prediction[:2] == pytest.approx(
        (answer["unbounded_coefficient"], answer["credibility"])
    )


def ratings(mode, dated):
    """The rating and the quoted period of each policy of some random books, if it can be rated."""
    model, found = model_of(mode, dated), []
    schedule, view = Schedule.of(model), viewpoint(model.definition, as_of=dt.date(2022, 3, 1))
    for policies in (random_policies(seed, dated) for seed in range(4)):
        fellows = Members(lambda _, members=policies: members, schedule.calendar)
        for name, periods in policies.items():
            with suppress(InputError):
                rating = rate_policy(PolicyHistory(periods), schedule, view, name, fellows)
                found.append((rating, period_of(rating, view)))
    assert len(found) > 5
    return found


@every_calendar
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.filterwarnings("error::UserWarning")  # pydantic only warns of a value of another type
def test_a_quote_is_written_alike_from_its_fields(mode, dated):
    for rated in ratings(mode, dated):
        assert quote_json(quote_fields(*rated)).decode() == explain(*rated).model_dump_json()
        priced = *rated, 1.0, 300.0
        assert quote_json(priced_fields(*priced)).decode() == price(*priced).model_dump_json()


@every_calendar
@pytest.mark.parametrize("mode", MODES)
def test_the_parts_of_a_quote_add_up_to_it(mode, dated):
    for answer in (explain(*rated).model_dump() for rated in ratings(mode, dated)):
        parts = [*answer["history"], *([answer["group"]] if answer.get("group") else [])]
        assert sum(each["weight"] for each in parts) == pytest.approx(answer["credibility"], abs=1e-12)
        if "coefficient_floored" not in [each["code"] for each in answer["warnings"]]:
            total = 1 + sum(each["contribution"] for each in parts)
            assert total == pytest.approx(answer["unbounded_coefficient"])


def test_a_cost_that_overflows_is_written_as_null():
    assert quote_json({"expected_cost": float("inf")}) == b'{"expected_cost":null}'


@every_calendar
@pytest.mark.parametrize("mode", MODES)
def test_an_empty_shard_gives_an_empty_table_with_the_same_columns(mode, dated):
    model = model_of(mode, dated)
    empty, full = (
        renewal(model, history_of(policies, model.definition), 2023)
        for policies in ({}, random_policies(1, dated))
    )
    assert (len(empty), empty.schema) == (0, full.schema)
