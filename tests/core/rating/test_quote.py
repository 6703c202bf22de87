import datetime as dt
import math
import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from core.errors import InputError
from core.history.periods import Claim, Period
from core.rating.renewal import renewal_summary, renewal_totals
from core.rules.premium import premium, premiums
from tests.core.rating.books import DECAY, POWER, history_of, model_of, own_model, quote, renewal, year
from tests.shared import reference

histories = st.lists(
    st.tuples(st.integers(1, 4), st.integers(0, 4), st.floats(0.005, 20), st.floats(0.01, 1)),
    min_size=1,
    max_size=9,
).map(lambda rows: [year(sum(x[0] for x in rows[: i + 1]), *row[1:]) for i, row in enumerate(rows)])
links = st.fixed_dictionaries({"variance": st.just("power"), "a": st.floats(0.1, 30), "e": st.floats(-2, 1)})
decays = st.fixed_dictionaries({"permanent": st.floats(0, 1), "persistence": st.floats(0, 1)})
frequencies = st.floats(0.005, 20)


def coefficient(model, periods, **options):
    return quote(model, periods, **options)["coefficient"]


def test_the_worked_quotes_match_the_reference():
    worked = reference("credibility.json")
    assert any("decay" in case for case in worked["cases"])
    for case in worked["cases"]:
        model = own_model(**worked["parameters"], variance=case["variance"], decay=case.get("decay"))
        rows = zip(
            case["years_before"], case["claims"], case["prior_frequency"], case["exposure"], strict=True
        )
        periods = [year(2020 - before, *rest) for before, *rest in rows]
        answer = quote(model, periods, period=2020, prior_frequency=case["next_prior_frequency"])
        answer["weights"] = [each["weight"] for each in answer["history"]]
        for name, value in case["expected"].items():
            assert answer[name] == pytest.approx(value, abs=1e-8), (case["name"], name)


def test_the_published_spanish_book_gives_its_bonus_and_its_malus():
    model = own_model(**POWER)
    assert [round(coefficient(model, [year(2020, n)]), 5) for n in (0, 1)] == [0.92510, 1.99504]
    outlook = quote(model, [], prior_frequency=0.07, priced=True)["next_renewal"]
    assert [round(each["coefficient"], 5) for each in outlook] == [0.92510, 1.99504, 3.06498]


@given(links, frequencies, frequencies, st.floats(0.01, 1))
def test_one_period_follows_its_closed_form(link, before, after, exposure):
    answer = quote(own_model(**link), [year(1, 1, before, exposure)], prior_frequency=after)
    first, quoted = (frequency ** link["e"] / link["a"] for frequency in (before, after))
    information = exposure * before * first
    assert answer["credibility"] == pytest.approx(
        information / (1 + information) * quoted / max(first, quoted)
    )


@given(histories, st.floats(0, 20))
def test_the_general_solver_gives_the_closed_form_of_one_variance(periods, variance):
    claims, expected = sum(x.claims for x in periods), sum(x.exposure * x.prior_frequency for x in periods)
    for decay in (None, {"permanent": 1, "persistence": 0.5}):
        model = own_model(variance="constant", sigma2=variance, decay=decay)
        assert coefficient(model, periods) == pytest.approx(
            (1 + variance * claims) / (1 + variance * expected)
        )


@given(histories, links, st.none() | decays, frequencies, st.data())
def test_a_coefficient_is_positive_and_one_more_claim_never_lowers_it(periods, link, decay, frequency, data):
    model = own_model(**link, decay=decay)
    before = coefficient(model, periods, prior_frequency=frequency)
    claim_free = coefficient(model, [replace(row, claims=0) for row in periods], prior_frequency=frequency)
    data.draw(st.sampled_from(periods)).claims += 1
    assert 0 < claim_free <= min(before, 1)
    assert before <= coefficient(model, periods, prior_frequency=frequency)


@given(histories, links, st.none() | decays, st.randoms(use_true_random=False))
def test_the_order_of_rows_does_not_matter(periods, link, decay, shuffler):
    model = own_model(**link, decay=decay)
    assert quote(model, shuffler.sample(periods, len(periods))) == quote(model, periods)


@given(histories, links, st.floats(0.1, 0.9))
def test_splitting_a_period_in_two_changes_nothing(periods, link, share):
    first, model = periods[0], own_model(**link)
    halves = [
        replace(first, period=0, exposure=share * first.exposure, claims=0),
        replace(first, exposure=(1 - share) * first.exposure),
    ]
    assert coefficient(model, halves + periods[1:]) == pytest.approx(coefficient(model, periods), rel=1e-7)


def test_weights_that_would_be_negative_are_the_least_squares_under_that_constraint():
    model, draw, constrained = own_model(variance="power", a=1, e=-1.5, decay=DECAY), random.Random(1), 0
    for _ in range(400):
        frequency = np.array([math.exp(draw.uniform(-3, 2)) for _ in range(7)])
        variance, lags = frequency**-1.5, np.abs(np.subtract.outer(range(7), range(7)))
        whole = np.minimum.outer(variance, variance) * (0.3 + 0.7 * 0.8**lags)
        system, target = whole[:-1, :-1] + np.diag(1 / frequency[:-1]), whole[-1, :-1]
        root = np.linalg.cholesky(system)
        best = nnls(root.T, np.linalg.solve(root, target))[0]
        if np.linalg.solve(system, target).min() < 0 and best.sum() < 1:
            constrained += 1
            periods = [year(index, 1, value) for index, value in enumerate(frequency[:-1].tolist())]
            answer = quote(model, periods, prior_frequency=float(frequency[-1]))
            assert [each["weight"] for each in answer["history"]] == pytest.approx(best, abs=1e-9)
    assert constrained > 5


