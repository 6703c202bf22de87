"""What happened to a policy, drawn at random, and the periods in which that is stored.

The calendar here is written apart from the engine's. A numbered period is told as its calendar year.
"""

import datetime as dt
from calendar import monthrange
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import count, pairwise

from core.history.life.record import Life
from core.history.periods import OPEN_END, Claim, Period, PlacedClaim, PolicyHistory, holder
from tests.core.laws.contracts import TYPES

DAY = dt.timedelta(1)
FREQUENCIES = {"family": 0.12, "sport": 0.35, "van": 0.2, "bus": 0.5}  # no fitted tariff knows the bus


def months_clipped(day, months):
    """So many months on or back. A day that the month lacks becomes its last."""
    year, month = divmod(day.year * 12 + day.month - 1 + months, 12)
    return dt.date(year, month + 1, min(day.day, monthrange(year, month + 1)[1]))


def months_on(day, months):
    """So many months on. A day that the month lacks becomes the first of the next."""
    found = months_clipped(day, months)
    return found if found.day == day.day else found + DAY


def years_of(first, last, term_start):
    """Some days of a term, as a share of the year that begins with the term."""
    return ((last - first).days + 1) / (months_on(term_start, 12) - term_start).days


@dataclass(frozen=True)
class Term:
    start: dt.date
    last: dt.date
    stops: dt.date | None = None  # the last day of its stored cover, if that comes sooner
    cancelled: bool = False
    open: bool = False  # it has no end, and renews by itself after `last`
    rate: float = 1.0  # the exposure of a whole year
    external: bool = False
    bill: dict = field(default_factory=dict)
    bare: int = 0  # claims that are counted but not listed; negative if the count is too low
    unexplained: float = 0.0  # the same for its amount

    @property
    def covered_to(self):
        return OPEN_END if self.open else self.stops or self.last


@dataclass(frozen=True)
class Story:
    terms: tuple[Term, ...]
    risks: dict  # the car and the group, from each day on which they are set
    claims: tuple[PlacedClaim, ...] = ()
    born: str = "1980-06-15"
    states_terms: bool = True  # if not, a period that is a whole term has no `term_end`

    def risk(self, day):
        return self.risks[max(since for since in self.risks if since <= day)]

    def term_on(self, day):
        return next((term for term in reversed(self.terms) if term.start <= day <= term.covered_to), None)

    def closed(self, day):
        """The same story, with an open term written out as the years that have begun by a day."""
        *terms, term = self.terms
        if not term.open:
            return self
        terms.append(replace(term, open=False))
        while (start := terms[-1].last + DAY) <= day:
            terms.append(Term(start, months_on(start, 12) - DAY, rate=term.rate, external=term.external))
        return replace(self, terms=tuple(terms))

    def last_day_from(self, start):
        """The last day of a later term: the stored one's, or as long as the last if that is whole months."""
        for term in self.closed(start).terms:
            if term.start == start:
                return term.last
        last = self.terms[-1]
        renewal = last.last + DAY
        for months in () if last.external or last.open else (1, 3, 6):
            ends = months_on(last.start, months), months_clipped(last.start, months)
            if renewal in ends or months_clipped(renewal, -months) == last.start:
                return months_on(start, months) - DAY
        return months_on(start, 12) - DAY

    def before(self, day):
        """The terms, changes and claims that begin before a day."""
        return replace(
            self,
            terms=tuple(term for term in self.terms if term.start < day),
            risks={since: risk for since, risk in self.risks.items() if since < day},
            claims=tuple(each for each in self.claims if each.moment < day),
        )

    def with_term(self, place, **fields):
        terms = list(self.terms)
        terms[place] = replace(terms[place], **fields)
        return replace(self, terms=tuple(terms))

    def life(self, book):
        """The policy as a portfolio stores it."""
        periods = []
        for term in self.terms:
            cuts = sorted(day - DAY for day in self.risks if term.start < day <= term.covered_to)
            edges = pairwise([term.start - DAY, *cuts, term.covered_to])
            periods += [self._period(book, term, eve + DAY, last) for eve, last in edges]
        return Life(periods, [replace(each, moment=when(book, each.moment)) for each in self.claims])

    def _period(self, book, term, first, last):
        own = [each.claim for each in self.claims if first <= each.moment <= last]
        car, group = self.risk(first)
        bare, unexplained = (term.bare, term.unexplained) if first == term.start else (0, 0.0)
        period = Period(when(book, first), term.rate, max(len(own) + bare, 0), **term.bill)
        period.factors, period.group, period.base_premium = {"car": car, "born": self.born}, group, 500.0
        period.external, period.cancelled = term.external, term.cancelled and last == term.covered_to
        if book.dated:
            period.end, period.exposure = last, term.rate * years_of(first, last, term.start)
            plain = last == (OPEN_END if term.open else term.last) and first == term.start
            period.term_end = None if plain and not self.states_terms else term.last
        if book.counts == "types":
            counts = Counter(claim.type for claim in own)
            counts["glass"] = max(counts["glass"] + bare, 0)
            period.claims, period.claims_by_type = counts.total(), {kind: counts[kind] for kind in TYPES}
        if book.amounts:
            period.amount = max(sum(claim.cost or 0.0 for claim in own) + unexplained, 0.0)
        period.prior_frequency = FREQUENCIES[car] if book.own_tariff else None
        return period


