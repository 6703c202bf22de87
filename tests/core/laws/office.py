"""An office keeps one policy in memory, and takes it through the years by the service's own rules.

Each offer goes out 45 days ahead, and is accepted on the eve. A numbered period is told as its calendar year.
"""

import datetime as dt
from dataclasses import dataclass, replace
from itertools import pairwise

from core.history.life import changes, counting
from core.history.life.bills import stored_terms
from core.history.life.record import counts_of, tally, with_counts
from core.history.life.renewing import history_in
from core.history.periods import holder
from core.rating.fellows import Members
from core.rules.premium import premium
from service.usecases.billing.acceptance import AcceptanceRequest, accepted
from service.usecases.billing.corrections import as_reported, corrected
from service.usecases.billing.offers import Figures, Offer
from service.usecases.rating.inputs import Inputs, as_text, from_text, priced
from service.usecases.rating.quotes import new_record
from tests.core.laws import contracts, stories
from tests.core.laws.stories import DAY, FREQUENCIES, Story, Term, months_on, when
from tests.core.laws.worlds import World, shown

AHEAD = 45 * DAY


@dataclass(frozen=True)
class Plan:
    """What will happen to a policy."""

    world: World  # its models, and the other members of its group
    days: tuple  # the first day of each term, and the renewal after the last
    claims: tuple  # each with the day on which the office hears of it
    cars: dict  # by the day of the change
    cancelled: dt.date | None
    listed_late: bool  # a claim is first only counted, and is listed at the next offer

    def with_claim(self, claim, heard):
        return replace(self, claims=(*self.claims, (claim, heard)))


