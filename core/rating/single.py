"""The rating pipeline for one policy, from a prepared history to its explained quote."""

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from core.errors import InputError, refers
from core.history.calendar import after, day_observed, following, later, years_of
from core.history.earning import check_when
from core.history.left_out import LeftOut
from core.history.periods import Period, When
from core.history.reading import read_member
from core.model import Model
from core.rating.answers import GroupQuote, Member, NextRenewal, PricedQuote, Quote, QuoteFields, RatedPeriod
from core.rating.billing.notices import faultless_claims
from core.rating.billing.policy import Billing
from core.rating.case import Prepared
from core.rating.costs import cost_fields
from core.rating.referrals.history import history_referrals, unused_history
from core.rating.referrals.values import quoted_exposure, stale_premium, value_referrals
from core.risk.base import Case, GroupEvidence
from core.risk.members import periods_left_out
from core.risk.prior import Past
from core.rules.premium import premium

_DAY = dt.timedelta(days=1)


def quote(prepared: Prepared, policy_id: str | None = None, model_version: int = 0) -> Quote:
    """Predicts the policy's hidden risk, applies the rules, and explains the result.

    `policy_id` and `model_version` only label the answer. A model that is not stored has the version 0.
    """
    return Quote.model_validate(quote_fields(prepared, policy_id, model_version))


def quote_fields(prepared: Prepared, policy_id: str | None, model_version: int) -> QuoteFields:
    """The fields of that quote, in its order. For one that is only sent, they spare making the `Quote`."""
    model, case, reading, billing = prepared.model, prepared.case, prepared.reading, prepared.billing
    risk, contract, outcome, past, quoted = model.risk, model.contract, model.outcome, case.past, case.quoted
    prediction, weights, contributions, of_risk, warnings = risk.one(case, contract)
    steps = (billing or contract).steps(prediction.coefficient)
    coefficient = steps[-1].coefficient
    posterior = model.calibration * quoted.frequency * quoted.trend * coefficient
    spread = risk.posterior(case, prediction)
    parts = zip(past.periods, outcome.one(past.periods), past.expected, weights, contributions, strict=True)
    warnings = [
        *prepared.warnings,
        *warnings,
        *outcome.warnings(past.periods),
        *faultless_claims(model, past.periods),
        *(billing.warnings if billing else ()),
        *history_referrals(reading),
        *(() if prepared.stored else unused_history(reading)),
        *value_referrals(model, reading, case, coefficient, prepared.stored),
    ]
    fields: QuoteFields = {
        "coefficient": coefficient,
        "unbounded_coefficient": prediction.coefficient,
        "credibility": prediction.credibility,
        "standard_error": math.sqrt(max(prediction.error_variance, 0.0)),
        "policy_id": policy_id,
        "model_version": model_version,
        "period": reading.period,
    }
    if reading.as_of:
        fields["as_of"] = reading.as_of
    fields["posterior_standard_deviation"], fields["interval"] = spread
    if outcome.is_amount:
        fields["prior_frequency"] = fields["posterior_frequency"] = None
        fields["prior_rate"], fields["posterior_rate"] = quoted.frequency, model.excess_load * posterior
    else:
        fields["prior_frequency"], fields["posterior_frequency"] = quoted.frequency, posterior
    if model.trend:
        fields["trend"] = quoted.trend
    fields["history"] = [
        RatedPeriod(n, mu, z, part, row.period, row.exposure) for row, n, mu, z, part in parts
    ]
    fields |= of_risk
    if model.costs:
        fields |= cost_fields(model.costs, case, coefficient, posterior)
    fields["steps"] = steps
    if billing:
        fields |= billing.fields
    fields["claims_left_out"] = reading.left_out.before(reading.period)
    fields["refer"], fields["warnings"] = bool(warnings) and refers(warnings), warnings
    return fields


def price(prepared: Prepared, quoted: Quote, exposure: float, base_premium: float | None) -> PricedQuote:
    """Adds the premium and the next renewal to a quote. The base premium is by default the stored one."""
    base = prepared.source.base_premium if base_premium is None else base_premium
    outcomes = 1 if prepared.model.outcome.is_amount else 3  # a count says nothing of an amount
    warnings = [*quoted.warnings, *quoted_exposure(prepared.model, exposure)]
    if base_premium is None:
        warnings += stale_premium(prepared.source, prepared.case.quoted.stated)
    fields = {name: getattr(quoted, name) for name in quoted.model_fields_set}
    return PricedQuote(
        **fields | {"warnings": warnings, "refer": refers(warnings)},
        exposure=exposure,
        predicted_claims=quoted.posterior_frequency and exposure * quoted.posterior_frequency,
        predicted_amount=quoted.posterior_rate and exposure * quoted.posterior_rate,
        base_premium=base,
        premium=None if base is None else premium(base, quoted.coefficient),
        next_renewal=_next_renewal(prepared, quoted.coefficient, exposure, outcomes),
    )


