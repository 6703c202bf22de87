"""Cases in which a law once failed, shrunk and written out."""

from dataclasses import replace
from datetime import date

import pytest

from core.history.due import InWindow
from core.history.ledger import Entry, Ledger
from core.history.periods import Claim, PlacedClaim
from core.rating.one_step import one_step_ahead
from core.rating.outlook import outlook
from core.rating.renewal import renew
from service.usecases.rating.inputs import Inputs, priced
from tests.core.laws.contracts import FLAT_TARIFF, Portfolio, tariff
from tests.core.laws.stories import Story, Term
from tests.core.laws.tables import stored_tables
from tests.core.laws.test_writes import change, french_level, report
from tests.core.laws.worlds import World

PLAIN = {"variance": "constant", "sigma2": 1.0}
BY_HISTORY = {"scale": {"kind": "french"}, "entry": "history"}
DATED, BILLED = Portfolio(), {"billed_coefficient": 0.77}


def year(number, **fields):
    return Term(date(number, 1, 1), date(number, 12, 31), **fields)


def story(*terms, claims=()):
    placed = tuple(PlacedClaim(claim.date, claim) for claim in claims)
    return Story(terms, {terms[0].start: ("family", None)}, placed)


def world_of(*stories, book=DATED, today=date(2022, 12, 31), **model):
    document = PLAIN | ({} if book.own_tariff else FLAT_TARIFF) | model
    return World(book, {1: document}, {1: None}, dict(zip("AB", stories, strict=False)), today)


def forecast(world):
    return outlook(world.histories["A"], world.schedule, world.view(), years=1).renewals


def test_the_padding_before_a_short_history_is_not_billed():
    short, long = story(year(2022, bill=BILLED)), story(year(2021), year(2022))
    world = world_of(short, long, rules={"change_limits": [-0.1, 0.25]})
    assert one_step_ahead(world.loaded[1], stored_tables(world), None, world.view())["coefficient"][0] == 1


def test_a_cost_tariff_reads_an_age_beside_the_users_own_tariff():
    amounts = {"tariff": tariff(0.0, 0.0, 0.01), "scale": 1.0, "policy_variance": 0.3, "claim_variance": 1.0}
    world = world_of(story(year(2022)), book=Portfolio(own_tariff=True), costs={"amounts": amounts})
    table = renew(world.loaded[1], stored_tables(world), InWindow(), world.view())
    assert [world.quote().prior_cost, table["prior_cost"][0]] == pytest.approx([1.521962] * 2)  # exp(0.42)


def test_a_counted_claim_that_gets_its_date_after_a_cut_counts_once():
    book, day = Portfolio(amounts=True), date(2022, 8, 1)
    life = story(year(2022, bare=1, unexplained=900.0)).life(book)
    life = change(book, date(2022, 6, 1), {"car": "van"}, {}, life)
    life = report(book, PlacedClaim(day, Claim("C", day, cost=700.0)), True, life)
    assert [(period.claims, period.amount) for period in life.periods] == [(0, 200), (1, 700)]


def test_cover_after_a_cancellation_does_not_share_the_cancelled_terms_bill():
    ended = year(2021, stops=date(2021, 3, 31), cancelled=True)
    life = story(ended, Term(date(2021, 7, 1), date(2022, 6, 30), bill=BILLED)).life(DATED)
    life = change(DATED, date(2022, 1, 1), {"car": "van"}, {}, life)
    assert [period.billed_coefficient for period in life.periods] == [None, 0.77, 0.77]


def test_a_billed_year_with_no_volume_earns_its_bonus_in_a_forecast_too():
    world = world_of(story(year(2022, rate=0.0, bill=BILLED)), book=Portfolio(exposure="volume"))
    level, after = french_level(world, date(2023, 1, 1))
    assert (level, after[0].level) == ("0.95", "0.90")


def test_six_months_from_the_31st_may_renew_on_the_30th():
    world = world_of(story(Term(date(2022, 3, 31), date(2022, 9, 29))), today=date(2022, 9, 29))
    assert [row.period for row in forecast(world)] == [date(2022, 9, 30), date(2023, 3, 30)]


def test_a_hidden_claim_does_not_hide_the_rest_of_its_accident_from_a_forecast():
    hidden = Claim(date=date(2022, 3, 1), reported=date(2023, 5, 1), accident_id="X")
    told = story(year(2022), claims=[hidden, Claim(date=date(2022, 3, 4), accident_id="X")])
    world = replace(world_of(told, counted={"per_accident": True}), hides=True)
    assert forecast(world)[0].claim_free == world.quote().coefficient > 1


