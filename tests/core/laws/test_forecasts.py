"""Laws 6 and 7: a forecast is the quote that will be given if its future happens."""

import datetime as dt
from dataclasses import replace

from hypothesis import assume

from core.errors import InputError
from core.history.periods import Claim, PlacedClaim
from core.rating.explaining import period_of
from core.rating.outlook import outlook
from core.rating.pricing import price
from tests.core.laws import worlds
from tests.core.laws.dice import law
from tests.core.laws.stories import DAY, Term, months_on, when, years_of
from tests.core.laws.worlds import close, shown


def first_day(period):
    return period if isinstance(period, dt.date) else dt.date(period, 1, 1)


def lived_until(world, day):
    """The story of "A" once it is lived up to a renewal with no further claim, and has that day's risk."""
    story = world.stories["A"]
    lived = story.closed(day).before(day)
    if world.hides and world.book.dated:
        lived = without_hidden_claims(lived, world.today)
    if lived.terms and not lived.terms[-1].cancelled:
        lived = lived.with_term(-1, stops=None)
    return replace(lived, risks=lived.risks | {day: story.risk(day)})


def without_hidden_claims(story, today):
    claims = (x for x in story.claims if max(x.moment, x.claim.reported or x.moment) <= today)
    terms = (replace(x, bare=0, unexplained=0.0) if x.start > today else x for x in story.terms)
    return replace(story, claims=tuple(claims), terms=tuple(terms))


def with_claims(story, day, count):
    """Adds claims as a forecast does: at fault, with no cost, and of no type that a model or a column has."""
    claim = PlacedClaim(day, Claim(date=day, type="other", fault_share=1.0))
    return replace(story, claims=story.claims + (claim,) * count)


def quote_on_the_eve(world, story, day):
    """The quote for the term from `day`, whose risk is stored before any of it is lived."""
    coming = replace(story, terms=(*story.terms, Term(day, months_on(day, 12) - DAY, rate=0.0)))
    return world.with_story(coming, today=max(world.today, day - DAY), hides=False).quote(day)


def billed_as_quoted(story, quote, last, rate):
    bill = {"billed_coefficient": quote.coefficient}
    bill |= {"billed_level": quote.level, "scale_version": quote.model_version} if quote.level else {}
    day, billed = first_day(quote.period), [term.bill for term in story.terms if term.rate or term.bill]
    if quote.level and isinstance(quote.period, dt.date) and billed and billed[-1].get("accepted"):
        # The quote counted these whatever their report, and its acceptance settles them.
        claims = (
            replace(x, claim=replace(x.claim, reported=day - DAY))
            if x.moment < day <= (x.claim.reported or x.moment)
            else x
            for x in story.claims
        )
        story = replace(story, claims=tuple(claims))
    return replace(story, terms=(*story.terms, Term(day, last, rate=rate, bill=bill)))


@law(examples=150)
def test_the_outlook_comes_true(dice):
    """An outlook rates no costs, so their tariff cannot refuse it."""
    world, years = worlds.world(dice).with_models(costs=None), dice.pick(1, 2, 3)
    book, story = world.book, world.stories["A"]
    today = world.today if book.dated else dt.date.max  # a numbered period states what was lived
    begun = [term for term in story.closed(world.today).terms if term.rate and term.start <= today]
    assume(begun)
    try:
        rows = outlook(world.histories["A"], world.schedule, world.view(), years, "A", world.members).renewals
    except InputError as error:
        # The tariff does not know the car, no model is scheduled, or a claim's cost would matter.
        assert error.code in ("unseen_level", "no_active_model", "no_outlook")
        return
    first, running = first_day(rows[0].period), begun[-1]
    assert getattr(world.quote(), "period", rows[0].period) == rows[0].period
    rate = running.rate if book.dated or book.exposure == "volume" else 1.0
    claimed = min(today, running.covered_to) if book.dated else running.start
    for claims, way in enumerate(("claim_free", "one_more_claim")):
        future, day = with_claims(lived_until(world, first), claimed, claims), first
        for row in rows:
            quote = quote_on_the_eve(world, future, day)
            assert not isinstance(quote, InputError)
            assert (row.period, row.model_version) == (when(book, day), quote.model_version)
            future = billed_as_quoted(future, quote, last := story.last_day_from(day), rate)
            for term in story.terms:
                if term.start == day and term.bill.get("accepted"):  # it has its bill already
                    future = future.with_term(-1, bill=term.bill)
            assert getattr(row, way) == close(future.terms[-1].bill["billed_coefficient"]), (way, day)
            day = last + DAY
        assert first_day(rows[-1].period) < months_on(first, 12 * years) <= day


@law(examples=200)
def test_the_next_renewal_comes_true(dice):
    world, exposure = worlds.world(dice), shown(dice.pick(1.0, 1.0, 0.5, 0.3, 2.0))
    book, story = world.book, world.stories["A"]
    asked = shown(dice.pick(None, None, story.terms[-1].start, story.terms[-1].last + DAY))
    assume(not isinstance(world.quote(asked), InputError))
    rating = world.rating(asked)
    assume(not rating.quoted.inside)
    quote = price(rating, period_of(rating, world.view(asked)), exposure, None)
    day = first_day(quote.period)
    last = story.last_day_from(day)
    if book.dated and book.exposure != "volume" and exposure != 1:
        last = months_on(day, round(12 * exposure)) - DAY
    by_dates = not book.dated or (book.exposure != "volume" and exposure == 1)
    rate = exposure if by_dates else exposure / years_of(day, last, day)
    future = billed_as_quoted(lived_until(world, day), quote, last, rate)
    world = world.with_models(costs=None)  # a forecast has none
    counts = range(1 if quote.prior_rate else 3)  # a count says nothing of an amount
    quotes = [quote_on_the_eve(world, with_claims(future, day, count), last + DAY) for count in counts]
    if not quote.next_renewal:
        assert any(isinstance(each, InputError) for each in quotes)
        return
    for count, forecast, given in zip(counts, quote.next_renewal, quotes, strict=True):
        assert not isinstance(given, InputError)
        assert (forecast.claims, forecast.period) == (count, given.period)
        assert forecast.coefficient == close(given.coefficient)
