"""Puts one policy's rating into the words and figures of a quote. It decides nothing."""

import math
from collections import Counter
from typing import Any

from core.errors import refers
from core.history.calendar import NEVER
from core.history.periods import When
from core.history.scope import Reason, Scope
from core.history.viewpoint import Viewpoint
from core.rating.answers import BillingStep, ClaimLeftOut, Quote, QuoteFields, RatedPeriod
from core.rating.costs import CostHistory, SevereHistory, cost_fields
from core.rating.engine import Rating
from core.rating.notices import listed, notices
from core.rating.paths import path_of
from core.rating.referrals.history import unused_history
from core.risk.claim_types import TypeQuote


def explain(rating: Rating, period: When | None) -> Quote:
    """The quote of one policy's rating, for its `period_of`."""
    return Quote.model_validate(quote_fields(rating, period))


def period_of(rating: Rating, asked: Viewpoint) -> When | None:
    """The quoted period. A newcomer with no history has none, unless the request names it."""
    is_timeless = asked.day is None and not rating.timeline.spans[0].real
    return None if is_timeless else rating.timeline.calendar.when(rating.view.day)


def quote_fields(rating: Rating, period: When | None) -> QuoteFields:
    """The fields of that quote, in its order. For one that is only sent, they spare making the `Quote`."""
    model, timeline, view, found = rating.model, rating.timeline, rating.view, rating.credibility
    case, prediction, is_amount = found.case, found.predicted.prediction, model.outcome.is_amount
    fields: QuoteFields = {
        "coefficient": rating.coefficient,
        "unbounded_coefficient": prediction.coefficient,
        "credibility": prediction.credibility,
        "standard_error": math.sqrt(max(prediction.error_variance, 0.0)),
        "policy_id": timeline.stored.policy,
        "model_version": rating.walk.models.version,
        "period": period,
    }
    if timeline.calendar.dated:
        fields["as_of"] = view.as_of
    fields["posterior_standard_deviation"], fields["interval"] = model.risk.posterior(case, prediction)
    frequency, posterior = case.quoted.frequency, rating.posterior
    if is_amount:
        fields["prior_frequency"] = fields["posterior_frequency"] = None
        fields["prior_rate"], fields["posterior_rate"] = frequency, model.excess_load * posterior
    else:
        fields["prior_frequency"], fields["posterior_frequency"] = frequency, posterior
    if model.trend:
        fields["trend"] = rating.trend
    weights, contributions, of_risk = model.risk.explain(case, found.predicted)
    when, spans, outcome = timeline.calendar.when, timeline.spans, float if is_amount else round
    fields["history"] = [
        RatedPeriod(outcome(x.claims), x.expected, weight, part, when(spans[x.place].start), x.exposure)
        for x, weight, part in zip(case.past, weights, contributions, strict=True)
    ]
    if of_risk:
        fields |= of_risk
    if model.claim_types:
        parts: Any = of_risk["claim_types"]
        fields["claim_types"] = {
            name: TypeQuote(**own, **parts[name]) for name, own in type_fields(rating).items()
        }
    if model.costs:
        fields |= _cost_fields(rating)
    fields["steps"] = [BillingStep(*step) for step in rating.steps]
    if model.contract.remembers:
        previous = rating.standing.previous
        fields["previous_coefficient"] = None if math.isnan(previous) else previous
    if model.contract.scale:
        fields["level"], fields["path"] = rating.standing.place.level, path_of(rating.walk, rating.standing)
    if not math.isnan(billed := rating.billed_already):
        fields["billed_coefficient"] = billed
    fields["claims_left_out"] = claims_left_out(found.scope, view)
    warnings = listed(*notices(rating))
    if not rating.walk.models.schedule.rated_the_past:
        warnings += unused_history(timeline, view)
    fields["refer"], fields["warnings"] = bool(warnings) and refers(warnings), warnings
    return fields


def type_fields(rating: Rating) -> dict[str, dict[str, float]]:
    """Each claim type's coefficients and frequencies. None was ever billed, so each is as in a first term."""
    model, found = rating.model, rating.credibility
    names = [kind.name for kind in model.prior.types]
    parts = zip(names, found.case.quoted.by_type, found.predicted.type_coefficients, strict=True)
    return {
        name: {
            "coefficient": (billed := model.contract.first_bill(unbounded)),
            "unbounded_coefficient": unbounded,
            "prior_frequency": prior,
            "posterior_frequency": prior * rating.trend * billed,
        }
        for name, prior, unbounded in parts
    }


def _cost_fields(rating: Rating) -> QuoteFields:
    fields, problem = cost_fields(rating)
    if problem:
        raise problem
    if history := fields.get("cost_history"):
        fields["cost_history"] = CostHistory(
            **history | ({} if history["claims"] else {"mean_residual": None})
        )
    if history := fields.get("severe_history"):
        fields["severe_history"] = SevereHistory(**history)
    return fields


def claims_left_out(scope: Scope, view: Viewpoint) -> list[ClaimLeftOut]:
    """Each known claim from before the quoted day that did not count, in order of period, date and id."""
    timeline, calendar = scope.timeline, scope.timeline.calendar
    if not (scope.left_out or timeline.stored.unmatched.claims):
        return []
    found, bare = list[tuple[tuple[int, int, str], ClaimLeftOut]](), Counter[tuple[int, Reason]]()
    ids = _ids(scope)
    for reason, shares in scope.left_out:
        for claim, share, claim_id in zip(timeline.claims, shares, ids, strict=True):
            if share and claim.day < view.day:
                start = timeline.spans[claim.place].start
                if claim.listed:
                    order = (
                        start,
                        claim.source.date.toordinal() if claim.source.date else NEVER,
                        claim_id or "",
                    )
                    found.append((order, ClaimLeftOut(claim_id, calendar.when(start), 1, reason)))
                else:
                    bare[start, reason] += round(share * claim.count)
    for (start, reason), count in bare.items():
        found += [((start, NEVER + 1, ""), ClaimLeftOut(None, calendar.when(start), count, reason))] * (
            count > 0
        )
    for stray in timeline.stored.unmatched.claims:
        if (moment := calendar.day(stray.moment)) < view.day:
            claim_days = [day.toordinal() for day in (stray.claim.date, stray.claim.reported) if day]
            reason = "after_as_of" if max(claim_days, default=0) > view.known_to else "no_period"
            entry = ClaimLeftOut(stray.claim.claim_id, None, 1, "waived" if stray.claim.waived else reason)
            found.append(((moment, (claim_days or [NEVER])[0], stray.claim.claim_id or ""), entry))
    return [entry for _, entry in sorted(found, key=lambda each: each[0])]


def _ids(scope: Scope) -> list[str | None]:
    """The id under which each claim is listed. Of an accident's first claims, the lowest id stands for it."""
    claims = scope.timeline.claims
    ids = [claim.source.claim_id if claim.listed else None for claim in claims]
    for reason, shares in scope.left_out:
        if reason != "same_accident":
            continue
        earlier = [x for why, x in scope.left_out[: [why for why, _ in scope.left_out].index(reason)]]
        first: dict[int, int] = {}
        for place, claim in enumerate(claims):
            if claim.accident >= 0 and not any(gone[place] for gone in earlier):
                own = first.setdefault(claim.accident, place)
                if (
                    shares[place]
                    and claim.source.date == claims[own].source.date
                    and (ids[place] or "") < (ids[own] or "")
                ):
                    ids[place], ids[own] = ids[own], ids[place]
    return ids
