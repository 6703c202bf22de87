"""`auto` finds what a simulation put in, adds nothing that it did not, and holds what the user set."""

import numpy as np
import polars as pl
import pytest

import core
from core.history.simulate import simulate
from core.model import load_model
from tests.core.evidence.tools import DATED, dated, end_of, scored, trained
from tests.core.tariff.books import COLUMNS, ROLES, assert_same, codes, real, simulated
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
    assert len(own.selection.trials) == 9 and not own.beta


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


@pytest.mark.parametrize(
    ("name", "figure", "least"), [("fr_panel", "balanced_gain", 0.09), ("wi_property", "gain", 0.45)]
)
def test_it_reaches_its_targets_out_of_time(name, figure, least):
    assert scored(real(name), *ROLES[name], candidates=AUTO)["candidates"][0][figure] >= least
