"""A world is a portfolio with its models and its policies, on one day. The laws ask it for quotes."""

import datetime as dt
from dataclasses import dataclass, replace
from functools import cached_property, partial

import pytest
from hypothesis import currently_in_test_context, note

from core.errors import InputError
from core.history.calendar import NEVER, calendar_of
from core.history.ledger import Ledger, unmatched_entry
from core.history.periods import Claim, PlacedClaim
from core.history.viewpoint import viewpoint
from core.model import load_model
from core.rating.explaining import explain, period_of
from core.rating.fellows import Members
from core.rating.quoting import rate_policy
from core.rating.schedule import Schedule
from tests.core.laws import contracts, stories
from tests.core.laws.dice import Dice
from tests.core.laws.stories import DAY, history_of, when


@dataclass(frozen=True)
class World:
    book: contracts.Portfolio
    models: dict  # each version's document
    starts: dict  # the first day of the terms that each version rates; None for all earlier ones
    stories: dict  # by policy id. The laws are about "A"
    today: dt.date
    hides: bool = False  # whether `today` is a request's `as_of`, and not the portfolio's `observed_until`

    @cached_property
    def loaded(self):
        return {version: load_model(each, self.book.definition) for version, each in self.models.items()}

    @cached_property
    def schedule(self):
        day = calendar_of(self.book.definition).day
        entries = [(day(when(self.book, x)) if x else -NEVER, version) for version, x in self.starts.items()]
        return Schedule(self.loaded, tuple(sorted(entries)))

    @cached_property
    def lives(self):
        return {name: story.life(self.book) for name, story in self.stories.items()}

    @cached_property
    def histories(self):
        return {name: history_of(life) for name, life in self.lives.items()}

    @cached_property
    def members(self):
        def members_of(group):
            everyone = ((name, history.periods) for name, history in self.histories.items())
            return {name: own for name, own in everyone if any(period.group == group for period in own)}

        return Members(members_of, self.schedule.calendar)

    def but(self, lives=None, **fields):
        """Another world. `lives` are stored policies, in the place of what their stories give."""
        other = replace(self, **fields)
        if "models" not in fields:
            vars(other)["loaded"] = self.loaded
        if lives:
            vars(other)["lives"] = other.lives | lives
        return other

    def with_story(self, story, **fields):
        """Another world, in which "A" has this story."""
        return self.but(stories=self.stories | {"A": story}, **fields)

    def as_stated(self):
        """Another world, in which every bill is one that a user could send."""
        told = {
            name: replace(
                x, terms=tuple(replace(y, bill=y.bill and y.bill | {"accepted": None}) for y in x.terms)
            )
            for name, x in self.stories.items()
        }
        return self.but(stories=told)

    def with_models(self, **fields):
        """Another world, in which every model has these fields."""
        return self.but(models={version: each | fields for version, each in self.models.items()})

    def view(self, period=None):
        if isinstance(period, dt.date):
            period = when(self.book, period)
        return viewpoint(self.book.definition, period, self.today if self.hides else None, self.today)

    def rating(self, period=None, policy="A", schedule=None):
        history = self.histories[policy]
        return rate_policy(history, schedule or self.schedule, self.view(period), policy, self.members)

    def quote(self, period=None, policy="A", schedule=None):
        """A policy's quote, or the error that refuses it."""
        try:
            rating = self.rating(period, policy, schedule)
            return explain(rating, period_of(rating, self.view(period)))
        except InputError as error:
            return error

    def scheduled(self, day):
        """The version that rates a term which starts on this day, or None."""
        begun = [(x or dt.date.min, version) for version, x in self.starts.items() if not x or x <= day]
        return max(begun, default=(None, None))[1]


def bill(dice, models, tidy=True):
    """What a term was billed: a coefficient, or a level of one of the models' scales, or both."""
    version = dice.pick(*models)
    if not (levels := contracts.levels_of(models[version])) or dice.one_in(4):
        return {"billed_coefficient": dice.pick(0.77, 1.0, 0.85, 1.3, 2.6)}
    level = dice.pick(*levels)
    found = {"billed_level": level, "scale_version": version} | dice.maybe(
        2, billed_coefficient=levels[level]
    )
    if not tidy:
        found |= dice.maybe(12, billed_level="Z") | dice.maybe(12, billed_coefficient=0.77)
    return found


