"""A policy's experience as one model reads it: what each period was expected to claim, and what it did."""

from core.history.counts import counts_by_type
from core.history.scope import Scope
from core.history.timeline import Timeline
from core.history.timing import middle
from core.history.viewpoint import Viewpoint
from core.model import Model
from core.numerics.masks import Value, Whole, anywhere, either, given, least, most, not_, where
from core.risk.base import Lived
from core.risk.prior import Prior


class Experience:
    """One timeline under one model. What all of its renewals share is worked out once."""

    __slots__ = ("_last", "_priors", "counted", "model", "timeline", "version")

    def __init__(self, timeline: Timeline, model: Model, version: int, view: Viewpoint) -> None:
        self.timeline, self.model, self.version = timeline, model, version
        self.counted = model.contract.counted_claims(timeline, view)
        self._priors: list[Prior | None] = [None] * len(timeline.spans)
        self._last: tuple[Value, Value, Whole, Prior] | None = None

    def prior_of(self, row: Value, term_start: Whole) -> Prior:
        """The prior of a stored period's risk, in a term that starts on this day."""
        priors, last = self.model.prior, self._last
        factors, own, start = row.factors, row.prior_frequency, term_start if priors.ages else None
        if last is None or factors is not last[0] or own is not last[1] or start is not last[2]:
            stamp = self.timeline.calendar.stamp(term_start) if priors.ages else 0
            self._last = last = factors, own, start, priors.of(row, stamp)
        return last[3]

    def prior(self, place: int) -> Prior:
        """The prior of one of the timeline's periods."""
        if (found := self._priors[place]) is None:
            span = self.timeline.spans[place]
            found = self.prior_of(span.row, self.timeline.terms[place].start)
            self._priors[place] = found = self.model.prior.checked(found, span.exposure)
        return found

    def past(self, scope: Scope, view: Viewpoint) -> tuple[list[Lived], Value]:
        """The periods with exposure or claims in a scope, and the problem of the first that cannot be
        rated.
        """
        priors, terms, types = self.model.prior, self.timeline.terms, self.model.prior.types
        opens, closes, last_day = scope.opens, scope.closes, least(scope.closes - 1, view.earned_to)
        counts = scope.counts
        outcomes = priors.outcome.of(scope) if priors.outcome.is_amount else counts
        by_type = counts_by_type(scope, [kind.name for kind in types]) if types else ()
        timing, past, problem = priors.timing or None, [], None
        for place, span in enumerate(self.timeline.spans):
            if not anywhere(span.start < closes):
                break
            first, last, claims = most(span.start, opens), least(span.end, last_day), outcomes[place]
            timed = exposure = span.exposure * (most(last - first + 1, 0) / (span.end - span.start + 1))
            if not anywhere(informs := (exposure > 0) | (counts[place] + claims > 0)):
                continue
            prior, term = self._priors[place] or self.prior(place), terms[place]
            if timing:
                term_days = most(term.start, opens), least(term.covered_to, last_day)
                when = middle(self.timeline.calendar, *term_days)
                timed = exposure * timing.factor(when, first, last, view.earned_to)
                prior = priors.checked(prior, timed)
            typed = [own[place] for own in by_type] if by_type else ()
            if prior.problem is not None:
                problem, usable = (
                    either(problem, where(informs, prior.problem, None)),
                    not_(given(prior.problem)),
                )
                timed, claims, typed = timed * usable, claims * usable, [count * usable for count in typed]
            expected = priors.calibration * timed * prior.frequency
            past.append(Lived(place, informs, exposure, timed, expected, claims, prior, term.start, typed))
        return past, problem
