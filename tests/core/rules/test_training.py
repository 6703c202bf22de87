"""Rules in a fit and in the evidence on it, on a simulated book."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from pytest import approx

import core
from core.auto.fit import fit_model
from core.evidence.backtests.backtest import BacktestOptions, backtest
from core.evidence.monitoring import monitor
from core.history.frames import to_history
from core.history.periods import Period
from core.history.splitting import split
from core.rating.typical import typical
from tests.core.rating.books import quote

COLUMNS = {"policy_id": "id", "period": "year", "claims": "n"}
CLAIM_COLUMNS = {"policy_id": "id", "period": "year", "fault_share": "fault"}
FACTORS = {"use": "categorical"}
RULES = {"lookback_years": 2, "change_limits": [-0.1, 0.25], "balance": True}


@pytest.fixture(scope="module")
def book():
    """Five years of 1,500 policies in fleets of three. Of the `n` claims of a year, `faultless` are."""
    random, (policy, year) = np.random.default_rng(3), np.divmod(np.arange(7500), 5)
    frequency = np.where(policy % 2, 0.5, 0.2)
    risk = random.gamma(2, 0.5, 1500)[policy] * random.gamma(4, 0.25, 500)[policy // 3]
    claims = random.poisson(frequency * risk)
    columns = {"id": policy, "year": 2018 + year, "n": claims, "faultless": random.binomial(claims, 0.3)}
    return pl.DataFrame(columns | {"use": np.where(policy % 2, "van", "car"), "f": frequency}).with_columns(
        fleet=pl.col("id") // 3,
        start=pl.date("year", 3, 1),
        end=pl.date(pl.col("year") + 1, 3, 1) - dt.timedelta(1),
    )


def listed(book):
    numbered = (
        book.filter(pl.col("n") > 0)
        .with_columns(claim=pl.int_ranges("n"))
        .explode("claim", empty_as_null=False)
    )
    return numbered.select("id", "year", fault=(pl.col("claim") >= pl.col("faultless")).cast(pl.Float64))


def shards(book, model, claims=None):
    return split(to_history(book, model.definition, claims))


def income(table):
    return (table["prior_frequency"] * table["coefficient"]).sum()


def test_the_tariff_expects_only_the_claims_that_count(book):
    given = {"claims": listed(book), "claim_columns": CLAIM_COLUMNS, "decay": True}
    counted = core.fit(book, COLUMNS, FACTORS, counted={"minimum_fault": 0.5}, **given)
    at_fault = book.with_columns(n=pl.col("n") - pl.col("faultless"))
    plain = core.fit(at_fault, COLUMNS, FACTORS, decay=True)
    assert (counted.beta, counted.decay) == (plain.beta, plain.decay)
    renewed = core.renew(counted, book, claims=given["claims"])
    assert renewed["coefficient"].to_list() == approx(core.renew(plain, at_fault)["coefficient"].to_list())
    for model, says in ((counted, False), (core.fit(book, COLUMNS, FACTORS, **given), True)):
        assert ("faultless_claim_counted" in [each.code for each in model.warnings]) == says
    with pytest.raises(core.InputError, match="claims="):
        core.renew(counted, book)


def test_an_excluded_type_may_be_a_column_of_counts(book):
    typed = book.with_columns(own=pl.col("n") - pl.col("faultless"), Glass="faultless")
    columns = COLUMNS | {"claims": ["own", "Glass"]}
    counted = core.fit(typed, columns, FACTORS, counted={"exclude_types": ["glass"]})
    plain = core.fit(typed, COLUMNS | {"claims": "own"}, FACTORS)
    assert core.renew(counted, typed)["coefficient"].equals(core.renew(plain, typed)["coefficient"])
    answer = quote(counted, [Period(2020, 1.0, 3, {"use": "van"}, claims_by_type={"own": 1, "Glass": 2})])
    assert answer["coefficient"] == quote(plain, [Period(2020, 1.0, 1, {"use": "van"})])["coefficient"]
    assert [(each["claims"], each["reason"]) for each in answer["claims_left_out"]] == [(2, "excluded_type")]


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (COLUMNS, {"decay": True}),
        (COLUMNS | {"group": "fleet"}, {"groups": True}),
        (COLUMNS | {"prior_frequency": "f"}, {}),
        ({"policy_id": "id", "start": "start", "end": "end", "claims": "n"}, {"as_of": "2023-02-28"}),
    ],
    ids=["decay", "groups", "own tariff", "dated"],
)
def test_a_balanced_renewal_collects_what_the_bare_one_does(book, columns, options):
    dated = "start" in columns
    rules = RULES | {"cutoff_months": 2 if dated else None}
    asked = {"window": ("2023-03-01", "2023-03-01"), "as_of": "2023-02-28"} if dated else {}
    ruled = core.fit(book, columns, FACTORS, rules=rules, bounds=(0.7, 1.5), **options)
    bare = core.fit(book, columns, FACTORS, **options)
    assert abs(ruled.rules.balance - 1) > 0.01
    assert income(core.renew(ruled, book, **asked)) == approx(
        income(core.renew(bare, book, **asked)), rel=1e-8
    )


def test_rules_that_cannot_balance_say_how_near_they_come(book):
    billed = book.with_columns(billed=0.5)
    with pytest.raises(core.FitError, match=r"comes is 6\d\.\d\d%") as failure:  # 0.5 × 1.25, over about 1
        core.fit(billed, COLUMNS | {"billed_coefficient": "billed"}, FACTORS, rules=RULES)
    assert failure.value.code == "cannot_balance"


def test_a_backtest_balances_on_the_training_periods_and_scores_the_bill(book):
    known = core.fit(book, COLUMNS, FACTORS, rules=RULES, until=2021)
    assert known.rules == core.fit(book.filter(pl.col("year") <= 2021), COLUMNS, FACTORS, rules=RULES).rules
    options = {"bare": {}, "ruled": {"rules": RULES}, "scale": {"rules": {"scale": "french"}}}
    candidates = [{"name": name, "options": each} for name, each in options.items()]
    asked = BacktestOptions(candidates=[*candidates, {"name": "challenger", "scale": "french"}])
    result = backtest(shards(book, known), known.definition, asked, fit_model)
    bare, ruled, scale, challenger = result.candidates
    assert result.periods[0].fits[1].parameters.rules.balance == approx(known.rules.balance)
    assert ruled.expected == approx(core.renew(known, book, 2022)["posterior_frequency"].sum())
    assert bare.balanced_gain > ruled.balanced_gain > 0
    assert scale.balanced_gain == approx(challenger.balanced_gain, abs=1e-4)


def test_a_backtest_scores_the_claims_that_its_candidates_count(book):
    claims, counted = listed(book), {"counted": {"minimum_fault": 0.5}}
    model = core.fit(book, COLUMNS, FACTORS, claims=claims, claim_columns=CLAIM_COLUMNS)
    last = book.filter(year=2022).sum().row(0, named=True)
    for second, scored in ((counted, last["n"] - last["faultless"]), ({}, last["n"])):
        asked = BacktestOptions(
            candidates=[{"name": "a", "options": counted}, {"name": "b", "options": second}]
        )
        result = backtest(shards(book, model, claims), model.definition, asked, fit_model)
        assert result.claims == scored
        assert ("counted_differs" in [each.code for each in result.findings]) == (not second)


def test_monitoring_shows_what_was_expected_with_the_rules_and_without(book):
    ruled, bare = (core.fit(book, COLUMNS, FACTORS, rules=rules) for rules in (RULES, None))
    last, plain = (monitor(model, shards(book, model)).periods[-1] for model in (ruled, bare))
    assert last.expected == approx(core.renew(ruled, book, 2022)["posterior_frequency"].sum())
    assert last.expected_without_rules == approx(plain.expected)
    assert last.actual_over_expected_without_rules == approx(plain.actual_over_expected)


@pytest.mark.parametrize("rules", [RULES | {"cutoff_months": 3}, {"scale": "french", "cutoff_months": 2}])
def test_the_bonus_malus_table_is_what_a_quote_says(book, rules):
    columns = {"policy_id": "id", "start": "start", "end": "end", "claims": "n"}
    model, factors = core.fit(book, columns, FACTORS, rules=rules), {"use": "van"}
    periods = [
        Period(dt.date(year, 1, 1), 1.0, claims, factors, dt.date(year, 12, 31))
        for year, claims in enumerate([0, 0, 0, 1], 2017)
    ]
    # The two histories have their leap days in different years.
    assert typical(model, model.frequency(factors), [0, 0, 0, 1]).coefficient == approx(
        quote(model, periods)["coefficient"],
        rel=1e-3,
    )
