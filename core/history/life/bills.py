"""A policy's terms as they are billed: what each was charged, and on which base premium."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import groupby
from typing import Any

from core.errors import Notice
from core.history.calendar import DATES, NEVER, calendar_for, is_before
from core.history.fields import BILL_FIELDS
from core.history.life.record import Life
from core.history.periods import Period, PolicyHistory, When
from core.history.policies import stored_policy
from core.history.timeline import Span, Term, Timeline, resolve

NO_BILL: dict[str, Any] = dict.fromkeys(BILL_FIELDS)


@dataclass(frozen=True)
class StoredTerm:
    """One term of a policy, with its periods."""

    period: When  # its first day, or its number
    term: Term
    spans: Sequence[Span]
    place: int  # of its first period, in the timeline

    @property
    def end(self) -> dt.date | None:
        return DATES.when(self.term.last_day) if isinstance(self.period, dt.date) else None

    @property
    def is_billed(self) -> bool:
        bill = self.term.bill
        return bill.level is not None or bill.coefficient == bill.coefficient

    @property
    def is_accepted(self) -> bool:
        return self.term.bill.accepted is not None

    @property
    def bill(self) -> dict[str, Any]:
        """The `BILL_FIELDS` of the last period that has a bill."""
        rows = (x.row for x in reversed(self.spans) if x.bill is self.term.bill and self.is_billed)
        return next(({name: getattr(row, name) for name in BILL_FIELDS} for row in rows), NO_BILL)

    def base_premium(self, quoted: float | None = None) -> float | None:
        """Each period's base premium times its share of the term's days.

        A period that stores none has the one that was `quoted`. With neither, the term has none.
        """
        total = Fraction()
        for span in self.spans:
            if (base := quoted if span.row.base_premium is None else span.row.base_premium) is None:
                return None
            total += Fraction(str(base)) * (span.end - span.start + 1)
        return float(total / (self.term.last_day - self.term.start + 1))


def timeline_of(periods: Sequence[Period], through: int = -NEVER) -> Timeline:
    """The timeline of some stored periods. An open one has its terms up to the day `through`."""
    return resolve(stored_policy(PolicyHistory([*periods]), calendar_for(periods[0].period)), through)


def terms_in(timeline: Timeline) -> list[StoredTerm]:
    """One policy's terms, oldest first."""
    found, terms = [], timeline.terms
    for start, own in groupby(range(len(terms)), lambda place: terms[place].start):
        places = list(own)
        spans = timeline.spans[places[0] : places[-1] + 1]
        found.append(StoredTerm(timeline.calendar.when(start), terms[places[0]], spans, places[0]))
    return found


def stored_terms(periods: Sequence[Period]) -> list[StoredTerm]:
    """The terms of some stored periods. An open period gives only its first."""
    return terms_in(timeline_of(periods)) if periods else []


def with_bill(periods: Sequence[Period], term: StoredTerm, bill: dict[str, Any]) -> list[Period]:
    """Gives each period of a term these `BILL_FIELDS`."""
    own = {span.row.period for span in term.spans}
    return [replace(period, **bill) if period.period in own else period for period in periods]


def accepted_from(periods: Sequence[Period], moment: When) -> list[StoredTerm]:
    """The accepted terms that begin on a day or later."""
    terms = stored_terms(periods) if any(period.accepted for period in periods) else []
    return [term for term in terms if term.is_accepted and not is_before(term.period, moment)]


def _affects(what: str, terms: Sequence[StoredTerm], remedy: str) -> list[Notice]:
    message = f"{what} the accepted term from {terms and terms[0].period}, whose coefficient stays. {remedy}"
    return [Notice(code="affects_billed_term", message=message)] if terms else []


def claim_affects_bills(periods: Sequence[Period], moment: When) -> list[Notice]:
    """Warns of a claim that is dated before an accepted term."""
    terms = [term for term in accepted_from(periods, moment) if term.period != moment]
    return _affects("The claim is dated before", terms, "A correction's dry run shows what would be owed.")


def change_affects_bills(before: Life, after: Life, day: When) -> list[Notice]:
    """Warns of a change that has carried into an accepted term."""
    old = {period.period: replace(period, changed=None) for period in before.periods}
    terms = [
        term
        for term in accepted_from(after.periods, day)
        if any(replace(x.row, changed=None) != old.get(x.row.period) for x in term.spans)
    ]
    return _affects("The change carries into", terms, "To bill it anew, quote it and accept with `replace`.")


def accepted_terms_removed(before: Life, after: Life) -> list[Notice]:
    """Warns of the accepted terms that a whole policy's PUT has left out."""
    starts = {period.period for period in after.periods}
    accepted = accepted_from(before.periods, before.periods[0].period) if before.periods else []
    gone = [str(term.period) for term in accepted if term.period not in starts]
    message = (
        f"No period begins the accepted term(s) from {', '.join(gone)}, so their quotes are no longer bills. "
        "If that is wrong, accept them again."
    )
    return [Notice(code="accepted_term_removed", message=message)] if gone else []
