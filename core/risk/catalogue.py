"""The estimators and risk models, and which of them a model's options and parameters call for."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from pydantic import Field

from core.frozen import Frozen
from core.history.amounts import CAP, Target
from core.history.timing import LateClaims, LatestPeriod, Shares, Trend
from core.risk.base import RiskModel
from core.risk.groups import GroupRisk
from core.risk.joint import JointRisk
from core.risk.lognormal import LogNormalRisk
from core.risk.parameters import ClaimTypes, Costs, Decay, Groups
from core.risk.prior import PriorModel
from core.risk.process import GammaProcess
from core.variance.catalogue import Variance

EXTENSIONS = ("decay", "claim_types", "groups", "costs", "losses")
OWN_VARIANCES = ("claim_types", "groups")
_OF_COSTS = ("costs", "losses")  # these leave the prediction of claims as it is


class EstimatorKind(NamedTuple):
    """What the choice of an estimator means for the rest of a model."""

    label: str
    variance: Variance | None = None  # the only link that it can have
    extensions: tuple[str, ...] = EXTENSIONS  # those that it can be combined with
    risk: Callable[[PriorModel], RiskModel] | None = None  # in place of the linear prediction
    fits_dispersion: bool = False  # if so it suits amounts too, and finds its own level
    fits_decay: bool = (
        False  # if so it rebalances its tariff, and then fits the link and the decay to histories
    )


Estimator = Literal[
    "pooled", "panel_negative_binomial", "panel_lognormal", "gee", "buhlmann_straub", "predictive"
]
DEFAULT_ESTIMATOR: Estimator = "pooled"
AMOUNTS_ESTIMATOR: Estimator = "buhlmann_straub"
ESTIMATORS: dict[str, EstimatorKind] = {
    "pooled": EstimatorKind("Pooled"),
    "panel_negative_binomial": EstimatorKind("Panel negative binomial", "negative_binomial", _OF_COSTS),
    "panel_lognormal": EstimatorKind("Panel log-normal", "negative_binomial", _OF_COSTS, LogNormalRisk),
    "gee": EstimatorKind("GEE", "negative_binomial", _OF_COSTS),
    "buhlmann_straub": EstimatorKind(
        "Bühlmann-Straub", "constant", ("groups", "costs"), fits_dispersion=True
    ),
    "predictive": EstimatorKind(
        "Predictive: best for the next period", "power", ("decay", *_OF_COSTS), fits_decay=True
    ),
}


class RiskParameters(Frozen):
    """The fields of a model's document that say how a history is rated."""

    estimator: Estimator = DEFAULT_ESTIMATOR
    calibration: float = Field(1.0, ge=1e-12, le=1e12, description="Multiplies the tariff's expected claims.")
    dispersion: float = Field(
        1.0, ge=1e-18, le=1e18, description="Variance over mean, given the hidden risk: 1 for Poisson counts."
    )
    target: Target = Field("claims", description="What is rated: the count of claims, or their amount.")
    cap: float | None = Field(None, gt=0, description=CAP)
    excess_load: float = Field(
        1.0, ge=1, le=1e12, description="Uncapped over capped amounts. It multiplies `posterior_rate` only."
    )
    trend: Trend | None = None
    late_claims: LateClaims | None = None
    development: Shares | None = None
    latest_period: LatestPeriod = None
    decay: Decay | None = None
    claim_types: ClaimTypes | None = None
    groups: Groups | None = None
    link_scale: float | None = Field(
        None,
        ge=1e-12,
        description="With `claim_types` or `groups`: their variances are multiplied by the link's over this. "
        "If it is null, the link plays no part in them.",
    )
    costs: Costs | None = None


def joint_risk_of(parameters: RiskParameters, prior: PriorModel) -> JointRisk:
    """The document's claim types, groups, decay and link under the one covariance, with no shortcut."""
    return JointRisk(
        prior, parameters.claim_types, parameters.groups, parameters.decay, parameters.link_scale
    )


def risk_model_of(parameters: RiskParameters, prior: PriorModel) -> RiskModel:
    """The risk model that a document describes."""
    if parameters.groups and not (parameters.claim_types or parameters.decay or parameters.link_scale):
        return GroupRisk(prior, parameters.groups)
    if parameters.groups or parameters.claim_types:
        return joint_risk_of(parameters, prior)
    # With no hidden risk, every law gives the coefficient 1.
    if (own := ESTIMATORS[parameters.estimator].risk) and prior.link.constant != 0:
        return own(prior)
    return GammaProcess(prior, parameters.decay)


def check_combination(estimator: str, extensions: list[str]) -> None:
    """Raises a ValueError for options that the estimator cannot fit."""
    if clash := [name for name in extensions if name not in ESTIMATORS[estimator].extensions]:
        raise ValueError(f"`{clash[0]}` cannot be combined with the estimator {estimator!r}: drop one")


def check_target(target: Target | None, cap: float | None, extensions: list[str]) -> None:
    """Raises a ValueError for options that only counts of claims can have, or only amounts."""
    if target == "amount" and (clash := [name for name in ("claim_types", *_OF_COSTS) if name in extensions]):
        raise ValueError(
            f"`{clash[0]}` needs counts of claims, so it cannot rate the target 'amount': drop one"
        )
    if target == "claims" and cap is not None:
        raise ValueError(
            f'`cap` is {cap:g}, but only amounts are capped: add `"target": "amount"`, or drop it'
        )


class RequiredVariance(NamedTuple):
    name: Variance
    reason: str


def required_variance(estimator: str) -> RequiredVariance | None:
    """The link that this estimator leaves no choice about, if there is one."""
    if variance := ESTIMATORS[estimator].variance:
        return RequiredVariance(variance, f"the estimator {estimator!r} has the variance {variance!r}")
    return None
