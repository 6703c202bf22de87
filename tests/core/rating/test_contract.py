"""What every link, risk model and rule must do. A new one joins by a line in `MODES`.

The single quote and the tables are separate code over the same formulas. They must never differ.
"""

import datetime as dt
import json
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import chain
from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from core.errors import InputError
from core.history.periods import Claim, Period, PlacedClaim, PolicyHistory
from core.model import Model, load_model
from core.rating import single
from core.rating.answers import fields_adapter
from core.rating.case import prepare
from core.rating.plain import is_plain, plain_fields
from core.rating.renewal import one_step_ahead, published, renew
from core.risk.base import GroupEvidence, RiskModel
from core.risk.catalogue import ESTIMATORS, Estimator
from core.rules.rule import Rule
from core.training.estimators.fits import FITS
from core.variance.catalogue import LINKS, Variance
from tests.core.rating.books import MODES, TREND, history_of, model_of, quote, random_policies

every_mode = pytest.mark.parametrize("dated", [False, True], ids=["numbered", "dated"])
PLAIN = ("power", "constant", "negative_binomial", "no_hidden_risk", "kernel")
seeds = st.integers(0, 2**31)


def kinds_of(base):
    return {each for kind in base.__subclasses__() for each in (kind, *kinds_of(kind))}


def test_every_link_risk_model_and_rule_is_under_this_contract():
    models = [model_of(mode) for mode in MODES]
    assert {type(model.link) for model in models} == set(LINKS.values())
    assert {type(model.risk) for model in models} == kinds_of(RiskModel)
    assert {type(rule) for model in models for rule in model.contract.rules} == kinds_of(Rule)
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
def test_one_value_is_treated_as_many_are(mode):
    model, values = model_of(mode), np.geomspace(1e-4, 100, 60)
    for owner in (model.link, model.contract):
        assert owner.many(values) == pytest.approx([owner.one(value) for value in values.tolist()], rel=1e-13)


@pytest.mark.parametrize(
    "mode", [mode for mode in MODES if "claim_types" not in mode and "amounts" not in mode]
)
def test_what_charts_are_told_is_what_a_quote_says(mode):
    model, factors = model_of(mode), {"use": "car", "age": 30.0, "town": "A"}
    newcomer = quote(model, [], factors=factors)
    frequency = newcomer["prior_frequency"]
    assert model.risk.variance(np.array([frequency])) == pytest.approx(newcomer["standard_error"] ** 2)
    answer = quote(model, [Period(year, 1.0, claims, factors) for year, claims in enumerate([0, 2, 1], 2018)])
    typical = model.risk.typical(frequency, *model.contract.window.of_years([0, 2, 1]))
    assert model.contract.typical(model.risk, frequency, [0, 2, 1]) == pytest.approx(answer["coefficient"])
    assert typical[:2] == pytest.approx((answer["unbounded_coefficient"], answer["credibility"]))


@every_mode
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.filterwarnings("error")  # pydantic only warns of a value that is not of its declared type
def test_a_quote_is_written_alike_from_its_fields(mode, dated):
    model, as_of, compared = model_of(mode, dated), dt.date(2022, 3, 1) if dated else None, 0
    for policies in (list(random_policies(seed, dated).values()) for seed in range(4)):
        for periods in policies:
            with suppress(InputError):
                prepared = prepare(model, periods, as_of=as_of, others=lambda _, them=policies: them[:2])
                written = fields_adapter().dump_json(single.quote_fields(prepared, "P", 1))
                assert written.decode() == single.quote(prepared, "P", 1).model_dump_json()
                compared += 1
    assert compared > 5


def written(make, *arguments):
    """The JSON of a quote's fields, or why it is refused."""
    try:
        fields = make(*arguments)
    except InputError as error:
        return error.code, error.detail
    return fields and fields_adapter().dump_json(fields)


def near_plain(periods):
    """A history made plain, and then with each thing that a quote may have to say something about."""
    first = periods[0]
    rows = [replace(x, factors=first.factors, claim_details=(), exposure=x.exposure or 1.0) for x in periods]
    yield from (PolicyHistory(periods), PolicyHistory(rows))
    yield PolicyHistory(rows, (PlacedClaim(first.period, Claim()),))
    changes = [
        {"cancelled": True},
        {"exposure": 0.0},
        {"exposure": 12.0},
        {"exposure": 1e12},
        {"claims": 400},
    ]
    changes += [{"claim_details": (Claim(waived=True),)}, {"external": True}, {"billed_coefficient": 2.0}]
    changes += [{"period": 20245}] if isinstance(first.period, int) else []
    yield from (PolicyHistory([*rows[:-1], replace(rows[-1], **change)]) for change in changes)


@every_mode
@pytest.mark.parametrize("mode", MODES)
def test_the_short_way_gives_the_single_quote_wherever_it_is_taken(mode, dated):
    model, taken = model_of(mode, dated), 0

    def long_way(history):
        return single.quote_fields(prepare(model, history.periods, unmatched=history.unmatched), "P", 1)

    for seed in range(6) if is_plain(model) else ():
        for history in chain(*map(near_plain, random_policies(seed, dated).values())):
            if short := written(plain_fields, model, history, "P", 1):
                assert short == written(long_way, history)
                taken += 1
    assert (taken > 100) == (mode in PLAIN and not dated)


