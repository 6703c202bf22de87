"""The single quote and the tables are separate code over the same formulas. They must never differ."""

import datetime as dt
from dataclasses import asdict

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from core import rating
from core.errors import InputError
from tests.core.rating.books import MODES, history_of, model_of, random_policies

every_mode = pytest.mark.parametrize("dated", [False, True], ids=["numbered", "dated"])
seeds = st.integers(0, 2**31)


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
        answer = rating.quote(model, periods, period=period, as_of=as_of, others=others, priced=True)
    except InputError as error:
        assert row["error"] == f"{error.code}: {error.detail}"
        assert row["coefficient"] is row["posterior_frequency"] is row["warnings"] is None
        return
    if recorded := row.pop("others", None):
        summed = rating.others_summed(model, periods, others, row["group"], period, as_of)
        assert recorded == pytest.approx(asdict(summed), abs=1e-12)
        assert rating.quote(model, periods, period=period, as_of=as_of, others=summed, priced=True) == answer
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
    table = rating.renew(model, history, period=period, window=window, as_of=as_of, with_others=True)
    assert sorted(table["policy_id"]) == sorted(due)
    for row in table.iter_rows(named=True):
        check(model, policies, row, period, as_of)


@every_mode
@pytest.mark.parametrize("mode", MODES)
@settings(max_examples=8)
@given(seed=seeds)
def test_a_one_step_prediction_is_the_single_quote_for_that_period(mode, dated, seed):
    model, policies = model_of(mode, dated), random_policies(seed, dated)
    as_of = dt.date(2022, 3, 1) if dated else None
    table = rating.one_step_ahead(model, history_of(policies, model.definition, seed), as_of=as_of)
    assert len(table) == sum(map(len, policies.values()))
    for row in table.drop("exposure", "claims").iter_rows(named=True):
        check(model, policies, row, row["period"], as_of)


@every_mode
@pytest.mark.parametrize("mode", MODES)
def test_an_empty_shard_gives_an_empty_table_with_the_same_columns(mode, dated):
    model = model_of(mode, dated)
    asked = {"window": (dt.date.min, dt.date.max)} if dated else {"period": 2023}
    empty, full = (
        rating.renew(model, history_of(policies, model.definition), **asked)
        for policies in ({}, random_policies(1, dated))
    )
    assert (len(empty), empty.schema) == (0, full.schema)
