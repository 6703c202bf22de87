"""Adds a premium to a quote, and what the quoted term's claims would do to the next renewal."""

from core.errors import BonusMalusError, refers
from core.history.calendar import LAST_DAY
from core.history.periods import When
from core.rating import futures
from core.rating.answers import NextRenewal, PricedQuote, QuoteFields
from core.rating.billing import NEW, Standing
from core.rating.engine import Rating, Walk, quoted_on
from core.rating.explaining import quote_fields
from core.rating.referrals.values import quoted_exposure, stale_premium
from core.rules.premium import premium


def price(rating: Rating, period: When | None, exposure: float, base_premium: float | None) -> PricedQuote:
    """The priced quote of one policy's rating. The base premium is by default the stored one."""
    return PricedQuote.model_validate(priced_fields(rating, period, exposure, base_premium))


def priced_fields(
    rating: Rating, period: When | None, exposure: float, base_premium: float | None
) -> QuoteFields:
    """The fields of that quote, in its order."""
    fields, model, risk = quote_fields(rating, period), rating.model, rating.quoted.row
    base = risk.base_premium if base_premium is None else base_premium
    warnings = [*fields["warnings"], *quoted_exposure(model, exposure)]
    if base_premium is None and rating.view.risk:
        stored = quoted_on(rating.timeline, rating.view.as_stored).row
        warnings += stale_premium(stored, risk.factors)
    frequency, per_unit = fields["posterior_frequency"], fields.get("posterior_rate")
    return fields | {
        "warnings": warnings,
        "refer": refers(warnings),
        "exposure": exposure,
        "predicted_claims": frequency and exposure * frequency,
        "predicted_amount": per_unit and exposure * per_unit,
        "base_premium": base,
        "premium": None if base is None else premium(base, rating.coefficient),
        "next_renewal": next_renewals(rating, exposure, period),
    }


def quoted_cover(rating: Rating, exposure: float) -> tuple[int, float]:
    """The last day of the quoted term, and its exposure from the quoted day on, given a request's."""
    timeline, day, start = rating.timeline, rating.view.day, rating.quoted.term_start
    end, years = futures.term_to_come(timeline, start)
    to_come = (end - day + 1) / (end - start + 1)
    if not timeline.calendar.dated or rating.model.definition.exposure_kind == "volume":
        return end, exposure * to_come
    if exposure == 1 or rating.quoted.inside:
        return end, min(years * to_come, exposure) if rating.quoted.inside else years
    return timeline.calendar.months_on(day, max(round(12 * exposure), 1)) - 1, exposure


def next_renewals(rating: Rating, exposure: float, quoted: When | None) -> list[NextRenewal]:
    """The renewal after the quoted term, with 0, 1 and 2 claims on its first day.

    Empty if none can be rated.
    """
    calendar, schedule = rating.timeline.calendar, rating.walk.models.schedule
    end, exposure = quoted_cover(rating, exposure)
    if calendar.dated and end >= LAST_DAY:
        return []
    lived = futures.with_term(futures.lived_until(rating.timeline, rating.view), rating, end, exposure)
    view, found = futures.on_the_eve(rating.view, end + 1, rating.quoted.row), []
    period = calendar.when(view.day) if quoted is not None or calendar.dated else None
    try:
        models = schedule.for_term(view.day)
    except BonusMalusError:
        return []
    walk = rating.walk.what_if(lived, models, view)
    before = _quoted_standing(walk, rating)  # which no later claim moves
    future: Rating | Standing
    for claims in range(1 if rating.model.outcome.is_amount else 3):  # a count says nothing of an amount
        if claims:
            walk = walk.what_if(futures.with_claims(lived, rating.quoted.term_start, claims), models, view)
        # A scale needs no prediction, so one is enough to show that the renewal can be rated.
        future = (walk.bill if claims and models.quoting.contract.scale else walk.rating)(view, before)
        if future.problem:  # as with a period after the cut-off, on which this bill does not rest
            return []
        found.append(NextRenewal(claims, future.coefficient, period))
    return found


def _quoted_standing(walk: Walk, rating: Rating) -> Standing:
    """The `standing` of a walk through the quoted term.

    Where that term is new, and all before it had begun by `as_of`, the quote has replayed those already.
    """
    if not walk.models.quoting.contract.remembers:
        return NEW
    if walk.models is rating.walk.models and rating.walk.trail and not rating.quoted.inside:
        before = rating.walk.trail[-1]
        if before.term_start <= rating.view.earned_to:
            return walk.charged_last(before)
    return walk.standing()
