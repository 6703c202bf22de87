"""A policy's experience as one model reads it: what each period was expected to claim, and what it did."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from core.history.counts import counts_by_type
from core.history.ledger import Ledgers
from core.history.scope import Scope
from core.history.timeline import Timeline
from core.history.timing import middle
from core.history.viewpoint import Viewpoint
from core.limits import MOST_UNKNOWNS, expect, too_many_unknowns
from core.model import Model
from core.numerics.masks import (
    Mask,
    Number,
    Value,
    Whole,
    anywhere,
    either,
    given,
    least,
    most,
    not_,
    said,
    where,
)
from core.risk.base import Lived
from core.risk.prior import Prior
from core.risk.solver import solving_steps


class Experience:
    """One timeline under one model. What all of its renewals share is worked out once."""

    def __init__(self, timeline: Timeline, model: Model, version: int, view: Viewpoint) -> None:
        self.timeline, self.model, self.version, self.contract = timeline, model, version, model.contract
        self.counted = self.contract.counted_claims(timeline, view)
        self._model_prior = model.prior
        self._timing = bool(self._model_prior and self._model_prior.timing)
        self._priors: list[Prior | None] = [None] * len(timeline.spans)
        self._whole: list[Lived | None] = [None] * len(timeline.spans)
        self._last: tuple[Value, Value, Whole, Prior] | None = None

    @cached_property
    def ledgers(self) -> Ledgers:
        """What the accepted terms have settled."""
        return Ledgers(self.counted)

    def prior_of(self, row: Value, term_start: Whole) -> Prior:
        """The prior of a stored period's risk, in a term that starts on this day."""
        priors, last, factors, own = self._model_prior, self._last, row.factors, row.prior_frequency
        if last and factors is last[0] and own is last[1] and (not priors.ages or term_start is last[2]):
            return last[3]  # most repeat the one before
        prior = priors.of(row, self.timeline.calendar.stamp(term_start) if priors.ages else 0)
        self._last = factors, own, term_start, prior
        return prior

    def prior(self, place: int) -> Prior:
        """The prior of one of the timeline's periods."""
        if (found := self._priors[place]) is None:
            row, start = self.timeline.spans[place].row, self.timeline.terms[place].start
            self._priors[place] = found = self.prior_of(row, start)
        return found

    def take_from(self, other: "Experience") -> None:
        """Takes what the same model has worked out for another timeline of this policy, where they agree."""
        own, theirs = self.timeline, other.timeline
        self._last = other._last
        if own.spans is theirs.spans:  # only the claims differ
            self._priors, self._whole = other._priors, other._whole
            return
        for place, (span, same) in enumerate(zip(own.spans, theirs.spans, strict=False)):
            if span.row is same.row and own.terms[place].start == theirs.terms[place].start:
                self._priors[place] = other._priors[place]
                self._whole[place] = other._whole[place] if span is same else None

    def past(self, scope: Scope, view: Viewpoint) -> tuple[list[Lived], Value]:
        """The periods with exposure or claims in a scope, and the problem of the first that has one."""
        priors, opens, closes = self._model_prior, scope.opens, scope.closes
        expect(len(scope.claims) * len(priors.types))
        last_day, counts = least(closes - 1, view.earned_to), scope.counts
        outcomes = priors.outcome.of(scope) if priors.outcome.target == "amount" else counts
        by_type = counts_by_type(scope, [kind.name for kind in priors.types]) if priors.types else ()
        past, problem, reusable = [], None, not (by_type or self._timing)
        spans, inside = self.timeline.spans, self.timeline.starting(opens, closes)
        for place in range(inside.start and inside.start - 1, inside.stop):  # the one before may reach in
            span, claims, lived = spans[place], outcomes[place], self._whole[place]
            is_cut = anywhere((span.start < opens) | (span.end > last_day))
            # A period that an earlier renewal rated whole, on the same claims, is as it was then.
            if is_cut or lived is None or (claims is not lived.claims and anywhere(claims != lived.claims)):
                first, last, exposure = span.start, span.end, span.exposure
                if is_cut:
                    first, last = most(first, opens), least(last, last_day)
                    exposure = exposure * (most(last - first + 1, 0) / (span.end - span.start + 1))
                if not anywhere(informs := (exposure > 0) | (counts[place] + claims > 0)):
                    continue
                timing = self._timing_of(place, first, last, scope, view) if self._timing else 1.0
                typed = [own[place] for own in by_type] if by_type else ()
                lived = self._lived(place, informs, exposure, timing, claims, typed)
                if reusable and not is_cut:
                    self._whole[place] = lived
            if lived.prior.problem is not None:
                problem = either(problem, where(lived.informs, lived.prior.problem, None))
            past.append(lived)
        if len(past) > 1 and (width := self.model.risk.unknowns_per_period):
            return _solvable(past, problem, width)
        return past, problem

    def _timing_of(self, place: int, first: Whole, last: Whole, scope: Scope, view: Viewpoint) -> Number:
        """The trend of a period's term, times the share of the claims of its rated days that are known."""
        term, last_day = self.timeline.terms[place], least(scope.closes - 1, view.earned_to)
        when = middle(self.timeline.calendar, most(term.start, scope.opens), least(term.covered_to, last_day))
        return self._model_prior.timing.factor(when, first, last, view.earned_to)

    def _lived(
        self,
        place: int,
        informs: Mask,
        exposure: Number,
        timing: Number,
        claims: Number,
        by_type: Sequence[Number],
    ) -> Lived:
        priors, timed = self._model_prior, exposure * timing
        prior = priors.checked(self._priors[place] or self.prior(place), timed)
        if prior.problem is not None:  # it must not upset the sums of the policies beside it
            usable = not_(given(prior.problem))
            timed, claims, by_type = timed * usable, claims * usable, [count * usable for count in by_type]
        expected, start = priors.calibration * timed * prior.frequency, self.timeline.terms[place].start
        return Lived(place, informs, exposure, timed, expected, claims, prior, start, by_type)


def _solvable(past: list[Lived], problem: Value, width: int) -> tuple[list[Lived], Value]:
    """Takes out the whole history of a policy that is too long to solve, and gives it that problem."""
    if len(past) * width > MOST_UNKNOWNS:
        periods = sum(lived.informs for lived in past)
        too_long = periods * width > MOST_UNKNOWNS
        problem = either(said(too_long, too_many_unknowns, periods, width), problem)
        past = [replace(x, informs=kept) for x in past if anywhere(kept := x.informs & not_(too_long))]
    expect(solving_steps(len(past) * width))
    return past, problem
