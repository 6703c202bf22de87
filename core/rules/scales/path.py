"""This module finds one policy's level on a scale, and the path that led to it."""

import datetime as dt
from collections.abc import Sequence

from core.errors import Notice
from core.history.calendar import is_before
from core.history.periods import Period, When
from core.history.reading import read_history
from core.rules.scales.moves import AT_FAULT, NOT_AT_FAULT, SHARED, Rules, State, counted, move, rules_of
from core.rules.scales.results import NextLevel, PolicyLevel, Step
from core.rules.scales.scale import Scale
from core.rules.scales.years import Year, after, faults


def policy_level(
    scale: Scale,
    periods: Sequence[Period],
    period: When | None = None,
    *,
    as_of: dt.date | None = None,
    look_back: bool = True,
    start_level: str | None = None,
) -> PolicyLevel:
    """Find the level in force in `period`, by default the next renewal, from the stored periods."""
    rules, reading = rules_of(scale), read_history(periods, period, as_of, look_back)
    period, past = reading.period, [row for row in reading.earlier if row.informs]
    years = _years(past)
    running = years.pop() if period is not None and years and not years[-1].is_over_by(period) else None

    state, path = rules.enter(start_level), []
    for year in (part for whole in years for part in whole.split()):
        before, state = state, after(scale, rules, state, year)
        path.append(step_of(rules, year, before, state, explain_year(scale, rules, before, year)))
    if running:
        explanation = "This year is not over: it will move the level when it is."
        path.append(step_of(rules, running, state, state, explanation))

    so_far = running.claims if running else ""
    outlook = [move(rules, state, counted(rules, so_far + AT_FAULT * claims)) for claims in range(3)]
    return PolicyLevel(
        period=period,
        level=rules.level(state),
        coefficient=rules.coefficient(state),
        path=tuple(path),
        next_renewal=tuple(
            NextLevel(claims=claims, level=rules.level(then), coefficient=rules.coefficient(then))
            for claims, then in enumerate(outlook)
        ),
        warnings=tuple(
            _warnings([row for row in reading.stored if period and is_before(row.period, period)], years)
        ),
    )


def _years(periods: Sequence[Period]) -> list[Year]:
    years: list[Year] = []
    for period in periods:
        claims = faults(period.claims, ((claim.date, claim.fault_share) for claim in period.claim_details))
        if years and not years[-1].is_over_by(period.period) and years[-1].has_room_for(period.exposure):
            years[-1].add(period.period, period.exposure, claims)
        else:
            years.append(Year([period.period], period.exposure, claims))
    return years


def explain_year(scale: Scale, rules: Rules, state: State, year: Year) -> str:
    """Say in words how a year moves a policy from this state."""
    claims = counted(rules, year.claims)
    if claims or not year.is_too_short(scale):
        text = rules.explain(state, claims)
    else:
        text = f"No bonus: an exposure of {year.exposure:.4g} is below the {scale.minimum_exposure:g} needed."
    if NOT_AT_FAULT in year.claims:
        text += " A claim without fault does not count."
    if SHARED in year.claims and SHARED not in rules.counted:
        text += " A claim with shared fault does not count."
    return text


def step_of(rules: Rules, year: Year, before: State, state: State, explanation: str) -> Step:
    """Describe a year that leads from the state `before` to `state`."""
    return Step(
        periods=tuple(year.periods),
        exposure=year.exposure,
        at_fault=year.claims.count(AT_FAULT),
        shared_fault=year.claims.count(SHARED),
        not_at_fault=year.claims.count(NOT_AT_FAULT),
        level_before=rules.level(before),
        level=rules.level(state),
        coefficient=rules.coefficient(state),
        explanation=explanation,
    )


def _warnings(periods: Sequence[Period], years: Sequence[Year]) -> list[Notice]:
    spread = [
        Notice(
            code="claims_spread_over_years",
            message=f"The exposure of {year.exposure:.4g} from period {year.periods[0]} counts as "
            f"{len(parts)} years, with its claims spread evenly over them. Store one period a year to "
            "place them exactly.",
        )
        for year in years
        if year.claims and len(parts := year.split()) > 1
    ]
    disagreeing = [
        Notice(
            code="claim_count_differs",
            message=f"Period {period.period} counts {period.claims} claims but lists "
            f"{len(period.claim_details)}. The count was used, with any unlisted claim taken as at fault.",
        )
        for period in periods
        if len(period.claim_details) != period.claims
        and any(claim.fault_share is not None for claim in period.claim_details)
    ]
    return spread + disagreeing
