"""`auto` finds what a simulation put in, adds nothing that it did not, and holds what the user set."""

import numpy as np
import polars as pl
import pytest

import core
from core.auto import search, validation
from core.history.simulate import simulate
from core.model import load_model
from tests.core.evidence.tools import DATED, dated, end_of, said, scored, sharded, trained
from tests.core.tariff.books import COLUMNS, ROLES, assert_same, codes, message, real, simulated
from tests.core.training import simulated as richer

AUTO = [{"name": "auto", "options": {"auto": True}}]
LEVELS = {"region": "categorical", "vehicle": "categorical"}


def auto(*book, **options):
    return trained(*book, auto=True, **options)[0]


def redrawn(frame, times, seed=0):
    """The same hidden risks, with the frequency multiplied by an expression."""
    mean = frame.select(
        pl.col("exposure") * pl.col("true_frequency") * pl.col("true_risk") * times
    ).to_series()
    return frame.with_columns(claims=np.random.default_rng(seed).poisson(mean))


@pytest.fixture(scope="module")
def linked():
    frame = redrawn(
        simulated(8000, 5, 2, e=-1.2, a=6.0),
        1 + 1.5 * (pl.col("region").str.len_chars() == pl.col("vehicle").str.len_chars() + 1),
    )
    return frame, auto(frame)


def test_a_variance_link_and_an_interaction_are_found(linked):
    chosen = linked[1].selection.chosen
    assert chosen["variance"] in ("power", "kernel") and "decay" not in chosen
    assert chosen["terms"] == [{"interaction": ["region", "vehicle"], "shrink": True}]


def test_the_record_gives_the_model_again_and_survives_loading(linked):
    frame, model = linked
    selection = model.selection
    again, _ = trained(frame, **selection.chosen)
    assert again == model.model_copy(update={"selection": None, "options": again.options})
    assert load_model(model.model_dump(mode="json"), model.definition) == model
    assert (selection.validation, selection.held_out) == ("out_of_time", ("2022", "2023", "2024"))
    assert [trial for trial in selection.trials if trial.kept][-1].options == selection.chosen
    assert "shrunk interaction region × vehicle" in selection.reason


def test_a_trials_gain_is_that_of_a_backtest_on_the_same_periods(linked):
    frame, model = linked
    candidates = [{"name": "chosen", "options": model.selection.chosen}]
    (score,) = scored(frame, periods=[2022, 2023, 2024], candidates=candidates)["candidates"]
    assert [x for x in model.selection.trials if x.kept][-1].gain == pytest.approx(score["balanced_gain"])


def test_fading_is_found():
    assert auto(richer.fading(3000, years=7), richer.COLUMNS, richer.FACTORS).decay.persistence < 0.9


def test_plain_books_mostly_get_the_plain_model():
    models = [auto(simulate(1500, 4, seed, a=1.5, e=0.0), COLUMNS, LEVELS) for seed in range(8)]
    plain = [
        not (x.decay or x.options.terms) and x.variance in ("constant", "negative_binomial") for x in models
    ]
    assert sum(plain) >= 6


def test_one_period_is_validated_by_policy_and_can_still_show_a_link_and_a_curve():
    frame = simulate(12_000, 1, 4, truth=True, e=-1.5, a=12.0).with_columns(exposure=6.0)
    frame = redrawn(frame, 1).with_columns(driver_age=(pl.col("driver_age") / 20) ** 5)
    model = auto(frame, {"claims": "claims", "exposure": "exposure"})
    assert (model.selection.validation, model.selection.score) == ("policy_folds", "negative_binomial")
    assert model.variance in ("power", "kernel") and model.options.term("driver_age").form


def test_what_the_user_sets_is_held():
    line = {"factor": "driver_age", "form": "linear"}
    model = auto(simulated(1500), variance="constant", decay=True, terms=[line], bounds=(0.5, 2), until=2022)
    for trial in model.selection.trials:
        assert {"variance": "constant", "decay": True, "bounds": [0.5, 2]}.items() <= trial.options.items()
        assert trial.options["terms"][0] == line
    assert (model.selection.held_out, model.fit.last_period) == (("2021", "2022"), 2022)


