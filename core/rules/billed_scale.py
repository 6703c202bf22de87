"""A scale as a rule of the contract: it moves from the level that was billed, by the claims that are new."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from core.errors import InputError, Notice, referral
from core.history.periods import Claim, When
from core.rules.scales.moves import Rules, State, counted, fault_of, rules_of
from core.rules.scales.path import explain_year, step_of
from core.rules.scales.results import Step
from core.rules.scales.scale import Scale
from core.rules.scales.years import Year, after
from core.rules.terms import Term, locate_term
from core.rules.window import Window

_UNLISTED = Claim()


class _Renewal(NamedTuple):
    """Where a policy stands at the start of a term, and how it got there."""

    state: State  # billed, or else moved to
    moved: State
    years: list[tuple[Year, State, State]]  # of the term before, each with the states before and after it
    problem: InputError | None  # why the last billed level is unknown, which makes `state` a guess
    differs: Notice | None  # about the last billed level


class Placed(NamedTuple):
    """A policy's place on a scale in the quoted period."""

    level: str
    coefficient: float
    previous: float | None
    replayed: bool  # the previous term was not billed
    inside: bool  # the quoted day is no renewal
    differs: Notice | None
    renewals: Sequence[_Renewal]


@dataclass(frozen=True)
class BilledScale:
    """Each renewal counts the claims since the last one's cut-off, and any reported too late for it."""

    scale: Scale
    window: Window
    exposure_is_time: bool = True

    @cached_property
    def rules(self) -> Rules:
        return rules_of(self.scale)

    @property
    def statement(self) -> str:
        """A sentence that tells an actuary that the scale decides the bill."""
        return (
            f"The billed coefficient is that of a scale of the kind {self.scale.kind!r}. It moves once a "
            "year, from the last billed level, or else from the scale's start."
        )

    @property
    def start(self) -> float:
        """The coefficient of a policy with no history."""
        return self.rules.coefficient(self.rules.enter())

    def place(self, terms: Sequence[Term], day: When, walked: Sequence[_Renewal] | None = None) -> Placed:
        """Places a policy for the period `day`. `walked` is its `walk`, where it has many quotes."""
        count, inside = locate_term(terms, day)
        renewals = list(self.walk(terms[:count]) if walked is None else walked[:count])
        if not count:
            renewals = [self._first()]
        elif not inside:
            renewals.append(self._renew(renewals[-1], terms[:count], day))
        if (last := renewals[-1]).problem:
            raise last.problem
        coefficient, previous, replayed = self.rules.coefficient(last.state), None, False
        if inside:
            coefficient = terms[count - 1].billed_coefficient or coefficient
        if len(renewals) > 1:
            term = terms[len(renewals) - 2]
            previous = term.billed_coefficient or self.rules.coefficient(renewals[-2].state)
            replayed = term.billed_coefficient is None and term.billed_level is None
        level = self.rules.level(last.state)
        return Placed(level, coefficient, previous, replayed, inside, last.differs, renewals)

    def walk(self, terms: Sequence[Term]) -> list[_Renewal]:
        """Follows a policy to the start of each of its terms."""
        renewals: list[_Renewal] = []
        with_claims: list[Term] = []  # so that a long history is not searched again at each renewal
        for place, term in enumerate(terms):
            if place:
                moved = self._renew(renewals[-1], [*with_claims, terms[place - 1]], term.start)
                with_claims = [x for x in (*with_claims, terms[place - 1]) if self._waits(x, term.start)]
            else:
                moved = self._first()
            renewals.append(self._as_billed(moved, term))
        return renewals

    def _first(self) -> _Renewal:
        return _Renewal(self.rules.enter(), self.rules.enter(), [], None, None)

    def _counts_by(self, claim: Claim, period: When, day: When) -> bool:
        """Whether a claim of this period has been counted once the renewal of `day` is done."""
        if isinstance(day, int) or isinstance(period, int):
            return period < day  # type: ignore[operator]
        return (claim.date or period) < self.window.closes(day) and (claim.reported or dt.date.min) < day

    def _waits(self, term: Term, day: When) -> bool:
        return not all(self._counts_by(claim, period, day) for period, claim in _claims(term))

    def _renew(self, last: _Renewal, terms: Sequence[Term], day: When) -> _Renewal:
        """The renewal of `day`, which ends the last of these terms."""
        ended = terms[-1]
        faults = "".join(
            fault_of(claim.fault_share)
            for term in terms
            for period, claim in _claims(term)
            if self._counts_by(claim, period, day) and not self._counts_by(claim, period, ended.start)
        )
        exposure = sum(row.exposure for row in ended.periods) if self.exposure_is_time else ended.years or 1.0
        state, years = last.state, []
        for year in Year([row.period for row in ended.periods], exposure, faults).split():
            before, state = state, after(self.scale, self.rules, state, year)
            years.append((year, before, state))
        return _Renewal(state, state, years, last.problem, last.differs)

    def _as_billed(self, moved: _Renewal, term: Term) -> _Renewal:
        """Puts what a term was billed in place of the level that the scale gives it."""
        if term.billed_level is None and term.billed_coefficient is None:
            return moved
        try:
            billed = self._billed_state(term)
        except InputError as problem:
            return moved._replace(problem=problem, differs=None)
        if not moved.years:
            return moved._replace(state=billed)
        year, differs = moved.years[-1][0], None
        level, expected = self.rules.level(billed), self.rules.level(moved.state)
        if level == expected:
            return moved._replace(problem=None, differs=None)
        if moved.problem is None:
            differs = referral(
                "billed_level_differs",
                f"The term from {term.start} was billed at level {level}, but the level before it and the "
                f"stored claims give {expected}. The quote goes on from {level}. Look for a claim that came "
                "late, and correct the billed level or give the claim its `reported` day.",
            )
        claim_free = not counted(self.rules, year.claims) and not year.is_too_short(self.scale)
        state = self.rules.resume(billed, moved.state, claim_free)
        return moved._replace(state=state, problem=None, differs=differs)

    def _billed_state(self, term: Term) -> Any:
        if term.billed_level is not None:
            try:
                return self.rules.enter(term.billed_level)
            except InputError as error:
                detail = f"The `billed_level` of the term from {term.start}: {error.detail}."
                raise InputError(error.code, detail) from None
        states = self.rules.with_coefficient(term.billed_coefficient or 0.0)
        if len(states) == 1:
            return states[0]
        said = f"The term from {term.start} has the `billed_coefficient` {term.billed_coefficient:g}, which"
        if not states:
            raise InputError(
                "unknown_scale_level", f"{said} no level of the scale has: give its `billed_level`."
            )
        levels = ", ".join(repr(self.rules.level(each)) for each in states)
        raise InputError(
            "ambiguous_scale_level",
            f"{said} is ambiguous, as the levels {levels} have it: give its `billed_level`.",
        )

    def path(self, placed: Placed) -> list[Step]:
        """Explains each year that led to a place."""
        steps = []
        for renewal in placed.renewals:
            for count, (year, before, state) in enumerate(renewal.years, 1):
                words = explain_year(self.scale, self.rules, before, year)
                if count == len(renewal.years) and renewal.state != renewal.moved:
                    state = renewal.state
                    words += f" The next term was billed at level {self.rules.level(state)}."
                steps.append(step_of(self.rules, year, before, state, words))
        return steps


def _claims(term: Term) -> list[tuple[When, Claim]]:
    """A term's claims in order of time, each with its period. Those known only as a count are at fault."""
    found: list[tuple[When, Claim]] = []
    for row in term.periods:
        if row.claims:
            listed = sorted(row.claim_details, key=lambda x: (x.date or dt.date.max, fault_of(x.fault_share)))
            claims = [*listed, *[_UNLISTED] * (row.claims - len(listed))]
            found += [(row.period, claim) for claim in claims[: row.claims]]
    return found
