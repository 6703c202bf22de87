"""The rules of a policy's life, written plainly and apart from the product, for one policy.

Every claim here came live and has a date. A period's `bare` claims are those known only as a count.
"""

import datetime as dt
from dataclasses import dataclass, field, replace

import numpy as np

from tests.service.life.book import FREQUENCIES, A, E

DAY = dt.timedelta(1)
HORIZON = dt.date(2032, 1, 1)


def months_on(day, months):
    """The same day of a later month, or the first of the next if that month is too short."""
    year, month = divmod(12 * day.year + day.month - 1 + months, 12)
    try:
        return dt.date(year, month + 1, day.day)
    except ValueError:
        return dt.date(year, month + 2, 1)


@dataclass
class Cover:
    start: dt.date
    end: dt.date | None
    car: str
    premium: float
    bare: int = 0
    term_end: dt.date | None = None
    cancelled: bool = False
    exposure: float | None = None
    changed: frozenset = frozenset()  # the fields that a change set from its first day

    def __post_init__(self):
        if self.exposure is None and self.end:
            self.exposure = self.days / (months_on(self.start, 12) - self.start).days

    @property
    def days(self):
        return (self.end - self.start).days + 1

    def holds(self, day):
        return self.start <= day <= (self.end or dt.date.max)

    def terms(self, before):
        """An open period's yearly terms that begin before a day, and the open rest.

        Each term lasts a year from its own start, so one from 29 February renews on 1 March ever after.
        """
        parts, start = [], self.start
        while start < before:
            end = months_on(start, 12) - DAY
            parts.append(Cover(start, end, self.car, self.premium, 0 if parts else self.bare, end))
            start = end + DAY
        parts.append(Cover(start, None, self.car, self.premium, 0 if parts else self.bare))
        parts[0].changed = self.changed
        return parts


@dataclass
class Loss:
    date: dt.date
    reported: dt.date
    waived: bool


@dataclass
class Policy:
    covers: list = field(default_factory=list)
    claims: dict = field(default_factory=dict)

    def in_force(self, day):
        return next((cover for cover in self.covers if cover.holds(day)), None)

    def listed(self, cover):
        return sum(cover.holds(loss.date) for loss in self.claims.values())

    def add(self, cover, count):
        cover.bare = max(count - self.listed(cover), 0)
        self.covers.append(cover)

    def send_again(self, cover, count):
        listed = self.listed(cover)
        cover.bare = max(cover.bare, count - listed) if listed else count

    def claim(self, claim_id, loss, already_counted):
        old, cover = self.claims.get(claim_id), self.in_force(loss.date)
        enters, is_new = cover and not (old and cover.holds(old.date)), old is None
        if enters and already_counted and cover.bare:
            cover.bare -= 1
        elif enters and already_counted and is_new and cover.term_end:  # a cut left it with an earlier part
            parts = [x for x in self.covers if x.term_end == cover.term_end and x.start < cover.start]
            for part in [x for x in parts if x.bare][:1]:
                part.bare -= 1
        self.claims[claim_id] = loss

    def _cut(self, day):
        if (cover := self.in_force(day)) and cover.end is None:
            self.covers[-1:] = cover.terms(day)
        if (cover := self.in_force(day)) and cover.start < day:
            term_end, share = cover.term_end or cover.end, (day - cover.start).days / cover.days
            at = self.covers.index(cover)
            self.covers[at : at + 1] = [
                replace(
                    cover, end=day - DAY, term_end=term_end, exposure=cover.exposure * share, cancelled=False
                ),
                replace(
                    cover,
                    start=day,
                    term_end=term_end,
                    exposure=cover.exposure * (1 - share),
                    bare=0,
                    changed=frozenset(),
                ),
            ]

    def change(self, day, **fields):
        """Makes the change, and says whether it could be made."""
        if not self.in_force(day):
            return False
        self._cut(day)
        later = [cover for cover in self.covers if cover.start >= day]
        for name, value in fields.items():
            old = [getattr(cover, name) for cover in later]
            for at, cover in enumerate(later):
                if at and (old[at] != old[at - 1] or name in cover.changed):
                    break
                setattr(cover, name, value)
        later[0].changed |= set(fields)
        return True

    def cancel(self, day):
        """Cancels the policy, and says whether it could be."""
        if day <= self.covers[0].start or not (self.in_force(day) or self.in_force(day - DAY)):
            return False
        self._cut(day)
        self.covers = [cover for cover in self.covers if cover.start < day]
        self.covers[-1].cancelled = True
        return True

    def _closed(self):
        *covers, last = self.covers
        return [*covers, last] if last.end else covers + last.terms(HORIZON)[:-1]

    def next_renewal(self, as_of):
        begun = [cover for cover in self._closed() if cover.start <= as_of]
        return (begun[-1].term_end or begun[-1].end) + DAY if begun else self.covers[0].start

    def cancelled_by(self, day):
        last = [cover for cover in self.covers if cover.start <= day][-1]
        return last.cancelled and last.end < day

    def _reasons(self, loss, as_of, look_back):
        holding = {
            "waived": loss.waived,
            "after_as_of": look_back and max(loss.date, loss.reported) > as_of,
            "no_period": not self.in_force(loss.date),
        }
        return {reason for reason, holds in holding.items() if holds}

    def quote(self, period, as_of, look_back):
        """Gives the coefficient, the count, the reasons for each claim left out, and the bare ones hidden."""
        covers = self._closed()
        past = [cover for cover in covers if cover.start < period]
        known = {name: loss for name, loss in self.claims.items() if loss.date < period}
        reasons = {name: self._reasons(loss, as_of, look_back) for name, loss in known.items()}
        bare = [cover.bare * (cover.start <= as_of or not look_back) for cover in past]
        dates = [loss.date for name, loss in known.items() if not reasons[name]]
        counts = np.array([sum(map(cover.holds, dates)) for cover in past]) + bare
        lived = np.array(
            [np.clip((as_of - cover.start).days + 1, 0, cover.days) / cover.days for cover in past]
        )
        rates = np.array([FREQUENCIES[cover.car] for cover in past])
        expected = rates * lived * [cover.exposure for cover in past]
        quoted = FREQUENCIES[[cover for cover in covers if cover.start <= period][-1].car]
        # The best linear predictor, where two periods share the smaller of their hidden variances.
        variances = rates**E / A
        system = np.eye(len(past)) + np.minimum.outer(variances, variances) * expected
        weights = np.linalg.solve(system, np.minimum(variances, quoted**E / A))
        left_out = {name: found for name, found in reasons.items() if found}
        hidden = sum(cover.bare for cover in past) - sum(bare)
        return 1 + weights @ (counts - expected), counts.sum(), left_out, hidden
