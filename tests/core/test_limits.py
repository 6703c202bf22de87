"""What passes a limit on work is refused by name, and for that policy alone."""

import contextvars
import datetime as dt
import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl
import pytest

import core
from core import limits
from core.errors import InputError
from core.history.definition import Definition
from core.history.periods import OPEN_END, Claim, Period, PolicyHistory
from core.history.viewpoint import viewpoint
from core.model import load_model
from core.rating.engine import Walk
from core.rating.fellows import Group, Members
from core.rating.outlook import outlook
from core.rating.quoting import rate_policy
from core.rating.schedule import Schedule
from core.rules import billed_scale

PLAIN = {"variance": "constant", "sigma2": 1, "beta": {"intercept": math.log(0.1)}}
DECAY = {"decay": {"permanent": 0.3, "persistence": 0.8}}
FRENCH = {"rules": {"scale": {"kind": "french"}}}
FORGIVING = {"rules": {"change_limits": [-0.1, 0.25], "forgive_after_years": 3}}
TYPES = [f"t{number}" for number in range(50)]
BY_TYPE = {
    "claim_types": {"types": [{"name": x, "share": 0.02} for x in TYPES], "covariance": np.eye(50).tolist()}
}
NUMBERED = {"policy_id": "id", "period": "year", "claims": "n"}
DATED = {"policy_id": "id", "start": "start", "end": "end", "claims": "n"}


def model_of(parameters, columns=NUMBERED):
    return load_model(PLAIN | parameters, Definition(columns=columns))


def rated(model, periods, **view):
    return rate_policy(PolicyHistory(periods), Schedule.of(model), viewpoint(model.definition, **view))


def years(count, claims=0):
    return [Period(year, 1.0, claims) for year in range(2025 - count, 2025)]


def table(**policies):
    """Each policy is its number of years and its claims in each."""
    rows = [(name, x.period, x.claims) for name, own in policies.items() for x in years(*own)]
    return pl.DataFrame(rows, ["id", "year", "n"], orient="row")


def test_an_open_period_is_followed_for_500_years_and_no_further():
    model, periods = model_of({}, DATED), [Period(dt.date(2000, 1, 1), 1.0, 0, end=OPEN_END)]
    assert rated(model, periods, as_of=dt.date(2499, 12, 31)).coefficient == pytest.approx(1 / 51)
    with pytest.raises(InputError, match=r"2000-01-01 is open.*not to 9001-01-01.*earlier `as_of`"):
        rated(model, periods, as_of=dt.date(9000, 1, 1))


def test_a_far_as_of_is_still_taken_for_closed_periods():
    periods = [Period(dt.date(2000, 1, 1), 1.0, 0, end=dt.date(2000, 12, 31))]
    assert rated(model_of({}, DATED), periods, as_of=dt.date(9000, 1, 1)).coefficient == pytest.approx(
        1 / 1.1
    )


def test_a_claim_with_a_wild_date_neither_counts_nor_stops_the_quote_of_an_open_period():
    claim = Claim(date=dt.date(8024, 5, 1))
    periods = [Period(dt.date(2020, 1, 1), 1.0, 1, end=OPEN_END, claim_details=(claim,))]
    rating = rated(model_of({}, DATED), periods, observed_until=dt.date(2024, 12, 31))
    assert rating.coefficient == pytest.approx(1 / 1.5) and len(rating.timeline.spans) < 510


def test_a_solve_that_is_too_large_is_refused_unless_a_look_back_makes_it_small():
    with pytest.raises(InputError, match=r"500 periods.*50 claim types can rate 50\. .*`lookback_years`"):
        rated(model_of(DECAY | BY_TYPE, NUMBERED | {"claims": TYPES}), years(500))
    model = model_of(DECAY | BY_TYPE | {"rules": {"lookback_years": 2}}, NUMBERED | {"claims": TYPES})
    assert rated(model, years(500)).coefficient == pytest.approx(rated(model, years(2)).coefficient)


@pytest.mark.parametrize("beside", [1, 40], ids=["alone in its set", "among others"])
def test_a_renewal_gives_the_quotes_error_for_too_much_work_and_rates_the_others(beside):
    model, usual = model_of(FRENCH), {f"p{number}": (25, 0) for number in range(beside)}
    with pytest.raises(InputError, match="25 periods and 25,000,000 claims") as refusal:
        rated(model, years(25, 1_000_000))
    found = core.renew(model, table(huge=(25, 1_000_000), **usual))
    assert found.filter(policy_id="huge").select("coefficient", "error").row(0) == (
        None,
        f"too_much_work: {refusal.value.detail}",
    )
    assert found["coefficient"].drop_nulls().to_list() == [0.5] * beside