def with_acceptances(book, story):
    """Makes some of a story's bills accepted quotes. Each knew some of its claims, and one now withdrawn."""
    dice, day = Dice.seeded(story.terms[0].start.toordinal()), calendar_of(book.definition).day
    for place, term in enumerate(story.terms if dice.one_in(3) else ()):
        if "billed_coefficient" in term.bill and not term.external:
            gone = PlacedClaim(story.terms[0].start, Claim("gone", cost=1.0))
            known = [x for x in (*story.claims, gone) if x.moment < term.start and not dice.one_in(3)]
            entries = [
                unmatched_entry(x, calendar_of(book.definition))._replace(
                    day=day(x.claim.date or when(book, x.moment)),
                    reason=dice.pick(None, None, None, "after_cutoff", "not_at_fault"),
                )
                for x in known
            ]
            ledger = Ledger(entries, per_accident=dice.one_in(2))
            story = story.with_term(place, bill=term.bill | {"accepted": ledger.text})
    return story


def some_day(dice, book, story):
    """A day to quote: a renewal, a day inside a term, or one long after the last."""
    term = story.terms[-1 - dice.below(len(story.terms))]
    day = dice.pick(term.last + DAY, term.start, dice.day(term.start, term.last), term.last + 800 * DAY)
    return day if book.dated else dt.date(day.year, 1, 1)


def world(dice, tidy=True, fellows=0, bills=("free", "limits", "scale"), **fixed):
    """Draws a world. `bills` are the kinds that its last model may be, and `fixed` is of its portfolio."""
    book, grouped = contracts.portfolio(dice.part(), **fixed), dice.one_in(4)
    today, versions = dice.day(dt.date(2022, 1, 1), dt.date(2024, 12, 31)), dice.pick(1, 1, 2, 2, 3)
    models = {
        version: contracts.model_document(dice.part(), book, grouped and not dice.one_in(4))
        for version in range(1, versions)
    }
    models[versions] = contracts.model_document(dice.part(), book, grouped, bills)
    names = "ABCD"[: 1 + max(fellows, 2 * grouped)]
    billing = partial(bill, models=models, tidy=tidy)
    told = {name: stories.story(dice.part(), book, today, name, billing, tidy) for name in names}
    told = {name: with_acceptances(book, story) for name, story in told.items()}
    days = sorted({some_day(dice.part(), book, told["A"]) for _ in range(versions)})
    days = [None] * (versions - len(days)) + days
    if not dice.one_in(8):
        days[0] = None
    starts = {
        version: day for version, day, then in zip(models, days, [*days[1:], 0], strict=True) if then != day
    }
    if running := told["A"].closed(today).term_on(today):  # a quote is mostly asked shortly before a renewal
        today = dice.pick(running.last, today, max(running.last - 20 * DAY, running.start))
    return shown(World(book, models, starts, told, today, hides=dice.one_in(3)))


def crowded(dice, most=24):
    """A world with many more policies, in which some model rates every term."""
    few, source = world(dice, tidy=False, fellows=1), Dice.seeded(dice.below(10_000))
    billing = partial(bill, models=few.models, tidy=False)
    names = [f"P{number}" for number in range(dice.pick(0, 2, 4, 4, 8) * most // 8)]
    more = {x: stories.story(source, few.book, few.today, x, billing, tidy=False) for x in names}
    more = {name: with_acceptances(few.book, story) for name, story in more.items()}
    return few.but(stories=few.stories | more, starts=few.starts | {min(few.starts): None})


def shown(value):
    """Has a value printed with the shrunk example of a law that fails."""
    if currently_in_test_context():
        note(value)
    return value


def close(value):
    """Equals a value, or a dictionary of them, but for the rounding of floats."""
    if isinstance(value, dict):
        return {name: close(each) for name, each in value.items()}
    return pytest.approx(value, rel=1e-9, abs=1e-10) if isinstance(value, float) else value


def figures(quote):
    """The figures of a quote on which a bill rests, or the code of its error."""
    if isinstance(quote, InputError):
        return {"error": quote.code}
    names = "coefficient", "unbounded_coefficient", "previous_coefficient", "level", "model_version"
    more = "posterior_frequency", "posterior_rate", "cost_coefficient", "period"
    return {name: getattr(quote, name) for name in (*names, *more)}


def codes(quote):
    return [warning.code for warning in quote.warnings]