def test_groups_and_an_own_tariff_leave_only_what_they_can_be_combined_with():
    fleets = auto(richer.fleets(1500), richer.COLUMNS | {"group": "fleet"}, richer.FACTORS, groups=True)
    assert fleets.groups and {trial.options["variance"] for trial in fleets.selection.trials} == {"constant"}
    own = auto(simulated(1500), COLUMNS | {"prior_frequency": "true_frequency"})
    assert len(own.selection.trials) == 12 and not own.beta


def test_a_factor_with_too_many_levels_to_fit_is_shrunk():
    frame = simulated(2500, 2).with_columns(street="policy_id")
    model = auto(frame, COLUMNS, {"street": "categorical"}, variance="constant", decay=False)
    assert model.options.term("street").shrink and "2,500 levels" in model.selection.trials[0].reason


def test_shards_and_dates_change_no_choice():
    frame = simulated(1500)
    wanted = auto(frame, COLUMNS, LEVELS).selection
    found = auto(dated(frame), DATED, LEVELS, parts=3, as_of=end_of(2023)).selection
    assert_same(*([[x.change, x.kept, x.gain] for x in each.trials] for each in (found, wanted)), 1e-6)


def test_a_large_book_is_searched_on_a_sample_and_fitted_whole(monkeypatch):
    monkeypatch.setattr("core.auto.search._MOST_ROWS", 3000)
    model = auto(simulated(), COLUMNS, LEVELS, variance="constant")
    assert (model.fit.rows, model.selection.rows) == (12_000, pytest.approx(2250, rel=0.15))
    assert "25% of the policies" in model.selection.reason


def test_a_book_too_small_to_validate_gets_the_simplest_model_and_a_warning():
    model = core.fit(pl.DataFrame({"claims": [2]}), {"claims": "claims"}, auto=True)
    assert model.selection is None and "auto_not_validated" in codes(model)


def trial(model, change):
    (found,) = (each for each in model.selection.trials if each.change == change)
    return found


def test_a_trend_is_judged_by_plain_gain_where_two_periods_come_before():
    frame = redrawn(simulated(1500), (0.3 * (pl.col("period") - 2021)).exp())
    model = auto(frame, COLUMNS, {}, variance="constant", decay=False)
    assert model.trend.delta == pytest.approx(0.3, abs=0.07) and model.selection.chosen["trend"]
    assert trial(model, "trend").plain_gain > 0 and "precede 2021 " in trial(model, "trend").reason
    short = auto(frame, COLUMNS, {}, variance="constant", decay=False, until=2021)
    assert short.trend is None and "two training periods" in trial(short, "trend").reason
    assert auto(frame, COLUMNS, {}, variance="constant", decay=False, trend=False).trend is None


def test_counts_that_vary_less_than_poissons_get_buhlmann_straub():
    random = np.random.default_rng(0)
    chance = random.beta(1, 3, 300).repeat(5)
    frame = simulated(300, 5).with_columns(claims=random.binomial(1, chance), exposure=1.0)
    model = auto(frame, COLUMNS, {})
    assert model.estimator == "buhlmann_straub" and model.selection.experience_gain > 0.05
    assert "experience_rating_gains_nothing" not in codes(model)


def test_amounts_are_searched_alike_in_any_unit_of_money():
    frame = simulated(1500).with_columns(paid=pl.col("claims") * np.random.default_rng(0).gamma(4, size=6000))
    columns = {"policy_id": "policy_id", "period": "period", "exposure": "exposure", "amount": "paid"}
    books = (frame.with_columns(pl.col("paid") * unit) for unit in (1, 1000))
    small, large = (
        auto(book, columns, {"driver_age": "numeric", "vehicle": "categorical"}) for book in books
    )
    assert (small.target, small.selection.held_out) == ("amount", ("2022", "2023"))
    assert_same(
        *([[x.change, x.kept, x.gain] for x in each.selection.trials] for each in (small, large)), 1e-6
    )
    assert len(small.selection.trials) > 2