def when(book, day):
    """A day as the portfolio names it."""
    return day if book.dated else day.year


def history_of(life):
    """A stored policy as a quote reads it."""
    periods = [
        replace(period, claim_details=tuple(x.claim for x in life.claims if holder([period], x.moment)))
        for period in life.periods
    ]
    return PolicyHistory(periods, tuple(life.unmatched()))


def _first_day(dice, book, today, months):
    """A day before `today` by about so many terms."""
    back = dice.pick(0, 1, 2, 3, 3, 4, 5, 6, 2, 4, 13) * months + dice.below(months)
    day = months_clipped(today, -back)
    if not book.dated:
        return dt.date(day.year, 1, 1)
    month_end = day.replace(day=1) - DAY
    leap_day = dt.date(month_end.year - 1 - (month_end.year - 1) % 4, 2, 29) if months > 3 else month_end
    return dice.pick(day.replace(day=1), day, day - dice.below(28) * DAY, month_end, leap_day)


def _term(dice, book, start, last, bill, tidy):
    rates = {"left out": [1.0], "time": [1.0, 1.0, 1.0, 0.6], "volume": [3.0, 1.0, 0.5]}[book.exposure]
    fields = {"rate": dice.pick(*rates), "external": dice.one_in(10), "bill": bill(dice)}
    if book.exposure != "left out" and dice.one_in(12):
        return Term(start, last, **fields | {"rate": 0.0})
    if book.counts != "listed":
        fields |= dice.maybe(5, bare=dice.pick(1, 2, 1 if tidy else -1))
    if book.amounts:
        fields |= dice.maybe(4, unexplained=dice.pick(700.0, 5000.0, 700.0 if tidy else -200.0))
    fields |= dice.maybe(12, cancelled=True, stops=dice.day(start, last) if book.dated else None)
    return Term(start, last, **fields)


