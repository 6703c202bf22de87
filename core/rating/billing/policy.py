"""Bills one policy: cuts its history to the window, and finds its previous coefficient or its level."""

import datetime as dt
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from core.errors import Notice
from core.history.calendar import years_of
from core.history.left_out import LeftOut
from core.history.periods import Period, When
from core.model import Model
from core.rating.billing.notices import KEPT, REPLAYED
from core.risk.base import Bounding, Case, GroupEvidence, MembersOf
from core.risk.prior import Prior
from core.rules.billed_scale import Placed
from core.rules.contract import BillingStep
from core.rules.terms import Term, locate_term, terms_of
from core.rules.window import known_before, months_before

_DAY = dt.timedelta(days=1)
_NO_RULES = Bounding()


@dataclass(slots=True)
class Standing:
    """What earlier renewals mean for a bill. Recorded quotes of a group's members store this."""

    previous: float | None = None
    kept: float | None = None  # the coefficient of the term that the quoted day lies inside
    replayed: bool = False  # the previous term was not billed


@dataclass(slots=True)
class Billing:
    """One policy under a model's contract.

    `rows` are all its periods, and `members_of` gives the other members', as a quote reads them.
    """

    model: Model
    rows: list[Period]
    as_of: dt.date | None
    members_of: MembersOf | None = None
    standing: Standing = field(default_factory=Standing)
    placed: Placed | None = None

    def counted(self, rows: list[Period], left_out: LeftOut) -> list[Period]:
        """One policy's periods with only the claims that count."""
        rule = self.model.contract.counted
        return rule.one(rows, left_out) if rule else rows

    def seen(
        self, rows: list[Period], day: When | None, left_out: LeftOut, replayed: bool = False
    ) -> list[Period]:
        """What the quote of `day` rates of these periods. A replayed renewal sees no later report."""
        contract = self.model.contract
        if day is not None and contract.window:
            rows = contract.window.one(rows, day, self.as_of, left_out)
        if isinstance(day, dt.date) and (replayed or contract.scale):
            rows = known_before(rows, day, left_out)
        return rows

    def evidence(self, group: str | None, day: When | None, replayed: bool = False) -> GroupEvidence | None:
        """What the other members of a group say about the policy, from their own windows."""
        if self.members_of is None:
            return None
        members_of = partial(self._members, self.members_of, day, replayed)
        return self.model.risk.group_evidence(
            members_of, group, day, self._known(day) if replayed else self.as_of
        )

    def _members(
        self, members_of: MembersOf, day: When | None, replayed: bool, group: str
    ) -> list[list[Period]]:
        counted = (self.counted(list(rows), LeftOut()) for rows in members_of(group))
        members = [self.seen(rows, day, LeftOut(), replayed) for rows in counted]
        if replayed and self.as_of and isinstance(day, dt.date) and day <= self.as_of:
            # A period that ran across the renewal has since earned more than was known then.
            return [[row for row in rows if row.end and row.end < day] for rows in members]
        return members

    def _known(self, renewal: When | None) -> dt.date | None:
        """The day on which the claims of a replayed renewal were known."""
        return min(self.as_of, renewal - _DAY) if self.as_of and isinstance(renewal, dt.date) else None

    def settle(self, day: When | None, quoted: Prior, recorded: Standing | None) -> None:
        """Finds where the policy stands on `day`, unless that is `recorded`."""
        scale, terms = self.model.contract.scale, terms_of(self.rows, self.as_of)
        if scale:
            self.placed = placed = scale.place(terms, day or 0)
            self.standing = Standing(
                placed.previous, placed.coefficient if placed.inside else None, placed.replayed
            )
        else:
            self.standing = recorded or self._replay(terms, day or 0, quoted)

    @property
    def warnings(self) -> list[Notice]:
        """What to say of where the policy stands."""
        standing, differs = self.standing, self.placed and self.placed.differs
        said = standing.replayed and REPLAYED, standing.kept is not None and KEPT, differs
        return [notice for notice in said if notice]

    def _replay(self, terms: Sequence[Term], day: When, quoted: Prior) -> Standing:
        """Replays the renewals from the last billed term, or else from the first."""
        count, inside = locate_term(terms, day)
        previous = count - 1 - inside
        start = max(previous, 0)
        while start and terms[start].billed_coefficient is None:
            start -= 1
        rule, found = self.model.contract.one, [None, *(x.billed_coefficient for x in terms[start:count])]
        unbilled = [place for place in range(1, len(found)) if found[place] is None]
        predicted = self._credibilities([terms[start + place - 1] for place in unbilled], quoted)
        for place, credibility in zip(unbilled, predicted, strict=True):
            found[place] = rule(credibility, found[place - 1])
        replayed = previous >= 0 and terms[previous].billed_coefficient is None
        return Standing(found[-1 - inside], found[-1] if inside else None, replayed)

    def _credibilities(self, terms: Sequence[Term], quoted: Prior) -> list[float]:
        """The credibility coefficient at the start of each term."""
        if not terms:
            return []
        model, rows, opens = self.model, self.rows, self.model.contract.window.opens
        if self._renewals_agree and all(term.periods[0].informs for term in terms):
            first = opens(terms[0].start)
            lived = [row for row in rows[: terms[-1].place + 1] if row.period >= first]  # type: ignore[operator]
            past = model.prior.past(lived, quoted, [], self.as_of)
            starts = [row.period for row in past.periods]
            stretches = [(bisect_left(starts, opens(x.start)), bisect_left(starts, x.start)) for x in terms]
            return model.risk.along(past, stretches)
        ends, found = [row.end or row.period for row in rows], []
        for term in terms:
            day, source = term.start, term.periods[0]
            prior = _prior_of(model, source, quoted)
            earlier = self.seen(rows[bisect_left(ends, opens(day)) : term.place], day, LeftOut(), True)
            past = model.prior.past(earlier, prior, [], self._known(day))
            case = Case(past, prior, years_of(day), source.group, self.evidence(source.group, day, True))
            found.append(model.risk.one(case, _NO_RULES).prediction.coefficient)
        return found

    @property
    def _renewals_agree(self) -> bool:
        """Whether all renewals that rate a period see the same in it, so that it is worked out once."""
        model = self.model
        if self.as_of is None or model.risk.rates_groups:
            return not model.risk.rates_groups
        late = (
            x.reported > row.end for row in self.rows for x in row.claim_details if x.reported and row.end
        )
        return not (model.contract.window or model.late_claims or any(late))

    def steps(self, credibility: float) -> list[BillingStep]:
        """The coefficient after each rule. The last is billed."""
        steps = self.model.contract.steps(credibility, self.standing.previous, self.standing.kept)
        return [*steps, BillingStep("scale", self.placed.coefficient)] if self.placed else steps

    @property
    def fields(self) -> Mapping[str, object]:
        """The fields that limits or a scale add to a quote."""
        contract = self.model.contract
        found: dict[str, object] = (
            {"previous_coefficient": self.standing.previous} if contract.remembers else {}
        )
        if self.placed and contract.scale:
            found |= {"level": self.placed.level, "path": contract.scale.path(self.placed)}
        return found

    def next_renewal(self, day: When, source: Period) -> When:
        """When the period from `day` is renewed: where its term or its stored period ends, else a year on."""
        if isinstance(day, int):
            return day + 1
        if self.standing.kept is not None:
            terms = terms_of(self.rows, self.as_of)
            if day <= (last_day := terms[locate_term(terms, day)[0] - 1].last_day) < dt.date.max:
                return last_day + _DAY
        if source.period == day and source.end is not None and source.end < dt.date.max:
            return source.end + _DAY
        return months_before(day, -12)

    def after(
        self, earlier: Sequence[Period], lived: Period, day: When, billed: float, credibility: float
    ) -> float:
        """The bill on `day`, once the quoted period has been `lived` at the coefficient `billed`."""
        contract = self.model.contract
        if not contract.remembers:
            return contract.one(credibility)
        lived = replace(
            lived, billed_coefficient=billed, billed_level=self.placed.level if self.placed else None
        )
        if self.standing.kept is not None:  # the rest of a term must not make two years of it
            lived.exposure = min(lived.exposure, years_of(day) - years_of(lived.period))
        terms = terms_of([*earlier, lived], self.as_of)
        if contract.scale:
            return contract.scale.place(terms, day).coefficient
        return billed if locate_term(terms, day)[1] else contract.one(credibility, billed)


def _prior_of(model: Model, source: Period, quoted: Prior) -> Prior:
    """The prior of a replayed term. What its period does not state is taken from the quoted one."""
    frequency = quoted.frequency if source.prior_frequency is None else source.prior_frequency
    return model.prior.one({**quoted.stated, **source.factors}, source.period, frequency, None)