def test_a_start_that_fails_says_why_and_a_logarithm_mends_the_skewed_factor():
    random = np.random.default_rng(0)
    size = random.lognormal(0, 1.8, 3000)
    frame = pl.DataFrame({"size": size, "claims": random.poisson(0.2 * size * random.gamma(2, 0.5, 3000))})
    model = auto(frame, {"claims": "claims"}, {"size": "numeric"})
    first = model.selection.trials[0]
    assert (first.gain, first.kept) == (None, False) and "A numeric factor with a long tail" in first.reason
    assert model.options.term("size").powers == (0,) and trial(model, "logarithm of size").kept
    assert model.fit.actual_over_expected == pytest.approx(1, abs=0.1) and "unfit_tariff" not in codes(model)
    assert "no policy has an earlier period" in message(model, "experience_rating_gains_nothing")
    held = auto(frame, {"claims": "claims"}, {"size": "numeric"}, variance="negative_binomial")
    assert trial(held, "logarithms of size").kept and "unfit_tariff" not in codes(held)


def test_a_winner_that_fails_on_all_the_periods_gives_way_to_the_one_before(monkeypatch):
    def train(shards, definition, options, *more, **named):
        if options.trend and "trial_on" not in named:
            raise core.FitError("no_convergence", "The last period spoils it.")
        return real_train(shards, definition, options, *more, **named)

    real_train, frame = search.train, redrawn(simulated(1500), (0.3 * (pl.col("period") - 2021)).exp())
    monkeypatch.setattr(search, "train", train)
    model = auto(frame, COLUMNS, {}, variance="constant", decay=False)
    assert model.trend is None and "trend" not in model.selection.chosen
    assert not trial(model, "trend").kept and "The last period spoils it." in trial(model, "trend").reason


def test_it_never_does_worse_than_the_default_even_by_chance():
    selections = [auto(simulate(600, 3, seed), COLUMNS, LEVELS, decay=False).selection for seed in range(4)]
    kept = [[x for x in each.trials if x.kept] for each in selections]
    assert all(won[-1].gain >= each.default_gain for won, each in zip(kept, selections, strict=True))
    assert any(x.change == "the default options" for won in kept for x in won)


def test_it_and_a_backtest_say_when_experience_rating_gains_nothing():
    random = np.random.default_rng(0)
    frame = simulated(600).with_columns(claims=random.poisson(random.gamma(1, size=2400)), exposure=1.0)
    model = auto(frame, COLUMNS, {})
    assert message(model, "experience_rating_gains_nothing") in model.selection.reason
    tested = scored(frame, COLUMNS, {}, candidates=[{"name": "default"}])
    assert (
        "no_gain_shown" in said(tested)
        and "No candidate predicts as well" in tested["findings"][0]["message"]
    )


def test_folds_of_policies_come_from_the_products_own_hash():
    def splitmix(word):
        word = (word + 0x9E3779B97F4A7C15) % 2**64
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        return word ^ word >> 31

    def fold(name):
        word = splitmix(len(name) * 0x9E3779B97F4A7C15 + int.from_bytes(name.encode(), "little"))
        return splitmix((word ^ word >> 32) * 0x9E3779B97F4A7C15 % 2**64) % 3

    frame = simulated(60, 1).with_columns(policy_id=pl.format("P{}", pl.int_range(60)))
    (drawn,) = sharded(frame)[0].map(validation.draw, 2020, 1.0, False)
    for number, each in enumerate(validation.policy_folds(None)):
        assert {fold(name) for name in drawn.periods.filter(each.held_out)["policy_id"]} == {number}


def test_it_reaches_its_target_on_the_property_book():
    tested = scored(real("wi_property"), *ROLES["wi_property"], candidates=AUTO)
    assert tested["candidates"][0]["balanced_gain"] >= 0.49
