"""What a policy's own claims say of the cost of its next one, and of the chance that it is severe."""

from pydantic import Field

from core.frozen import Frozen
from core.numerics.masks import Number, Value, either, exp, known, log, most, where
from core.rating.engine import Rating
from core.risk.parameters import Amounts, Severe
from core.risk.prior import evaluated


class CostHistory(Frozen):
    """The claims behind a cost coefficient."""

    claims: int = Field(description="Those with a cost above 0.")
    mean_residual: float | None = Field(description="Of their log costs.")
    credibility: float


class SevereHistory(Frozen):
    """The claims behind a policy's share of severe ones."""

    claims: int = Field(description="Those known to be severe or not.")
    severe_claims: int
    credibility: float


def cost_fields(rating: Rating) -> tuple[dict[str, Number], Value]:
    """The fields that a model's `costs` add to a quote, and the problem of a period that they cannot rate.

    The two histories are dictionaries of their fields.
    """
    costs, fields, problem = rating.model.costs, dict[str, Number](), None
    if costs and costs.amounts:
        fields, problem = _amounts(costs.amounts, rating)
    return fields | (_severe(costs.severe, rating) if costs and costs.severe else {}), problem


def _amounts(amounts: Amounts, rating: Rating) -> tuple[dict[str, Number], Value]:
    scope, case = rating.credibility.scope, rating.credibility.case
    linear, problem, _ = evaluated(amounts.tariff, case.quoted.factors)
    paid = scope.totals([claim.cost > 0 for claim in scope.claims])
    logs = scope.totals([log(where(claim.cost > 0, claim.cost, 1.0)) for claim in scope.claims])
    claims, residuals = sum(paid), 0.0
    for lived in case.past:
        centre, refusal, _ = evaluated(amounts.tariff, lived.prior.factors)
        residuals = residuals + logs[lived.place] - paid[lived.place] * centre
        problem = either(problem, where(lived.informs, refusal, None))
    signal, mean = claims * amounts.policy_variance, residuals / most(claims, 1)
    credibility = signal / most(signal + amounts.claim_variance, 1e-300)
    coefficient, prior = exp(credibility * (mean - amounts.policy_variance / 2)), amounts.scale * exp(linear)
    return {
        "prior_cost": prior,
        "cost_coefficient": coefficient,
        "pure_premium_coefficient": rating.coefficient * coefficient,
        "expected_cost": rating.posterior * prior * coefficient,
        "cost_history": {"claims": claims, "mean_residual": mean, "credibility": credibility},
    }, problem


def _severe(severe: Severe, rating: Rating) -> dict[str, Number]:
    scope = rating.credibility.scope
    claims = sum(scope.totals([known(claim.severe) for claim in scope.claims]))
    severe_claims, share, credibility = (
        sum(scope.totals([x.severe > 0 for x in scope.claims])),
        severe.share,
        0.0,
    )
    if severe.precision:
        share = (severe.precision * severe.share + severe_claims) / (severe.precision + claims)
        credibility = claims / (severe.precision + claims)
    history = {"claims": claims, "severe_claims": severe_claims, "credibility": credibility}
    return {"severe_share": share, "severe_history": history}
