"""The Bühlmann-Straub estimator on simulated amounts."""

import numpy as np
import polars as pl
import pytest

import core
from core.evidence.diagnostics.routine import diagnose
from core.history.frames import to_history
from core.numerics.shards import in_memory
from tests.core.training import simulated
from tests.core.training.simulated import FACTORS

COLUMNS = {"policy_id": "policy", "period": "year", "exposure": "payroll", "amount": "amount"}


def fit(book, factors=FACTORS, columns=COLUMNS, **options):
    return core.fit(book, columns, factors, exposure_kind="volume", **options)


def test_the_variance_and_the_dispersion_are_recovered():
    model = fit(simulated.amounts(4000)[0])
    assert (model.sigma2, model.dispersion) == pytest.approx((0.4, 1000), rel=0.06)
    assert model.standard_errors == model.clustered_standard_errors


@pytest.mark.parametrize("groups", [False, True])
def test_the_rates_add_up_to_the_amounts_after_credibility(groups):
    book = simulated.amounts(200)[0].with_columns(fleet=pl.col("risk").rank("dense") // 9)
    model = fit(book, columns=COLUMNS | {"group": "fleet"}, groups=groups)
    payrolls = book.group_by("policy", maintain_order=True).agg(pl.sum("payroll"))["payroll"]
    assert core.renew(model, book)["posterior_rate"].dot(payrolls) == pytest.approx(book["amount"].sum())
    assert model.fit.expected_claims == pytest.approx(book["amount"].sum())


def untidy_book():
    """With towns to shrink, and a use that never costs anything."""
    book, policy = simulated.amounts(300)[0], pl.col("policy")
    return book.with_columns(
        town=(policy % 12).cast(pl.String),
        use=pl.when(policy < 2).then(pl.lit("tractor")).otherwise("use"),
        amount=pl.col("amount") * (policy >= 2) * (1 + policy % 12 / 3),
    )


TERMS = [
    {"factor": "town", "shrink": True},
    {"factor": "age", "form": "fractional"},
    {"interaction": ["use", "age"]},
]


@pytest.mark.parametrize("unit", [1000, 1e-6])
def test_the_unit_of_money_changes_no_coefficient_and_no_finding(unit):
    def outcome(unit):
        book = untidy_book().with_columns(pl.col("amount") * unit)
        model = fit(book, FACTORS | {"town": "categorical"}, terms=TERMS, cap=20_000 * unit)
        report = diagnose(model, in_memory([to_history(book, model.definition)]))
        tests = [*model.fit.fractional_polynomials[0].tests, model.fit.interactions[0].likelihood_ratio]
        numbers = [*core.renew(model, book)["coefficient"], *(each.statistic for each in tests)]
        numbers += [model.dispersion / unit, report.decomposition.cid, *report.residuals[0].pearson]
        return numbers + report.credibility.model.credibility, [*report.findings, *model.warnings]

    (numbers, said), (scaled, said_again) = outcome(1), outcome(unit)
    assert scaled == pytest.approx(numbers, rel=1e-6, abs=1e-9)
    assert said_again == said


def test_a_level_that_cost_nothing_and_a_shrunk_one_are_weighed_against_the_dispersion():
    book = untidy_book()
    model = fit(book, FACTORS | {"town": "categorical"}, terms=TERMS[:1])
    noise, towns = model.dispersion, model.terms[-1]
    rates = core.renew(model, book)["prior_rate"].to_numpy().repeat(6)
    book = book.with_columns(expected=pl.col("payroll") * rates)
    relativity = np.exp(model.beta["use=tractor"])
    at_one = book.filter(use="tractor")["expected"].sum() / relativity
    assert relativity == pytest.approx(noise / (noise + at_one), rel=1e-5)
    town, own = book.filter(town=towns.levels[5][0]), towns.relativities[5]
    weight = towns.k * noise
    assert own == pytest.approx(
        (weight + town["amount"].sum()) / (weight + town["expected"].sum() / own), rel=1e-5
    )


def test_the_level_of_an_own_tariff_changes_no_rate():
    book, columns = simulated.amounts(100)[0], COLUMNS | {"prior_frequency": "rate"}
    books = [book.with_columns(rate=level / pl.col("age")) for level in (0.1, 4.0)]
    first, second = (core.renew(fit(each, {}, columns), each)["posterior_rate"].to_numpy() for each in books)
    assert second == pytest.approx(first)
