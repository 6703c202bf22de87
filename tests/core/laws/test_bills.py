"""Laws 8 and 9: limits start from what was charged, and a billed term keeps its coefficient."""

from dataclasses import replace

from hypothesis import assume

from core.errors import InputError
from core.history.calendar import NEVER
from core.history.fields import SENT_BILL
from core.rules.scales.moves import rules_of
from service.usecases.history.settling import settled_policy
from tests.core.laws import contracts, worlds
from tests.core.laws.dice import law
from tests.core.laws.stories import DAY, months_on
from tests.core.laws.worlds import close, codes, shown


def coefficient_of(world, bill):
    if "billed_coefficient" in bill:
        return bill["billed_coefficient"]
    return contracts.levels_of(world.models[bill["scale_version"]])[bill["billed_level"]]


def accidents_told_at_once(story):
    """Gives an accident's claims one date and report: a replay judges it by all, whenever they came."""
    first = {each.claim.accident_id: each for each in reversed(story.claims) if each.claim.accident_id}
    pairs = ((each.claim, first.get(each.claim.accident_id, each)) for each in story.claims)
    claims = (
        replace(x, claim=replace(own, date=x.claim.date, reported=x.claim.reported)) for own, x in pairs
    )
    return replace(story, claims=tuple(claims))


def on_the_eve(world, day):
    """The world as the renewal of a day saw it. A claim that it did not know of is waived."""

    def seen(each):
        late = world.book.dated and each.claim.reported and each.claim.reported >= day
        return replace(each, claim=replace(each.claim, waived=True)) if late else each

    told = {name: replace(x, claims=tuple(map(seen, x.claims))) for name, x in world.stories.items()}
    return world.but(stories=told, today=min(world.today, day - DAY))


def for_bills_alone(document):
    """A model without what a bill does not need, and so cannot be refused for: costs, or a scale's tariff."""
    blind = contracts.FLAT_TARIFF | {"claim_types": None} if "scale" in document["rules"] else {}
    return document | {"costs": None} | (blind if "beta" in document else {})


def last_charge(world, terms, quoting):
    """What the last of the terms was charged, found by asking for each one's quote on its eve.

    A term that is external, or that no scheduled model can rate, is quoted by the `quoting` one.
    """
    story, entries, charge = world.stories["A"], (), None
    # A bill stays another insurer's, since a scale that is entered by history does not start from it.
    own = replace(story, terms=tuple(x if x.bill else replace(x, external=False) for x in story.terms))
    world = world.with_story(own, models={x: for_bills_alone(each) for x, each in world.models.items()})
    for term in terms:
        for version in filter(None, [not term.external and world.scheduled(term.start), quoting]):
            schedule = replace(world.schedule, entries=(*entries, (world.view(term.start).day, version)))
            quote = None if term.bill else on_the_eve(world, term.start).quote(term.start, schedule=schedule)
            if not isinstance(quote, InputError):
                break
        entries = schedule.entries
        charge = coefficient_of(world, term.bill) if term.bill else getattr(quote, "coefficient", None)
    return charge


@law(examples=250)
def test_limits_start_from_what_was_charged(dice):
    world = worlds.world(dice, bills=("limits", "limits", "scale"))
    if any(each.get("counted", {}).get("per_accident") for each in world.models.values()):
        world = world.but(stories={name: accidents_told_at_once(x) for name, x in world.stories.items()})
    terms = world.stories["A"].closed(world.today).terms
    day, version = max(term.last for term in terms) + DAY, max(world.models)
    starts = {x: since for x, since in world.starts.items() if not since or since < day}
    world = shown(world.but(starts=starts if version in starts else starts | {version: day}))
    assume(counting := [term for term in terms if term.rate or term.bill])
    assume(not isinstance(quote := world.quote(day), InputError))
    rules, last = world.models[version]["rules"], counting[-1]
    if (months := rules.get("expires_after_months")) is not None and day > months_on(
        last.covered_to + DAY, months
    ):
        assert quote.previous_coefficient is None
        return
    previous = last_charge(world, counting, version)
    assert quote.previous_coefficient == close(previous)
    if limits := rules.get("change_limits"):
        limited = next(step.coefficient for step in quote.steps if step.step == "change_limits")
        fall, rise = (
            default if limit is None else limit for limit, default in zip(limits, (-1, 1e9), strict=True)
        )
        free = quote.unbounded_coefficient * rules.get("balance", 1)
        if "scale" in rules:
            own = rules_of(world.loaded[version].rules.scale)
            free = own.coefficient(own.enter(quote.level))
        wanted = min(max(free, previous * (1 + fall)), previous * (1 + rise))
        assert limited == close(previous if "coefficient_kept" in codes(quote) else wanted)
    assert (day - last.start).days < 364 or "coefficient_kept" not in codes(quote)


@law(examples=200)
def test_a_billed_term_keeps_its_coefficient(dice):
    world = worlds.world(dice, dated=True)
    story, life = world.stories["A"], world.lives["A"]
    term = story.terms[-1 - dice.below(len(story.terms))]
    assume(term.covered_to > term.start)
    day = shown(dice.day(term.start + DAY, min(term.last, term.covered_to)))
    bill = shown(worlds.bill(dice.part(), world.models))
    part = shown(dice.pick(*(x for x in life.periods if term.start <= x.period <= term.covered_to)))
    written = life.with_period(replace(part, **dict.fromkeys(SENT_BILL) | bill))
    periods, _ = settled_policy(
        written.periods,
        () if "scale_version" in bill else life.periods,
        {part.period: ("exposure", *SENT_BILL)},
        world.book.definition,
        lambda: ((-NEVER, bill.get("scale_version") or -1),),
    )
    schedule = replace(world.schedule, named=dice.pick(None, *world.models))
    before = world.quote(day, schedule=schedule)
    quote = world.but({"A": replace(life, periods=periods)}).quote(day, schedule=schedule)
    if isinstance(quote, InputError):
        assert quote.code in ("unseen_level", "no_active_model")
        return
    assert quote.coefficient == coefficient_of(world, bill)
    assert "coefficient_kept" in codes(quote)
    if term.rate and not isinstance(before, InputError):
        assert quote.unbounded_coefficient == close(before.unbounded_coefficient)
