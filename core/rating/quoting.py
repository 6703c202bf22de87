"""Rates one policy's history as a request asks: for its next renewal or a named period, on its own risk."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from core.errors import InputError
from core.history.ages import refuse_ages
from core.history.calendar import NEVER, NUMBERS, Calendar
from core.history.due import next_renewal
from core.history.periods import FactorValue, Period, PolicyHistory
from core.history.policies import ScaleOf, stored_policy
from core.history.timeline import Span, Timeline, resolve
from core.history.viewpoint import Viewpoint
from core.rating.billing import NEW
from core.rating.engine import NOTHING_STORED, Fellows, Rating, Walk, quoted_on, rate
from core.rating.schedule import Models, Schedule
from core.rating.work import check_work

_LONG_STEPS = 200_000  # of a rating that is worth a look for its refusal first


@dataclass(frozen=True)
class RiskChange:
    """What a request puts in the place of the quoted period's stored risk."""

    factors: Mapping[str, FactorValue] | None = None
    prior_frequency: float | None = None
    group: str | None = None

    def applied_to(self, row: Period) -> Period:
        return replace(
            row,
            factors={**row.factors, **self.factors} if self.factors else row.factors,
            prior_frequency=row.prior_frequency if self.prior_frequency is None else self.prior_frequency,
            group=self.group or row.group,
        )


def timeline_for(
    history: PolicyHistory,
    calendar: Calendar,
    view: Viewpoint,
    policy_id: str | None = None,
    scale_of: ScaleOf | None = None,
) -> tuple[Timeline, Viewpoint]:
    """A history's timeline and viewpoint. By default the day is the next renewal, or a newcomer's today."""
    stored = stored_policy(history, calendar, policy_id, scale_of)
    if view.day is None:
        today = 0 if view.earned_to == NEVER else view.earned_to
        view = view.on(next_renewal(stored, view.earned_to) if stored.spans else today)
        calendar.when(view.day)  # refuses a renewal past the end of the calendar
    if not stored.spans:
        stored.spans.append(Span(view.day, view.day, 0.0, NOTHING_STORED, real=False))
    return resolve(stored, view.through), view


def rate_policy(
    history: PolicyHistory,
    schedule: Schedule,
    view: Viewpoint,
    policy_id: str | None = None,
    fellows: Fellows | None = None,
    change: RiskChange | None = None,
) -> Rating:
    """Rates one policy, or raises why it cannot be. What a past period lacks is taken from the quoted one."""
    is_timeless = view.day is None and not history.periods
    timeline, view = timeline_for(history, schedule.calendar, view, policy_id, schedule.scale_text)
    if change is not None:
        view = replace(view, risk=(risk := change.applied_to(quoted_on(timeline, view).row)))
        if any(_lacks(row, risk) for row in history.periods):
            filled = PolicyHistory([_filled(row, risk) for row in history.periods], history.unmatched)
            timeline = timeline_for(filled, timeline.calendar, view, policy_id, schedule.scale_text)[0]
    models = models_for(timeline, schedule, view)
    if is_timeless:
        refuse_ages(view.risk.factors if view.risk else {}, models.quoting.prior.ages)
        if (trend := models.quoting.trend) and not timeline.calendar.dated:  # the period after the training
            view = view.on(NUMBERS.day(math.floor(trend.origin + 1)))
        fellows = fellows and _whenever(fellows)
    if check_work(timeline, models.quoting, view) > _LONG_STEPS:
        _refuse_early(Walk(timeline, models, view))
    rating = rate(timeline, models, view, fellows)
    if rating.problem:
        raise _explained(rating.problem, timeline, view)
    return rating


def models_for(timeline: Timeline, schedule: Schedule, view: Viewpoint) -> Models:
    """The models that rate the viewpoint's day, which are those of its term."""
    return schedule.for_term(quoted_on(timeline, view).term_start if schedule.varies else view.day)


def _refuse_early(walk: Walk) -> None:
    """Raises a problem of the quoted day, such as an unknown level, which a walk would come to last."""
    quoted = quoted_on(walk.timeline, walk.view)
    problem = walk.experience(walk.models.version).prior_of(quoted.row, quoted.term_start).problem
    if not problem and walk.models.quoting.contract.remembers:
        problem = walk.rating(walk.view, NEW).credibility.problem
    if problem:
        raise _explained(problem, walk.timeline, walk.view)


def _whenever(fellows: Fellows) -> Fellows:
    """With no history and no period, a newcomer draws on all that has been observed of the group."""
    return lambda experience, group, view: fellows(experience, group, view.on(NEVER))


def _lacks(row: Period, risk: Period) -> bool:
    return bool(
        risk.factors.keys() - row.factors.keys() or (risk.prior_frequency and not row.prior_frequency)
    )


def _filled(row: Period, risk: Period) -> Period:
    frequency = row.prior_frequency or risk.prior_frequency
    return replace(row, factors={**risk.factors, **row.factors}, prior_frequency=frequency)


def _explained(problem: InputError, timeline: Timeline, view: Viewpoint) -> InputError:
    first, when = timeline.spans[0], timeline.calendar.when
    if first.real and first.start > view.day and problem.code.startswith("missing_"):
        return InputError(
            "period_before_history",
            f"The history starts in {when(first.start)}, so nothing is known of the policy in "
            f"{when(view.day)}. Quote a later period, or give all that the tariff needs.",
        )
    return problem