def test_a_recorded_forecast_sees_the_group_as_it_will_be_at_an_earlier_renewal():
    own, fellow = story(year(2022), year(2023)), story(year(2022, bare=1))
    grouped = (replace(each, risks={date(2022, 1, 1): ("family", "F")}) for each in (own, fellow))
    groups, today = {"member_variance": 0.9, "group_variance": 0.4}, date(2022, 3, 1)
    world = world_of(*grouped, today=today, groups=groups, rules={"change_limits": [-0.01, None]})
    inputs = Inputs(
        periods=world.histories["A"].periods, period=date(2023, 5, 1), as_of=today, look_back=False
    )
    forecast = priced(world.schedule, "A", inputs, world.members)[0].next_renewal[0]
    assert forecast.coefficient == pytest.approx(replace(world, today=date(2023, 12, 31)).quote().coefficient)


def test_an_open_member_of_a_group_has_no_break_in_its_cover():
    members = story(year(2022, open=True)), story(year(2022, open=True, bare=1))
    grouped = (replace(each, risks={date(2022, 1, 1): ("family", "F")}) for each in members)
    world = world_of(*grouped, groups={"member_variance": 0.9, "group_variance": 0.4})
    expiring, day = world.with_models(rules={"expires_after_months": 3}), date(2025, 1, 1)
    assert expiring.quote(day).coefficient == world.quote(day).coefficient > 1


def test_a_forecast_claim_is_forgiven_before_a_bare_count_as_a_listed_one_is():
    types = [{"name": "collision", "share": 0.6}, {"name": "glass", "share": 0.4}]
    model = {"claim_types": {"types": types, "covariance": [[1.0, 0.4], [0.4, 1.5]]}}
    model |= {"rules": {"forgive_after_years": 1}, "book": Portfolio(dated=False, counts="types")}
    terms, extra = (year(2021), year(2022, bare=1)), Claim(date=date(2022, 1, 1), type="other")
    given = world_of(story(*terms, claims=[extra]), **model).quote().coefficient
    assert forecast(world_of(story(*terms), **model))[0].one_more_claim == pytest.approx(given)


def test_an_open_member_has_no_break_in_a_backtest_either():
    members = story(year(2022), year(2023), year(2024)), story(year(2022, open=True, bare=1))
    grouped = (replace(each, risks={date(2022, 1, 1): ("family", "F")}) for each in members)
    groups = {"member_variance": 0.9, "group_variance": 0.4}
    world = world_of(*grouped, groups=groups, rules={"expires_after_months": 3})
    table = one_step_ahead(world.loaded[1], stored_tables(world), None, world.view())
    assert table["coefficient"][2] == pytest.approx(world.quote(date(2024, 1, 1)).coefficient)


def test_entry_by_history_passes_over_another_insurers_bill_and_the_next_year_follows():
    world = world_of(story(year(2021, external=True, bill=BILLED), year(2022)), rules=BY_HISTORY)
    assert world.quote(date(2022, 1, 1)).coefficient == 0.95
    later = world.quote(date(2023, 1, 1))
    assert (later.previous_coefficient, later.coefficient) == (0.95, 0.9)


@pytest.mark.parametrize(("accepted", "coefficient"), [("[]", 1.25), (None, 0.95)])
def test_a_claim_reported_after_the_renewal_counts_at_once_only_after_an_accepted_term(accepted, coefficient):
    late = Claim(claim_id="C", date=date(2021, 7, 1), reported=date(2022, 1, 17))
    term = year(2021, bill={"billed_coefficient": 1.0, "accepted": accepted})
    world = world_of(story(term, claims=[late]), today=date(2022, 1, 1), rules=BY_HISTORY)
    assert world.quote(date(2022, 1, 1)).coefficient == coefficient


def test_an_outlooks_extra_claim_is_not_taken_for_a_settled_one_that_was_withdrawn():
    withdrawn = Entry(True, "C", date(2022, 2, 1).toordinal(), 1, None, 1.0, None, None, None, None)
    accepted = {"billed_coefficient": 1.25, "accepted": Ledger([withdrawn]).text}
    terms = year(2022, bill={"billed_coefficient": 1.0}), year(2023, bill=accepted)
    world = world_of(story(*terms), today=date(2022, 12, 10), rules={"scale": {"kind": "french"}})
    rows = outlook(world.histories["A"], world.schedule, world.view(), years=2).renewals
    # The accepted term keeps its bill. A year on, two claim-free years give 1.00, and the claim 1.25 × 1.25.
    assert [(x.claim_free, x.one_more_claim) for x in rows] == [(1.25, 1.25), (1.0, 1.56)]


@pytest.mark.parametrize(("back", "renews"), [(date(2022, 4, 2),) * 2, (date(2023, 4, 2), date(2023, 1, 1))])
def test_a_cancelled_policy_that_comes_back_inside_its_old_term_renews_on_that_day(back, renews):
    left = year(2022, stops=date(2022, 1, 31), cancelled=True)
    world = world_of(story(left, Term(back, date(back.year + 1, 4, 1))), today=date(2022, 2, 1))
    assert world.quote().period == forecast(world)[0].period == renews
    table = renew(world.loaded[1], stored_tables(world), InWindow(), world.view())
    assert table["period"].to_list() == [back] * (back == renews)