def _terms(dice, book, today, bill, tidy):
    """Terms up to the one that holds `today`. Some policies lapse sooner, and some have their next term."""
    months = dice.pick(12, 12, 12, 6, 6, 3, 1) if book.dated else 12
    anchor, passed, step = _first_day(dice, book, today, months), 0, dice.pick(months_on, months_clipped)
    horizon = months_clipped(today, months * dice.pick(0, 0, 0, 0, 0, 1, 1, -2))
    start, terms = anchor, []
    while not terms or (start <= horizon and len(terms) < 16):
        own = dice.part()
        passed += own.pick(*[months] * 8, 12, 6, 9) if book.dated else 12
        odd = book.dated and own.one_in(10)  # such as 52 weeks
        last = start + (own.pick(364, 363, 100, 800) - 1) * DAY if odd else step(anchor, passed) - DAY
        terms.append(term := _term(own, book, start, last, bill, tidy))
        start = last + DAY
        if term.cancelled or own.one_in(8):
            gap = own.pick(12, 24, 36) if not book.dated else own.pick(3, 0, 12, 24)
            start = months_on(term.covered_to + DAY, gap) + own.pick(0, 1) * book.dated * DAY
        if odd or start != last + DAY:
            anchor, passed = start, 0
    if book.dated and dice.one_in(5) and terms[-1].rate:
        del terms[max(len(terms) - dice.below(3), 1) :]
        term = replace(terms[-1], open=True, stops=None, cancelled=False)
        rate = (term.rate or 1.0) if book.exposure == "volume" else 1.0
        terms[-1] = replace(term, last=months_on(term.start, 12) - DAY, rate=rate)
    elif book.dated and dice.one_in(10):
        terms[-1] = replace(terms[-1], stops=dice.day(terms[-1].start, terms[-1].last))
    return tuple(terms)


def claim(dice, book, day, **fields):
    """A claim of this day. Most of its fields may be unknown."""
    drawn = {
        "type": dice.pick(*TYPES) if book.counts == "types" else dice.pick(*TYPES, "collision", "hail", None),
        "cost": dice.pick(1200.0, 300.0, 300.0, 9000.0, 0.0, None),
        "fault_share": dice.pick(1.0, 1.0, None, 0.5, 0.5, 0.0),
        "severe": dice.pick(None, False, True),
        "reported": dice.pick(None, *(day + days * DAY for days in (0, 1, 40, 200, 500))),
        "waived": dice.one_in(10),
    }
    return PlacedClaim(day, Claim(**{"date": day} | drawn | fields))


def day_of_cover(dice, terms, today):
    """A day on which a claim can be stored, or None. In an open term it may lie in a later year."""
    if not (terms := [term for term in terms if term.rate]):
        return None
    term = terms[-1 - dice.below(len(terms))]
    return dice.day(term.start, max(term.last, today) if term.open else term.covered_to)


def _claims(dice, book, story, today, name):
    found, ids = [], (f"{name}-{number}" for number in count())
    for accident in range(dice.pick(0, 1, 1, 2, 2, 3, 5)):
        own = dice.part()
        if (day := day_of_cover(own, story.terms, today)) is None:
            break
        if found and own.one_in(6):
            day = found[-1].moment
        elif own.one_in(12):  # it may fall in no period
            day = own.pick(*story.terms).start - own.pick(1, 400) * DAY
        accident_id = own.pick(f"X{accident}", f"X{accident}", None)
        for moment in [day, day + own.pick(0, 0, 3) * DAY][: own.pick(1, 1, 2)]:
            term = story.term_on(moment)
            if term.rate if term else moment < story.terms[-1].start:
                placed = claim(own.part(), book, moment, claim_id=next(ids), accident_id=accident_id)
                if term and own.one_in(10):
                    placed = PlacedClaim(term.start, replace(placed.claim, date=None))
                found.append(placed)
    return tuple(found)


def story(dice, book, today, name, bill, tidy):
    """A policy's life. In one that is not `tidy`, a count or an amount may be below its listed claims."""
    billed = dice.pick(lambda own: {}, bill, lambda own: bill(own) if own.one_in(3) else {})
    terms = _terms(dice.part(), book, today, billed, tidy)
    risks = {}
    for change in range(dice.pick(1, 1, 2, 3, 4)):
        own = dice.part()
        term = own.pick(*terms) if change else terms[0]
        cuts = change and book.dated and not term.open
        car = "bus" if own.one_in(30) else own.pick("family", "sport", "van")
        risks[own.day(term.start, term.covered_to) if cuts else term.start] = car, own.pick(*"FFFFG", None)
    born = dice.pick("1980-06-15", "1976-02-29", "1971-12-31", "1982")
    found = Story(terms, risks, (), born, states_terms=not dice.one_in(4))
    return replace(found, claims=_claims(dice.part(), book, found, today, name))