def test_no_history_gives_one_and_the_prior_error():
    answer = quote(own_model(**POWER), [], prior_frequency=0.07)
    assert (answer["coefficient"], answer["credibility"], answer["history"]) == (1, 0, [])
    assert answer["standard_error"] == pytest.approx(math.sqrt(0.07**-0.839 / 8.05))


def test_a_coming_period_lends_its_frequency_and_earns_no_bonus():
    model, past = own_model(**POWER), [year(2020, 1)]
    assert quote(model, [*past, year(2021, 0, 0.2, 0.0)]) == quote(model, past, prior_frequency=0.2)


def test_only_earlier_periods_count():
    model = own_model(**POWER)
    assert quote(model, [year(1), year(2, 5), year(3, 5)], period=2) == quote(model, [year(1)])


def test_the_link_is_held_at_the_edge_of_its_range_and_reads_the_uncalibrated_frequency():
    model = own_model(**POWER, prior_frequency_range=[0.07, 0.5], calibration=2)
    variance = 0.07**-0.839 / 8.05
    answer = quote(model, [year(1, 1, 0.01)])
    assert answer["coefficient"] == pytest.approx((1 + variance) / (1 + variance * 0.02))
    assert answer["posterior_frequency"] == pytest.approx(0.02 * answer["coefficient"])


def test_bounds_apply_last_and_to_the_premium():
    answer = quote(own_model(**POWER, bounds=[0.5, 1.5]), [year(1, 1)], base_premium=420, priced=True)
    assert (answer["coefficient"], answer["premium"]) == (1.5, 630)
    assert (answer["unbounded_coefficient"], answer["posterior_frequency"]) == pytest.approx(
        (1.995040157, 0.105)
    )


def test_money_rounds_half_up_where_floats_would_round_down():
    cases = [(1.005, 1.0, 1.01), (100.1, 1.15, 115.12), (0.01, 0.5, 0.01), (420.0, 0.7222499, 303.34)]
    bases, coefficients, expected = zip(*cases, strict=True)
    assert tuple(map(premium, bases, coefficients)) == expected
    assert tuple(premiums(np.array(bases), np.array(coefficients))) == expected


@pytest.mark.parametrize(
    ("periods", "options", "code"),
    [
        ([year(1), year(1)], {}, "duplicate_period"),
        ([year(5)], {"period": 2}, "period_before_history"),
        ([year(5)], {"period": dt.date(2020, 1, 1)}, "invalid_period"),
        ([], {}, "missing_prior_frequency"),
        ([year(1, 0, 1e12)], {}, "extreme_history"),
    ],
)
def test_a_history_that_cannot_be_rated_is_refused(periods, options, code):
    with pytest.raises(InputError) as refusal:
        quote(own_model(**POWER), periods, **options)
    assert refusal.value.code == code


FACTORS = {"use": "car", "age": 40.0, "town": "A"}


def test_an_unseen_level_in_a_past_period_is_refused_by_name():
    periods = [Period(1, 1.0, 0, FACTORS | {"use": "bus"}), Period(2, 1.0, 0, FACTORS)]
    with pytest.raises(InputError, match="'bus' of 'use'"):
        quote(model_of("power"), periods)


@pytest.mark.parametrize(
    ("as_of", "quoted", "history"),
    [
        ("2023-12-31", "2024-01-01", []),
        ("2024-01-01", "2025-01-01", [(1 / 366, 1)]),
        ("2024-06-30", "2025-01-01", [(182 / 366, 1)]),
        ("2024-07-01", "2025-01-01", [(183 / 366, 2)]),
        ("2030-01-01", "2025-01-01", [(1, 2)]),
    ],
)
def test_a_dated_period_earns_day_by_day_and_a_dated_claim_counts_from_its_day(as_of, quoted, history):
    claims = (Claim(date=dt.date(2024, 7, 1)), Claim())
    periods = [Period(dt.date(2024, 1, 1), 1.0, 2, FACTORS, dt.date(2024, 12, 31), claim_details=claims)]
    answer = quote(model_of("power", dated=True), periods, as_of=dt.date.fromisoformat(as_of))
    assert str(answer["period"]) == quoted
    assert [(each["exposure"], each["claims"]) for each in answer["history"]] == history


def test_the_summary_adds_up_over_shards_and_leaves_out_errors():
    model = own_model(variance="constant", sigma2=1, bounds=[0.6, 2])
    shards = [
        {"A": [year(1, 0, 1.0)], "B": [year(1, 1, 0.5)]},
        {"C": [year(1, 9, 0.5)], "D": [year(1, 0, None)]},
    ]
    tables = [renewal(model, history_of(each, model.definition), period=2) for each in shards]
    assert renewal_summary([renewal_totals(each) for each in tables], model).model_dump() == {
        "policies": 4,
        "errors": 1,
        "referred": 0,
        "cancelled": 0,
        "bounds": (0.6, 2),
        "share_at_lower_bound": pytest.approx(1 / 3),
        "share_at_upper_bound": pytest.approx(1 / 3),
        "share_at_lower_limit": None,
        "share_at_upper_limit": None,
        "off_balance": pytest.approx((0.6 + 0.5 * 4 / 3 + 0.5 * 2) / 2),
    }