def _next_renewal(prepared: Prepared, billed: float, exposure: float, outcomes: int) -> list[NextRenewal]:
    try:
        return [_after_claims(prepared, billed, exposure, claims) for claims in range(outcomes)]
    except InputError:
        # A period after the cut-off may be one that the model cannot rate. This bill does not rest on it.
        if prepared.model.contract.window.cutoff_months:
            return []
        raise


def _after_claims(prepared: Prepared, billed: float, exposure: float, claims: int) -> NextRenewal:
    """The renewal after the quoted period, on the same factors: a year later, or at its stored end."""
    model, case, source, as_of = prepared.model, prepared.case, prepared.source, prepared.as_of
    if not (billing := prepared.billing):
        has_end = source.period == prepared.period and source.end is not None and source.end < dt.date.max
        start = years_of(following(source)) if has_end else case.start + 1
        lived = Period(prepared.period or 0, exposure, claims)
        renewal = following(source) if has_end else later(lived.period, 1)
        predicted = _predicted(model, case, case.past, [lived], renewal, start)
        return NextRenewal(claims=claims, coefficient=model.contract.one(predicted))
    day = prepared.period if prepared.period is not None else as_of or 0
    renewal, earlier = billing.next_renewal(day, source), prepared.reading.earlier
    lived = Period(day, exposure, claims, end=renewal - _DAY if isinstance(renewal, dt.date) else None)
    past, rated = case.past, [lived]
    if window := model.contract.window:
        past = model.prior.past(billing.seen(earlier, renewal, LeftOut()), case.quoted, [], as_of)
        rated = window.one(rated, renewal, lived.end, LeftOut())
    predicted = _predicted(model, replace(case, start=years_of(day)), past, rated, renewal, years_of(renewal))
    return NextRenewal(claims=claims, coefficient=billing.after(earlier, lived, renewal, billed, predicted))


def _predicted(
    model: Model, case: Case, past: Past, lived: Sequence[Period], renewal: When, start: float
) -> float:
    """The credibility coefficient at a renewal, on a past and what counts of the quoted period after it.

    `start` is that renewal on the scale of years.
    """
    reported = partial(model.prior.timing.reported_after, years=start - case.start)
    counted = [row.exposure * case.quoted.trend * reported(row) for row in lived]
    past = Past(
        [*past.periods, *lived],
        [*past.priors, *(case.quoted for _ in lived)],
        [*past.expected, *(model.prior.expected_claims(exposure, case.quoted) for exposure in counted)],
        [*past.exposures, *counted],
    )
    quoted = model.prior.one(case.quoted.stated, renewal, None, None) if model.prior.ages else case.quoted
    case = Case(past, quoted, start, case.group, case.others)
    return model.risk.one(case, model.contract).prediction.coefficient


def quote_group(
    model: Model,
    group: str,
    members: Mapping[str, Sequence[Period]],
    *,
    period: When | None = None,
    as_of: dt.date | None = None,
    look_back: bool = True,
    model_version: int = 0,
) -> GroupQuote:
    """Predicts the risk that a group's members share, from each member's history."""
    look_back, as_of = look_back and as_of is not None, day_observed(model.definition, as_of)
    if period is not None:
        check_when(period, model.definition)
    contract, day = model.contract, period
    if period is None and contract.window:  # which must end somewhere: after all that has been observed
        lived = [row.period for rows in members.values() for row in rows if row.informs]
        day = after(as_of or max(lived, default=0))

    def evidence(rows: Sequence[Period]) -> GroupEvidence:
        member = Billing(model, [], as_of, lambda _: [read_member(rows, as_of, look_back)])
        return member.evidence(group, day) or GroupEvidence()

    each = {name: evidence(rows) for name, rows in sorted(members.items())}
    shared, weights, contributions, _, warnings = model.risk.shared_risk(list(each.values()))
    left_out = sum(member.left_out for member in each.values())
    return GroupQuote(
        group=group,
        model_version=model_version,
        period=period,
        coefficient=contract.scale.start if contract.scale else contract.one(shared.coefficient),
        unbounded_coefficient=shared.coefficient,
        credibility=shared.credibility,
        standard_error=math.sqrt(shared.error_variance),
        members=[
            Member(own.claims, own.expected_claims, weight, contribution, name)
            for (name, own), weight, contribution in zip(each.items(), weights, contributions, strict=True)
        ],
        refer=refers(model.quote_warnings),
        warnings=[*model.quote_warnings, *warnings, *([periods_left_out(left_out)] if left_out else [])],
        **({"as_of": as_of} if as_of else {}),
    )