def test_a_member_that_is_too_long_to_solve_fails_alone_and_informs_no_other():
    groups = {"groups": {"member_variance": 1.0, "group_variance": 0.2}}
    model = model_of(DECAY | BY_TYPE | groups, NUMBERED | {"claims": TYPES, "group": "group"})
    book = table(long=(60, 1), short=(2, 0)).with_columns(
        *(pl.col("n").alias(x) for x in TYPES), group=pl.lit("F")
    )
    long, short = core.renew(model, book).sort("policy_id").to_dicts()
    assert long["error"].startswith("history_too_long: The history has 60 periods")
    assert short["coefficient"] == pytest.approx(core.renew(model, book.filter(id="short"))["coefficient"][0])
    assert "cannot rate 60 period(s)" in short["warnings"]


def test_an_outlook_is_refused_for_the_work_of_all_its_renewals():
    model = model_of(DECAY | BY_TYPE, NUMBERED | {"claims": TYPES})
    asked = PolicyHistory(years(3)), Schedule.of(model), viewpoint(model.definition)
    assert len(outlook(*asked, 2).renewals) == 2
    with pytest.raises(InputError, match="fewer `years`"):
        outlook(*asked, 47)


def test_a_million_claims_reach_the_top_of_a_scale_and_are_not_kept_in_memory():
    billed_scale._kept_move.cache_clear()
    assert rated(model_of(FRENCH), years(1, 1_000_000)).coefficient == 3.5
    assert billed_scale._kept_move.cache_info().currsize == 0


def test_a_large_solve_is_not_begun_where_there_is_no_time_for_it(monkeypatch):
    monkeypatch.setattr(np.linalg, "solve", None)
    model = model_of(DECAY | BY_TYPE, NUMBERED | {"claims": TYPES})
    with pytest.raises(limits.NotBrief):
        limits.briefly(0.02, rated, model, years(40))


def test_a_request_that_has_used_its_time_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "MOST_SECONDS", -1)
    model = model_of({})
    with pytest.raises(InputError, match="of rating"):
        contextvars.copy_context().run(lambda: (limits.start_request(), rated(model, years(1))))
    assert rated(model, years(1)).coefficient == pytest.approx(1 / 1.1)


@pytest.fixture
def never_walked(monkeypatch):
    """A refusal must come before any past term is replayed."""
    monkeypatch.setattr(Walk, "standing", None)


def months(count, claims):
    starts = pl.date_range(dt.date(1900, 1, 1), dt.date(2000, 1, 1), "1mo", eager=True)[: count + 1]
    return [
        Period(
            start, 1 / 12, claims, end=after - dt.timedelta(1), claim_details=(Claim(date=start),) * claims
        )
        for start, after in pairwise(starts)
    ]


def test_a_rule_on_claims_counts_in_every_term_and_not_only_once_a_year(never_walked):
    with pytest.raises(InputError, match="500 periods and 10,000 claims under this model"):
        rated(model_of(FORGIVING, DATED), months(500, 20))


def test_a_long_outlook_of_short_terms_is_refused_before_its_first_rating(never_walked):
    model = model_of(FORGIVING, DATED)
    with pytest.raises(InputError, match=r"outlook of \d+ renewals .* fewer `years`"):
        outlook(PolicyHistory(months(200, 1)), Schedule.of(model), viewpoint(model.definition), 50)


def test_the_longest_outlook_of_a_long_real_life_is_given():
    model = model_of(DECAY | FORGIVING)
    found = outlook(PolicyHistory(years(40, 1)), Schedule.of(model), viewpoint(model.definition), 50)
    assert len(found.renewals) == 50


@pytest.mark.parametrize("place", [0, -1], ids=["in the past", "in the quoted risk"])
def test_a_missing_prior_is_refused_before_a_long_walk(never_walked, place):
    own = {"variance": "constant", "sigma2": 1} | FORGIVING
    model = load_model(own, Definition(columns=DATED | {"prior_frequency": "prior"}))
    periods = [replace(period, prior_frequency=0.1) for period in months(400, 1)]
    periods[place] = replace(periods[place], prior_frequency=None)
    with pytest.raises(InputError) as refusal:
        rated(model, periods)
    assert refusal.value.code == "missing_prior_frequency"


def test_a_group_that_no_request_has_time_to_replay_is_not_added_up(monkeypatch):
    monkeypatch.setattr(Group, "sums", None)
    groups = {
        "groups": {"member_variance": 1.0, "group_variance": 0.2},
        "rules": {"change_limits": [-0.1, 0.2]},
    }
    schedule = Schedule.of(model := model_of(DECAY | groups, NUMBERED | {"group": "group"}))
    periods = [replace(period, group="F") for period in years(500)]
    members = Members(lambda _: {f"m{number}": periods for number in range(100)}, schedule.calendar)
    asked = PolicyHistory(periods), schedule, viewpoint(model.definition), "m0", members
    with pytest.raises(InputError, match="over 60 s of rating"):
        contextvars.copy_context().run(lambda: (limits.start_request(), rate_policy(*asked)))


def test_the_ledgers_of_accepted_terms_count_as_work(never_walked):
    periods = [replace(period, billed_coefficient=1.0, accepted="[]") for period in years(300, 1)]
    with pytest.raises(InputError, match="300 periods and 300 claims"):
        rated(model_of(FRENCH), periods)
