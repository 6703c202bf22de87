"""The design of a scale, on books whose truth is known, and on the French panel."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from pydantic import ValidationError
from pytest import approx

import core
from core.auto.fit import fit_model
from core.errors import FitError, InputError
from core.evidence.backtests.backtest import BacktestOptions, backtest
from core.evidence.diagnostics.observed import basis_of
from core.history.frames import to_history
from core.history.splitting import split
from core.model import load_model
from core.scale_design.design import design_scale
from core.scale_design.options import DesignOptions, Shape
from core.scale_design.periods import periods_of
from core.scale_design.search import Fitter
from tests.core.scale_design.books import COLUMNS, FACTORS, FREQUENCY, TRUE, following
from tests.core.training import real

NARROW = {"levels": (7, 7), "first_claim": (2, 2)}


def design(model, table, claims=None, parts=1, progress=lambda *_: None, **asked):
    shards = split(to_history(table, model.definition, claims), parts)
    return design_scale(model, shards, DesignOptions(**asked), progress)


def chosen_of(found):
    (chosen,) = (each for each in found.candidates if each.chosen)
    return chosen


@pytest.fixture(scope="module")
def book():
    return following()


@pytest.fixture(scope="module")
def model(book):
    return core.fit(book, COLUMNS, FACTORS)


@pytest.fixture(scope="module")
def narrow(book, model):
    return design(model, book, **NARROW)


def test_it_finds_the_scale_that_a_book_follows_and_shows_its_progress():
    book, told = following(policies=12_000), []
    source = core.fit(book, COLUMNS, FACTORS)
    found, model = design(
        source, book, progress=lambda *now: told.append(now), levels=(5, 9), first_claim=(1, 3)
    )
    scale = found.scale
    assert (len(scale.coefficients), scale.start, scale.first_claim, scale.further_claims) == (7, 3, 2, 2)
    assert scale.coefficients == approx(TRUE, rel=0.03)
    assert {zone: model.frequency({"zone": zone}) for zone in FREQUENCY} == approx(FREQUENCY, rel=0.03)
    assert (model.rules.scale, model.rules.entry, model.options.given_scale) == (scale, "history", True)
    assert [each.levels for each in found.candidates] == [*range(5, 10), None]
    fractions = [fraction for _, fraction in told]
    assert fractions == sorted(fractions) and np.diff([0, *fractions, 1]).max() < 0.16


@pytest.mark.parametrize("seed", [0, 1, 19])  # by chance, the last two favour a scale in the last period
def test_without_hidden_risk_no_scale_is_worth_having(seed):
    book = following([1.0] * 7, seed=seed)
    with pytest.raises(FitError, match="No scale is worth having") as refusal:
        design(core.fit(book, COLUMNS, FACTORS), book, levels=(6, 7), first_claim=(1, 2))
    assert refusal.value.code == "no_scale_worth_having"


def test_nor_is_one_that_gains_nothing_on_the_last_period(book, model):
    book = pl.concat([book.filter(pl.col("period") < 2024), following([1.0] * 7, seed=1).filter(period=2024)])
    with pytest.raises(FitError, match="on 2024, under its standard error") as refusal:
        design(model, book, **NARROW)
    assert (refusal.value.code, refusal.value.extra["balanced_gain"] < 0) == ("no_scale_worth_having", True)


def test_on_the_french_panel_a_renewal_gains_most_of_what_credibility_does():
    """The ranges are cut down around the winner, for speed. `benchmarks.accuracy` searches them all."""
    table = real.table("fr_panel.parquet")
    plain = core.fit(table, **real.PANEL, until=2006, variance="constant")
    found, model = design(plain, table, levels=(11, 13), first_claim=(2, 2), until=2006)
    ends = found.scale.coefficients[0], found.scale.coefficients[-1]
    assert (len(found.scale.coefficients), found.scale.start, ends) == (12, 6, (0.34, 2.48))
    lived = table.filter(pl.col("Year") == 2007, pl.col("Expo") > 0).rename({"IDpol": "policy_id"})

    def deviance(renewed, frequency):
        rows = lived.cast({"policy_id": pl.String}).join(renewed, on="policy_id")
        claims, expected = rows["NbClaim"].to_numpy(), (rows[frequency] * rows["Expo"]).to_numpy()
        return sm.families.Poisson().deviance(claims, expected * claims.sum() / expected.sum())

    alone = deviance(core.renew(plain, table, 2007), "prior_frequency")
    assert 1 - deviance(core.renew(model, table, 2007), "posterior_frequency") / alone == approx(
        0.0698, abs=5e-5
    )


def glm(rows, *more, **options):
    zones = [rows["zone"] == zone for zone in FREQUENCY]
    design = np.column_stack([*zones, *more]).astype(float)
    return sm.GLM(rows["claims"].to_numpy(), design, sm.families.Poisson(), **options).fit()


def test_the_coefficients_and_the_likelihood_are_those_of_a_poisson_regression_on_the_level(book, narrow):
    found, earlier = narrow[0], book.filter(pl.col("period") < 2024)
    for scale, rows in (found.scale, book), (chosen_of(found).scale, earlier):
        ratio = np.exp(glm(rows, rows["level"]).params[-1])
        assert scale.coefficients == tuple(np.round(ratio ** (np.arange(7) - 3), 2))
    offset = np.log(scale.coefficients)[earlier["level"]]
    assert chosen_of(found).log_likelihood == approx(glm(earlier, offset=offset).llf - glm(earlier).llf)


def test_it_takes_the_fewest_levels_within_one_standard_error_of_the_best():
    book = following([round(1.2 ** (level - 5), 2) for level in range(12)], 1500, entry=5)
    found, _ = design(core.fit(book, COLUMNS, FACTORS), book, levels=(5, 12), first_claim=(2, 2))
    earlier = book.filter(pl.col("period") < 2024)
    claims = earlier["claims"].to_numpy().reshape(-1, 5)

    def by_policy(scale):
        levels = [np.full(len(claims), scale.start)]
        for own in claims.T[:-1]:
            levels.append(np.clip(levels[-1] + np.where(own, 2 * own, -1), 0, len(scale.coefficients) - 1))
        expected = glm(earlier, offset=np.log(scale.coefficients)[np.array(levels).T.ravel()]).mu
        return (claims.ravel() * np.log(expected) - expected).reshape(-1, 5).sum(axis=1)

    *ladders, _ = found.candidates
    best = by_policy(max(ladders, key=lambda each: each.log_likelihood).scale)
    short = [best - by_policy(each.scale) for each in ladders]
    close = [x.sum() <= x.std() * len(x) ** 0.5 for x in short]
    assert ladders[close.index(True)].chosen and short[close.index(True)].sum() > 0


def test_the_gains_are_those_of_a_backtest(book, model, narrow):
    found, entrants, shown = narrow[0], [{"name": "credibility"}], [narrow[0].credibility_gain]
    for each in found.candidates:
        options = {"given_scale": True, "rules": {"scale": each.scale}}
        entrants += (
            {"name": each.name, "options": options},
            {"name": f"{each.name}, old", "scale": each.scale},
        )
        shown += each.balanced_gain, each.balanced_gain_without_new_tariff
    shards = split(to_history(book, model.definition))
    tested = backtest(shards, model.definition, BacktestOptions(candidates=entrants), fit_model)
    assert shown == approx([each.balanced_gain for each in tested.candidates], abs=1e-6)
    band = tested.candidates[1].balanced_gain_interval
    assert found.standard_error == approx((band.high - band.low) / 2 / 1.96, rel=1e-3)
    assert chosen_of(found).share_kept == approx(shown[1] / shown[0])


def test_the_change_is_the_books_own_and_the_income_is_that_of_a_simulation(book, narrow):
    chosen, random = chosen_of(narrow[0]), np.random.default_rng(1)
    coefficients = np.array(chosen.scale.coefficients)
    before, after = (coefficients[book.filter(period=year)["level"]] for year in (2023, 2024))
    assert chosen.mean_change == approx(np.abs(after / before - 1).mean())

    options = {"until": 2023, "given_scale": True, "rules": {"scale": chosen.scale}}
    given, zones = core.fit(book, COLUMNS, FACTORS, **options), book.filter(period=2024)["zone"]
    new, alone = (
        np.tile(zones.replace_strict({x: tariff.frequency({"zone": x}) for x in FREQUENCY}), 50)
        for tariff in (given, given.with_beta(given.fit.poisson.beta))
    )
    variance, level, income = given.hidden_variance(alone), 3, {}
    risk = random.gamma(1 / variance, variance)
    for year in range(1, 11):
        claims = random.poisson(alone * risk)
        level = np.clip(level + np.where(claims, 2 * claims, -1), 0, 6)
        income[year] = new @ coefficients[level] / alone.sum()
    assert chosen.income == approx({year: income[year] for year in (1, 5, 10)}, abs=0.01)


def test_bounds_flatten_the_ratio_and_clip_nothing(book, model):
    found, _ = design(model, book, bounds=(0.595, 1.5), **NARROW)
    logs = np.log(found.scale.coefficients)
    assert logs.min() >= np.log(0.595) and logs.max() <= np.log(1.5)
    assert found.scale.coefficients[0] == 0.6 or found.scale.coefficients[-1] == 1.5
    assert np.ptp(np.diff(logs)) < 0.025


def test_shards_and_what_comes_after_until_change_nothing(book, model, narrow):
    later = book.filter(period=2024).with_columns(period=2025, claims=pl.col("claims") * 3)
    found, trained = design(model, pl.concat([book, later]), parts=3, until=2024, **NARROW)
    assert (found.scale, found.held_out, trained.beta) == (narrow[0].scale, "2024", approx(narrow[1].beta))
    assert (found.balanced_gain, found.standard_error) == approx(
        (narrow[0].balanced_gain, narrow[0].standard_error)
    )


def test_a_dated_book_is_designed_on_the_claims_that_count_under_its_cut_off(book, narrow):
    """Claims fall in June, so a cut-off of two months changes nothing, and one of eight delays them."""
    dated = book.with_columns(start=pl.date("period", 1, 1), end=pl.date("period", 12, 31))
    rows = np.repeat(np.arange(len(dated)), dated["claims"])
    own = dated.select("policy_id", day=pl.date("period", 6, 1))[rows]
    glass = dated.select("policy_id", day=pl.date("period", 3, 1))[::7]
    claims = pl.concat([own.with_columns(type=pl.lit("crash")), glass.with_columns(type=pl.lit("glass"))])
    roles = {"policy_id": "policy_id", "date": "day", "type": "type"}
    as_of, found = dt.date(2024, 12, 31), {}
    for months in 2, 8:
        rules = {"cutoff_months": months, "change_limits": [-0.1, 0.1]}
        options = {"counted": {"exclude_types": ["glass"]}, "rules": rules, "as_of": as_of}
        columns = {name: name for name in ("policy_id", "start", "end")}
        model = core.fit(dated, columns, FACTORS, claims=claims, claim_columns=roles, **options)
        found[months], trained = design(model, dated, claims, as_of=as_of, **NARROW)
        assert (trained.rules.cutoff_months, trained.rules.change_limits) == (months, None)
        assert trained.counted == model.counted
    assert (found[2].scale, found[2].held_out) == (narrow[0].scale, "2023-01-02")
    assert found[2].balanced_gain == approx(narrow[0].balanced_gain)
    assert found[8].balanced_gain < found[2].balanced_gain - 3 * found[2].standard_error


@pytest.mark.parametrize("kind", ["own tariff", "loaded", "constrained", "dispersed", "young", "new level"])
def test_every_kind_of_model_can_lend_its_options(book, model, kind):
    book = book.with_columns(
        own=pl.col("zone").replace_strict(FREQUENCY) * 2, size=pl.col("policy_id").cast(int)
    )
    if kind == "own tariff":
        model = core.fit(book, COLUMNS | {"prior_frequency": "own"})
    elif kind == "loaded":
        model = load_model(
            model.model_dump(include={"variance", "a", "e", "beta", "base_levels"}), model.definition
        )
    elif kind == "constrained":
        terms = [{"factor": "size", "form": "bands", "cuts": [1000, 2000, 3000], "monotone": "increasing"}]
        terms += [{"factor": "zone", "hold": {"town": 2.0}}]
        model = core.fit(book, COLUMNS, FACTORS | {"size": "numeric"}, terms=terms, trend=True)
    elif kind == "dispersed":
        model = core.fit(book, COLUMNS, FACTORS | {"size": "numeric"}, estimator="buhlmann_straub")
    elif kind == "young":
        shown = np.random.default_rng(0).binomial(book["claims"], np.where(book["period"] == 2024, 0.5, 1))
        model = core.fit(book := book.with_columns(claims=shown), COLUMNS, FACTORS, development=[0.5])
    else:
        moved = (pl.col("period") == 2024) & (pl.col("size") < 50)
        book = book.with_columns(zone=pl.when(moved).then(pl.lit("moon")).otherwise("zone"))
    found, trained = design(model, book, **NARROW)
    assert (found.scale.start, found.scale.coefficients) == (3, approx(TRUE, rel=0.08))
    assert trained.fit.actual_over_expected == approx(1)
    assert 0.9 < chosen_of(found).income[1] < 1.1
    assert trained.latest_period == model.latest_period


def test_the_tariff_of_a_candidate_keeps_a_monotone_order(book):
    order = sorted(FREQUENCY, key=FREQUENCY.get)
    terms, last = [{"factor": "zone", "monotone": "increasing", "order": order}], pl.col("period") == 2024
    model = core.fit(book.filter(~last), COLUMNS, FACTORS, terms=terms)
    shards, basis = split(to_history(book, model.definition), 1), basis_of(model)
    fitter = Fitter.of(shards.derive(periods_of, model, basis, 2024, last), model, basis, with_last=False)
    # So steep a scale charges the risky zones too much, and a free tariff would give some of it back.
    steps = dict(zip(basis.names, fitter.tariff(Shape(7, 2, 3).scale(1.5, rounded=False)).theta, strict=True))
    names = [f"zone={zone}" for zone in order]
    gaps = np.diff([model.fit.poisson.beta.get(name, 0) + steps.get(name, 0) for name in names])
    assert gaps.min() == approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("asked", "said"),
    [
        ({"levels": (9, 6)}, r"`levels` is \[9, 6\]: give the fewest first"),
        ({"first_claim": (3, 2)}, r"`first_claim` is \[3, 2\]"),
        ({"levels": (3, 4), "first_claim": (4, 5)}, "4 levels are only 3 steps from end to end"),
        ({"bounds": (1.1, 3.0)}, "leave out the entry level's 1.00"),
        ({"bounds": (0.98, 1.02)}, "no room for 6 levels"),
        ({"bounds": (1.0, 1.0)}, "no room for 6 levels"),
    ],
)
def test_ranges_that_admit_no_scale_are_refused(asked, said):
    with pytest.raises(ValidationError, match=said):
        DesignOptions(**asked)


def test_amounts_a_short_history_and_a_last_period_with_no_claim_are_refused(book, model):
    paid = book.with_columns(amount=pl.col("claims") * 900.0)
    with pytest.raises(InputError, match="this model predicts amounts"):
        design(core.fit(paid, COLUMNS | {"amount": "amount"}, FACTORS, target="amount"), paid)
    with pytest.raises(InputError, match=r"has 2 period\(s\) up to 2020, and a design needs three"):
        design(model, book, until=2020)
    with pytest.raises(FitError, match="Give an earlier period as `until`"):
        design(model, book.with_columns(pl.col("claims") * (pl.col("period") < 2024)), **NARROW)


def test_the_faults_are_those_of_the_claims_that_are_trained_on(book):
    """The claims of the first year are another insurer's, and have no fault."""
    table = book.with_columns(elsewhere=pl.col("period") == 2019)
    claims = table.filter("elsewhere", pl.col("claims") > 0).select("policy_id", "period", fault_share=0.0)
    roles = {role: role for role in claims.columns}
    columns = COLUMNS | {"external": "elsewhere"}
    model = core.fit(table, columns, FACTORS, claims=claims, claim_columns=roles, until=2023)
    history = to_history(table, model.definition, claims)
    found = periods_of(history, model, basis_of(model), 2024, pl.col("period") == 2024)
    assert found.faults.tolist() == [table.filter(~pl.col("elsewhere"))["claims"].sum(), 0, 0]