def plan(dice, bills=("free", "limits", "scale"), years=4, late=True, **fixed):
    """Draws a plan, whose claims lie in its first two and a half years."""
    book, grouped = contracts.portfolio(dice.part(), **fixed), dice.one_in(3)
    start = dice.day(dt.date(2016, 1, 1), dt.date(2017, 12, 31)) if book.dated else dt.date(2017, 1, 1)
    months, start = dice.pick(12, 12, 6) if book.dated else 12, start.replace(day=min(start.day, 28))
    days = tuple(months_on(start, months * term) for term in range(12 * years // months + 1))
    starts = {1: None} | ({2: months_on(start, 24)} if dice.one_in(3) else {})
    models = {version: contracts.model_document(dice.part(), book, grouped, bills) for version in starts}
    fellow = Story((Term(start, days[-1] - DAY),) if book.dated else _years(days), {start: ("van", "F")})
    own = (dice.day(start, days[-2]) for _ in range(dice.pick(0, 1, 3)))
    claims = [stories.claim(dice.part(), book, x, claim_id=f"B{n}", reported=x) for n, x in enumerate(own)]
    world = World(
        book, models, starts, {"B": replace(fellow, claims=tuple(claims))} if grouped else {}, start
    )
    claims = []
    for accident in range(dice.pick(0, 1, 2, 3)):
        day = dice.day(start, start + 900 * DAY)
        for number in range(dice.pick(1, 1, 2)):
            heard = day + dice.pick(0, 5, 40, 200, 400) * late * DAY
            ids = {"claim_id": f"C{accident}-{number}", "accident_id": f"X{accident}"}
            # What the claim says of its report may be missing, or earlier than the office heard of it.
            reported = dice.pick(heard, heard, None, day) if book.dated else None
            claims.append((stories.claim(dice.part(), book, day, reported=reported, **ids), heard))
    cars = {dice.day(start + DAY, days[-2]): dice.pick("sport", "van") for _ in range(dice.pick(0, 0, 1, 2))}
    cancelled = dice.day(days[-2] + DAY, days[-1] - DAY) if book.dated and dice.one_in(4) else None
    return shown(Plan(world, days, tuple(claims), cars, cancelled, False))


def _years(days):
    return tuple(Term(start, after - DAY) for start, after in pairwise(days))


class Office:
    def __init__(self, plan):
        self.plan, self.world, self.book = plan, plan.world, plan.world.book
        self.today, self.bills, self.unlisted = plan.days[0] - DAY, {}, []
        first = Term(plan.days[0], plan.days[1] - DAY, rate=2.0 if self.book.exposure == "volume" else 1.0)
        self.life = Story((first,), {first.start: ("family", "F")}).life(self.book)

    @property
    def members(self):
        """The group, with the other members' claims that have been reported."""
        found = {"A": history_in(self.life).periods}
        for name, story in self.world.stories.items():
            known = tuple(x for x in story.claims if not self.book.dated or x.claim.reported <= self.today)
            found[name] = stories.history_of(replace(story, claims=known).life(self.book)).periods
        return Members(lambda group: found, self.world.schedule.calendar)

    def put(self, claim, already_counted=False):
        claim = replace(claim, moment=when(self.book, claim.moment), live=True)
        life = counting.placed(self.life, claim) if already_counted else self.life
        life = counting.with_cost(life, None, claim, [], already_counted=already_counted)
        self.life = counting.with_claim(life, claim, [], already_counted=already_counted)

    def count(self, claim):
        period = holder(self.life.periods, when(self.book, claim.moment))
        self.life = self.life.with_period(with_counts(period, counts_of(period) + tally(period, [claim])))
        self.unlisted.append(claim)

    def withdraw(self, claim_id):
        claim = self.life.claim(claim_id)
        self.life = counting.withdrawn(
            counting.with_cost(self.life, claim, None, [], already_counted=False), claim
        )

    def live_until(self, day):
        if not self.book.dated:
            self.life = replace(
                self.life, periods=[replace(x, exposure=x.exposure or 1.0) for x in self.life.periods]
            )
        while self.unlisted:
            self.put(self.unlisted.pop(), already_counted=True)
        for since, car in sorted(self.plan.cars.items()):
            if self.today < since <= day:
                own = {"prior_frequency": FREQUENCIES[car]} if self.book.own_tariff else {}
                risk = own | {"base_premium": 620.0}
                self.life = changes.changed(self.life, when(self.book, since), {"car": car}, risk, [])
        for claim, heard in self.plan.claims:
            if self.today < heard <= day:
                self.count(claim) if self.plan.listed_late else self.put(claim)
        self.today = day

    def offer(self, inputs=None, schedule=None, members=None):
        """Records a quote: by default, that of the next renewal."""
        history, schedule = history_in(self.life), schedule or self.world.schedule
        as_of = self.today if self.book.dated else None
        inputs = inputs or Inputs(
            periods=history.periods, unmatched=history.unmatched or None, as_of=as_of, look_back=False
        )
        answer, inputs = priced(schedule, "A", inputs, members or self.members)
        record, figures = (
            new_record("law", dict(answer), inputs, "test"),
            Figures(answer.coefficient, answer.level, answer.premium),
        )
        return Offer(record, from_text(as_text(inputs)), schedule, answer.period, figures, "approved", [])

    def renewals(self):
        """Yields each offer once it is accepted, and then lives the last term."""
        for day in self.plan.days[1:-1]:
            self.live_until(day - AHEAD)
            offer = self.offer()
            self.live_until(day - DAY)
            request = AcceptanceRequest(allow_stale=True)
            self.life = accepted(offer, self.life, self.book.definition, request, self.members).life
            self.bills[offer.period] = offer
            yield offer
        self.live_until(self.plan.days[-1] - AHEAD)
        if self.plan.cancelled:
            self.life = changes.cancelled(self.life, self.plan.cancelled, [])

    def played(self):
        list(self.renewals())
        return self

    def correct(self, **how):
        """Corrects every term, and gives those that were rated."""
        self.life, terms = corrected(
            "A", self.life, self.bills, self.life.periods[0].period, self.members, **how
        )
        for term in (each for each in terms if each.changed):
            members = as_reported(self.members, term.inputs.as_of)
            self.bills[term.period] = self.offer(term.inputs, term.schedule, members)
        return terms

    @property
    def billed(self):
        """The coefficient, level and premium of each accepted term."""
        return {
            (x.period, name): value
            for x in stored_terms(self.life.periods)[1:]
            for name, value in (
                ("coefficient", x.term.bill.coefficient),
                ("level", x.term.bill.level),
                ("premium", premium(x.base_premium(), x.term.bill.coefficient)),
            )
        }
