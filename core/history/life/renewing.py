"""How an acceptance makes a term: after a stored policy's last, or after a newcomer's history."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import replace

from core.history.definition import Definition
from core.history.life.changes import split
from core.history.life.record import Life, cost_of, counts_of, held, tally, with_counts
from core.history.periods import Claim, FactorValue, Period, PlacedClaim, PolicyHistory, When, holder
from core.history.terms import DAY, span_exposure


def life_in(history: PolicyHistory) -> Life:
    """A history with its claims beside its periods, as a write takes them."""
    claims = [
        PlacedClaim(claim.date if claim.date and period.end else period.period, claim, live=True)
        for period in history.periods
        for claim in period.claim_details
    ]
    return Life([replace(x, claim_details=()) for x in history.periods], [*claims, *history.unmatched])


def history_in(life: Life) -> PolicyHistory:
    """A life with each claim in its period, as a quote takes them."""
    periods = [
        replace(x, claim_details=tuple(each.claim for each in own)) if (own := life.claims_of(x)) else x
        for x in life.periods
    ]
    return PolicyHistory(periods, tuple(life.unmatched()))


def new_term(
    life: Life, definition: Definition, start: When, end: dt.date | None, risk: Period, volume: float
) -> Period:
    """A term of one period with this risk. It counts the stored claims that were waiting for it."""
    exposure = 0.0  # a numbered period states what has been observed
    if isinstance(start, dt.date) and end:
        exposure = volume if definition.exposure_kind == "volume" else span_exposure(start, end)
    period = Period(
        start, exposure, 0, risk.factors, end, risk.prior_frequency, risk.base_premium, risk.group
    )
    period.term_end, period.claims_by_type = end, dict.fromkeys(definition.type_columns, 0) or None
    waiting = held(period, life.claims)
    if definition.columns.amount:
        period.amount = cost_of(waiting)
    return with_counts(period, tally(period, waiting)) if waiting else period


def as_external(
    history: PolicyHistory,
    definition: Definition,
    day: When,
    factors: Mapping[str, FactorValue],
    own: float | None,
) -> Life:
    """A newcomer's history before a day, as another insurer's cover.

    What a period lacks is taken from the quoted `factors` and `own` tariff, as it was in the quote. Where a
    portfolio counts its stored claims, each claim of a bare count is listed with no id and no date.
    """
    life = life_in(history)
    earlier, later = split(life, day, [])
    claims = [each for each in life.claims if not holder(later, each.moment)]
    periods = []
    for period in earlier:
        period = replace(period, factors={**factors, **period.factors}, external=True)
        period.prior_frequency = period.prior_frequency or own
        if isinstance(day, dt.date) and period.term_end:
            period.term_end = min(period.term_end, day - DAY)
        if definition.columns.claims is None:
            kinds = (counts_of(period) - tally(period, held(period, claims))).elements()
            claims += [PlacedClaim(period.period, Claim(type=kind), live=True) for kind in kinds]
            period.claims_by_type = None
        periods.append(period)
    return Life(periods, claims)