@pytest.mark.parametrize(
    "option", [{"dispersion": 2.5}, {"trend": TREND}, {"target": "amount", "dispersion": 1.0}]
)
def test_an_option_that_modes_only_combine_closes_the_short_way_by_itself(option):
    plain = model_of("power")
    assert not is_plain(
        load_model(plain.model_dump(mode="json", exclude_none=True) | option, plain.definition)
    )


def test_an_age_closes_the_short_way():
    plain = model_of("power")
    aging = plain.definition.model_copy(update={"factors": plain.definition.factors | {"age": "age"}})
    assert not is_plain(plain.model_copy(update={"definition": aging}))


def test_a_cost_that_overflows_is_written_as_null():
    assert fields_adapter().dump_json({"expected_cost": float("inf")}) == b'{"expected_cost":null}'


def flat(answer):
    """A quote under the names of a renewal's columns."""
    found = dict(answer)
    for name, own in answer.get("claim_types", {}).items():
        found |= {f"{field}:{name}": value for field, value in own.items()}
    if "group" in answer:
        group = answer["group"] or {}
        found |= {"group": group.get("id"), "group_coefficient": group.get("coefficient")}
    said = " | ".join(f"{each['code']}: {each['message']}" for each in answer["warnings"])
    past = sum(each["expected_claims"] for each in answer["history"])
    return found | {"warnings": said or None, "error": None, "past_expected": past}


def check(model, policies, row, period, as_of):
    periods = policies[policy_id := row.pop("policy_id")]
    others = [rows for name, rows in policies.items() if name != policy_id]
    try:
        answer = quote(model, periods, period=period, as_of=as_of, others=others, priced=True)
    except InputError as error:
        assert row["error"] == f"{error.code}: {error.detail}"
        assert row["coefficient"] is row["posterior_frequency"] is row["warnings"] is None
        return
    if recorded := row.pop("others", None):
        prepared = prepare(model, periods, period=period, as_of=as_of, others=lambda group: others)
        summed, standing = prepared.case.others, prepared.billing and prepared.billing.standing
        if "standing" in row:
            assert row.pop("standing") == pytest.approx(asdict(standing))
        for name, value in asdict(GroupEvidence(**recorded)).items():
            assert value == pytest.approx(getattr(summed, name), abs=1e-12)
        assert (
            quote(model, periods, period=period, as_of=as_of, others=summed, standing=standing, priced=True)
            == answer
        )
    shown = flat(answer)
    for name, value in row.items():
        assert shown[name] == (
            pytest.approx(value, rel=1e-11, abs=1e-13) if isinstance(value, float) else value
        )
    parts = [*answer["history"], *([answer["group"]] if answer.get("group") else [])]
    assert sum(each["weight"] for each in parts) == pytest.approx(answer["credibility"], abs=1e-12)
    if "coefficient_floored" not in (row["warnings"] or ""):
        assert 1 + sum(each["contribution"] for each in parts) == pytest.approx(
            answer["unbounded_coefficient"]
        )


@every_mode
@pytest.mark.parametrize("mode", MODES)
@settings(max_examples=20)
@given(seed=seeds, period=st.integers(2019, 2026), day=st.integers(0, 1800), shuffle=st.none() | seeds)
def test_a_renewal_row_is_the_single_quote(mode, dated, seed, period, day, shuffle):
    model, policies = model_of(mode, dated), random_policies(seed, dated)
    history = history_of(policies, model.definition, shuffle)
    if dated:
        period, as_of, window = None, dt.date(2019, 1, 1) + dt.timedelta(day), (dt.date.min, dt.date.max)
        due = set(policies)
    else:
        as_of = window = None
        due = {name for name, rows in policies.items() if {period - 1, period} & {row.period for row in rows}}
    table = renew(model, history, period=period, window=window, as_of=as_of, next_only=True, with_others=True)
    assert sorted(table["policy_id"]) == sorted(due)
    for row in published(table, model).iter_rows(named=True):
        check(model, policies, row, period, as_of)


@every_mode
@pytest.mark.parametrize("mode", MODES)
@settings(max_examples=8)
@given(seed=seeds)
def test_a_one_step_prediction_is_the_single_quote_for_that_period(mode, dated, seed):
    model, policies = model_of(mode, dated), random_policies(seed, dated)
    as_of = dt.date(2022, 3, 1) if dated else None
    table = one_step_ahead(model, history_of(policies, model.definition, seed), as_of=as_of)
    assert len(table) == sum(map(len, policies.values()))
    for row in published(table, model).drop("exposure", "claims", "prior").iter_rows(named=True):
        check(model, policies, row, row["period"], as_of)


@every_mode
@pytest.mark.parametrize("mode", MODES)
def test_an_empty_shard_gives_an_empty_table_with_the_same_columns(mode, dated):
    model = model_of(mode, dated)
    asked = {"window": (dt.date.min, dt.date.max)} if dated else {"period": 2023}
    empty, full = (
        renew(model, history_of(policies, model.definition), **asked)
        for policies in ({}, random_policies(1, dated))
    )
    assert (len(empty), empty.schema) == (0, full.schema)
