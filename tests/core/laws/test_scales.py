"""A history gives one level on a scale: to the search of a design, to a policy that enters, and to a bill."""

from dataclasses import replace

from hypothesis import assume

from core.errors import InputError
from core.history.fields import BILL_FIELDS
from core.scale_design.options import Shape
from core.scale_design.records import Records, with_records
from tests.core.laws import worlds
from tests.core.laws.dice import law
from tests.core.laws.stories import DAY
from tests.core.laws.tables import stored_tables
from tests.core.laws.test_bills import for_bills_alone
from tests.core.laws.worlds import codes, shown


def always_on(world, document):
    """The world in which one model has rated every term, and no bill is stored."""
    lives = {
        name: replace(
            life,
            periods=[replace(row, **dict.fromkeys(BILL_FIELDS)) for row in life.periods],
        )
        for name, life in world.lives.items()
    }
    return world.but(lives, models={1: document}, starts={1: None})


def reported_in_time(world, day):
    """The story as the renewal after an accepted term takes it: a known claim's `reported` day is no bar."""

    def in_time(placed):
        claim = placed.claim
        is_late = claim.reported and claim.reported >= day > (claim.date or claim.reported - DAY)
        is_hidden = is_late and world.hides and claim.reported > world.today
        return (
            replace(placed, claim=replace(claim, reported=day - DAY)) if is_late and not is_hidden else placed
        )

    return replace(story := world.stories["A"], claims=tuple(map(in_time, story.claims)))


def with_steps(dice, document):
    levels = dice.pick(2, 6, 9)
    scale = Shape(levels, dice.pick(1, 2, 5), dice.below(levels)).scale(0.17).model_dump()
    return shown(
        for_bills_alone(document | {"rules": document["rules"] | {"scale": scale, "entry": "history"}})
    )


@law(examples=40)
def test_the_levels_of_a_search_are_those_that_the_engine_bills(dice):
    world = worlds.world(dice, fellows=3, bills=("scale",))
    world = always_on(world, with_steps(dice, world.models[max(world.models)]))
    periods = with_records(stored_tables(world), world.loaded[1], world.view()).periods
    records, number = Records.of(periods)
    levels = records.levels(world.loaded[1].rules.scale).take(number)
    for (policy, period), level in zip(periods.select("policy_id", "period").rows(), levels, strict=True):
        if not isinstance(quote := world.quote(period, policy), InputError):
            assert quote.level == str(level)


@law(examples=100)
def test_entering_by_history_is_as_if_the_scale_had_always_been_billed(dice):
    world = worlds.world(dice, bills=("scale",))
    document, version = with_steps(dice, world.models[max(world.models)]), max(world.models) + 1
    day = max(term.last for term in world.stories["A"].closed(world.today).terms) + DAY
    earlier = {x: since for x, since in world.starts.items() if not since or since < day}
    quote = shown(
        world.but(models=world.models | {version: document}, starts=earlier | {version: day})
    ).quote(day)
    assume(not isinstance(quote, InputError) and "entered_scale" in codes(quote))
    # An earlier contract that let the history expire made its yearly moves on other days.
    assume(len({each["rules"].get("expires_after_months") for each in world.models.values()}) == 1)
    assume(all(term.rate for term in world.stories["A"].terms))  # or else only its bill makes it a term
    if (world.stories["A"].terms[-1].bill or {}).get("accepted"):
        world = world.with_story(reported_in_time(world, day))
    always = always_on(world, document).quote(day)
    assert (quote.level, quote.path) == (always.level, always.path)
