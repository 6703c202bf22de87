"""Laws 2 and 3: it does not matter how a history was written, or where its periods are cut."""

from dataclasses import replace
from functools import partial

from core.history.fields import CLAIM_FIELDS, PERIOD_FIELDS, roles
from core.history.life import changes, counting
from core.history.life.record import Life
from core.history.periods import OPEN_END, PlacedClaim
from core.rating.levels import policy_level
from core.rating.quoting import timeline_for
from core.rules.scales.scale import FRENCH
from service.usecases.history.sent import ListedClaim, ListedPeriod, sent_history
from service.usecases.history.settling import settled_policy
from tests.core.laws import stories, worlds
from tests.core.laws.dice import law
from tests.core.laws.stories import DAY, FREQUENCIES, when
from tests.core.laws.worlds import close, figures, shown


def settled(book, before, after):
    """A write of periods ends by settling their terms."""
    return replace(after, periods=settled_policy(after.periods, before.periods, {}, book.definition)[0])


def change(book, day, factors, risk, life):
    return settled(book, life, changes.changed(life, when(book, day), factors, risk, []))


def cancel(book, day, life):
    return settled(book, life, changes.cancelled(life, day, []))


def report(book, claim, already_counted, life):
    """Writes a live claim."""
    claim = replace(claim, moment=when(book, claim.moment), live=True)
    life = counting.placed(life, claim) if already_counted else life
    life = counting.with_cost(life, None, claim, [], already_counted=already_counted)
    life = counting.with_claim(life, claim, [], already_counted=already_counted)
    return life.recounted() if book.counts == "listed" else life


def renamed(dice, claims):
    """The claims in another order, under other ids."""
    return [
        replace(each, claim=replace(each.claim, claim_id=f"N{number}"))
        for number, each in enumerate(dice.shuffled(claims))
    ]


def as_sent(book, period):
    fields = {x: value for x in roles(PERIOD_FIELDS) if (value := getattr(period, x)) is not None}
    fields |= {"end": None if period.end == OPEN_END else period.end} if book.dated else {}
    if book.counts != "listed":
        fields["claims"] = period.claims_by_type or period.claims
    if book.exposure == "volume" and period.end == OPEN_END:
        fields["exposure"] = period.exposure / stories.years_of(period.period, OPEN_END, period.period)
    elif book.exposure != "left out":
        fields["exposure"] = period.exposure
    return ListedPeriod(period=period.period, factors=period.factors, **fields)


def sent_whole(dice, book, life):
    """The policy after one PUT, with its periods and its claims in any order."""
    claims = [
        ListedClaim(
            period=None if each.claim.date else each.moment,
            **{name: getattr(each.claim, name) for name in CLAIM_FIELDS},
        )
        for each in renamed(dice, life.claims)
    ]
    history = sent_history(book.definition, [as_sent(book, x) for x in dice.shuffled(life.periods)], claims)
    placed = [PlacedClaim(own.period, claim) for own in history.periods for claim in own.claim_details]
    # The store gives a level its scale, which a request cannot.
    periods = [
        replace(x, scale_version=y.scale_version) for x, y in zip(history.periods, life.periods, strict=True)
    ]
    return Life(periods, [*placed, *history.unmatched])


def event_by_event(dice, book, story):
    """The policy after its bare terms were stored, and then its changes, claims and end in any order.

    A live claim is taken to be in an amount that no listed claim explains, so where there is one the terms
    come with their claims' counts and costs, and the claims as `already_counted`.
    """
    first, last = story.terms[0].start, story.terms[-1]
    counted = any(term.unexplained for term in story.terms) or dice.one_in(3)
    plain = replace(story, risks={first: story.risks[first]}, claims=story.claims if counted else ())
    events = [partial(report, book, each, counted) for each in renamed(dice, story.claims)]
    for day, (car, group) in story.risks.items():
        risk = {"group": group} | ({"prior_frequency": FREQUENCIES[car]} if book.own_tariff else {})
        events.append(partial(change, book, day, {"car": car}, risk))
    if last.cancelled:
        plain = plain.with_term(-1, cancelled=False, stops=None)
        events.append(partial(cancel, book, when(book, last.covered_to + DAY)))
    life = Life(plain.life(book).periods)
    life = life.recounted() if book.counts == "listed" else life
    for event in dice.shuffled(events):
        life = shown(event)(life)
    return life


@law(examples=200)
def test_the_way_in_does_not_matter(dice):
    world = worlds.world(dice).as_stated()
    book, story = world.book, world.stories["A"]
    lives = sent_whole(dice.part(), book, world.lives["A"]), event_by_event(dice.part(), book, story)
    for day in None, shown(worlds.some_day(dice, book, story)):
        for way, life in zip(("one PUT", "events"), lives, strict=True):
            assert figures(world.but({"A": life}).quote(day)) == close(figures(world.quote(day))), way


def french_level(world, day):
    timeline, view = timeline_for(world.histories["A"], world.schedule.calendar, world.view(day))
    found = policy_level(FRENCH, world.book.definition, timeline, view, None)
    return found.level, found.next_renewal


@law(examples=200)
def test_a_cut_changes_nothing(dice):
    world = worlds.world(dice, tidy=False, dated=True)
    lives = dict(world.lives)
    for name, story in world.stories.items():
        for _ in range(dice.pick(1, 2, 3)):
            term = story.terms[-1 - dice.below(len(story.terms))]
            day = dice.day(term.start, term.last + 900 * DAY if term.open else term.covered_to)
            lives[name] = change(world.book, shown((name, day))[1], {}, {"base_premium": 501.0}, lives[name])
    cut = world.but(lives)
    for day in None, shown(worlds.some_day(dice, world.book, world.stories["A"])):
        assert figures(cut.quote(day)) == close(figures(world.quote(day)))
        assert french_level(cut, day) == french_level(world, day)
