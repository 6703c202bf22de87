"""One quote, with the part that each period of its history plays in it."""

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from typing import Any

from core.errors import InputError, Notice
from core.history.periods import FactorValue, Period, When
from core.history.rows import years_of
from core.model import Model
from core.rating import claim_types, costs, groups, process
from core.rating.case import (
    Explained,
    Past,
    Risk,
    day_observed,
    expected_claims,
    following,
    in_order,
    locate,
    past_of,
    risk_of,
)
from core.risk.solver import predict_group
from core.rules.premium import bounded, premium

_NOTHING_STORED = Period(0, 0.0, 0)


def quote(
    model: Model,
    periods: Sequence[Period],
    *,
    period: When | None = None,
    as_of: dt.date | None = None,
    others: Sequence[Sequence[Period]] | groups.Evidence = (),
    factors: Mapping[str, FactorValue] | None = None,
    prior_frequency: float | None = None,
    group: str | None = None,
    exposure: float = 1.0,
    base_premium: float | None = None,
    priced: bool = False,
) -> dict[str, Any]:
    """The answer for a history as stored, in any order.

    `others` are the histories of the group's other members, or what `others_summed` made of them.
    `factors`, `prior_frequency`, `group` and `base_premium` replace those that the quoted period would have.
    """
    as_of = day_observed(model, as_of)
    ordered = in_order(periods, as_of)
    period, earlier, found = locate(model, ordered, period, as_of)
    source = found or _NOTHING_STORED
    warnings = list(model.quote_warnings)
    try:
        quoted = risk_of(
            model,
            {**source.factors, **factors} if factors else source.factors,
            source.prior_frequency if prior_frequency is None else prior_frequency,
            warnings,
        )
    except InputError as error:
        if ordered and found is None and error.code.startswith("missing_"):
            raise InputError(
                "period_before_history",
                f"The history starts in {ordered[0].period}, so nothing is known of the policy in {period}. "
                "Quote a later period, or give all that the tariff needs.",
            ) from None
        raise
    past = past_of(model, earlier, quoted, warnings)
    joined = None
    if model.groups:
        group = group or source.group
        if not isinstance(others, groups.Evidence):
            others = groups.evidence_of(model, others, group, period, as_of)
        joined = group, others
        if others.left_out:
            warnings.append(groups.left_out(others.left_out))
    prediction, weights, contributions, fields = _explain(model, past, quoted, period, joined, warnings)
    coefficient = bounded(model, prediction.coefficient)
    posterior = model.calibration * quoted.frequency * coefficient
    answer = {
        "period": period,
        "coefficient": coefficient,
        "unbounded_coefficient": prediction.coefficient,
        "credibility": prediction.credibility,
        "standard_error": math.sqrt(max(prediction.error_variance, 0.0)),
        "prior_frequency": quoted.frequency,
        "posterior_frequency": posterior,
        "history": [
            {
                "period": row.period,
                "exposure": row.exposure,
                "claims": row.claims,
                "expected_claims": expected,
                "weight": weight,
                "contribution": contribution,
            }
            for row, expected, weight, contribution in zip(
                past.periods, past.expected, weights, contributions, strict=True
            )
        ],
        **fields,
    }
    if as_of is not None:
        answer["as_of"] = as_of
    if model.costs:
        answer |= costs.explain(model.costs, past, quoted, coefficient, posterior)
    if priced:
        base_premium = source.base_premium if base_premium is None else base_premium
        coming = Period(0 if period is None else period, exposure, 0, end=source.end)
        answer |= {
            "exposure": exposure,
            "predicted_claims": exposure * posterior,
            "base_premium": base_premium,
            "premium": None if base_premium is None else premium(base_premium, coefficient),
            "next_renewal": _next_renewal(model, past, quoted, coming, source.period == period, joined),
        }
    answer["warnings"] = [{"code": each.code, "message": each.message} for each in warnings]
    return answer


_Joined = tuple[str | None, groups.Evidence] | None


def _explain(
    model: Model,
    past: Past,
    quoted: Risk,
    start: When | float | None,
    joined: _Joined,
    warnings: list[Notice],
) -> Explained:
    if model.groups and joined:
        return groups.explain(model.groups, past, *joined)
    if model.claim_types:
        return claim_types.explain(model, model.claim_types, past, quoted, warnings)
    return process.explain(model, past, quoted, years_of(start) if isinstance(start, dt.date) else start or 0)


def _next_renewal(
    model: Model, past: Past, quoted: Risk, coming: Period, stored: bool, joined: _Joined
) -> list[dict[str, float]]:
    """On the same factors, a year later or when the stored period ends."""
    ends = stored and coming.end is not None and coming.end < dt.date.max
    start = years_of(following(coming)) if ends else years_of(coming.period) + 1
    expected = [*past.expected, expected_claims(model, coming.exposure, quoted)]
    then = Past([*past.periods, coming], [*past.risks, quoted], expected)
    outlook = []
    for coming.claims in range(3):
        coefficient = _explain(model, then, quoted, start, joined, []).prediction.coefficient
        outlook.append({"claims": coming.claims, "coefficient": bounded(model, coefficient)})
    return outlook


def quoted_group(
    model: Model, periods: Sequence[Period], period: When | None = None, as_of: dt.date | None = None
) -> str | None:
    """The group whose members `quote` will need."""
    as_of = day_observed(model, as_of)
    source = locate(model, in_order(periods, as_of), period, as_of)[2]
    return source.group if source else None


def others_summed(
    model: Model,
    periods: Sequence[Period],
    others: Sequence[Sequence[Period]],
    group: str | None,
    period: When | None,
    as_of: dt.date | None,
) -> groups.Evidence:
    """All that `quote` takes from the other members: small enough to record, and no one's own history."""
    as_of = day_observed(model, as_of)
    return groups.evidence_of(
        model, others, group, locate(model, in_order(periods, as_of), period, as_of)[0], as_of
    )


def quote_group(
    model: Model,
    group: str,
    members: Mapping[str, Sequence[Period]],
    *,
    period: When | None = None,
    as_of: dt.date | None = None,
) -> dict[str, Any]:
    """The risk that a group's members share, which is what a new member with no history is quoted."""
    if model.groups is None:
        raise InputError(
            "no_groups", 'This model does not rate groups. Train one with `"groups": true`, and use that.'
        )
    as_of = day_observed(model, as_of)
    locate(model, [], period, as_of)
    each = {name: groups.evidence_of(model, [rows], group, period, as_of) for name, rows in members.items()}
    expected = sum(member.discounted_expected for member in each.values())
    shared = predict_group(model.groups, expected, sum(member.discounted_claims for member in each.values()))
    left_out = sum(member.left_out for member in each.values())
    warnings = [*model.quote_warnings, *([groups.left_out(left_out)] if left_out else [])]
    return {
        "group": group,
        "period": period,
        **({"as_of": as_of} if as_of else {}),
        "coefficient": bounded(model, shared.coefficient),
        "unbounded_coefficient": shared.coefficient,
        "credibility": shared.credibility,
        "standard_error": math.sqrt(shared.error_variance),
        "members": [
            {
                "policy_id": name,
                "claims": member.claims,
                "expected_claims": member.expected_claims,
                "weight": shared.error_variance * member.discounted_expected,
                "contribution": shared.error_variance
                * (member.discounted_claims - member.discounted_expected),
            }
            for name, member in sorted(each.items())
        ],
        "warnings": [warning.model_dump() for warning in warnings],
    }
