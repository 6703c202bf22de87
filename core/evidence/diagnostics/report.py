"""These types hold a model's diagnostics. Lists that sit side by side have one length, ready to plot.

A part is null where it has no meaning, and so is a number that the data cannot give. Intervals are 95%,
and clustered by policy.
"""

from typing import Literal

from pydantic import Field

from core.errors import Notice
from core.evidence.diagnostics.bates_neyman import BatesNeyman
from core.evidence.diagnostics.single_index import SingleIndex
from core.evidence.intervals import Interval
from core.evidence.next_renewal import Coefficients
from core.frozen import Frozen
from core.selection import OutOfTime
from core.tariff.report import BetweenPolicies

MISSING = "(missing)"  # the level of the periods that lack a factor's value
Gapped = list[float | None]
TermKind = Literal["levels", "curve", "shrunk"]


class DecompositionIntervals(Frozen):
    r_squared: Interval | None
    cid: Interval | None
    phi: Interval | None


class RSquaredByYears(Frozen):
    years: list[int]
    r_squared: Gapped


class Decomposition(Frozen):
    """This splits the variance of the observed frequency three ways, under the Poisson tariff."""

    explained: float = Field(description="Between the tariff's frequencies.")
    unexplained: float = Field(description="The hidden risk. An estimate, so it can be negative.")
    noise: float = Field(description="Poisson chance.")
    r_squared: float | None
    cid: float | None = Field(description="The share of the true differences in risk that the tariff sees.")
    phi: float | None = Field(description="Dispersion: 1 without hidden risk.")
    excess_variance_z: float = Field(description="Standard normal without hidden risk.")
    pearson_phi: float = Field(description="Pearson's dispersion, for when short exposures make `phi` noisy.")
    pearson_z: float
    mean_frequency: float
    ceiv: float = Field(description="Coefficient of variation, explained.")
    cuiv: float = Field(description="Coefficient of variation, unexplained.")
    cnv: float = Field(description="Coefficient of variation, noise.")
    intervals: DecompositionIntervals
    r_squared_by_years: RSquaredByYears = Field(description="How `r_squared` rises towards `cid`.")


class MomentPower(Frozen):
    """This checks `a` and `e` by fitting the excess variance `xi × λ^p` to bands of prior frequency."""

    p: float
    xi: float
    e: float = Field(description="`p − 2`.")
    prior_frequency: list[float]
    excess_variance: list[float]
    rows: list[int]


class VarianceCurves(Frozen):
    """These curves give the hidden risk's variance by prior frequency. Plot them on a log x axis."""

    prior_frequency: list[float]
    exposure: list[float] = Field(description="Years of exposure nearest to each point.")
    constant: list[float]
    power: list[float] | None
    kernel: list[float] | None = Field(description="The curve that the kernel link rates with.")
    kernel_raw: Gapped = Field(description="Each moment at its own bandwidth, with no safeguard.")
    kernel_frequency: Gapped = Field(description="Near `prior_frequency` if the tariff is good.")
    frequency_bandwidth: float | None
    second_moment_bandwidth: float | None
    moment_power: MomentPower | None


class OneYear(Frozen):
    """This is what one year's exposure does to a policy whose prior frequency stays the same."""

    credibility: list[float]
    claim_free_discount: list[float] = Field(description="1 less the coefficient after no claim.")
    one_claim_malus: list[float] = Field(
        description="The coefficient after one claim, less 1. Empty with amounts."
    )


class CredibilityCurves(Frozen):
    prior_frequency: list[float]
    model: OneYear | None = Field(None, description="What quotes give. Null in a report of release 1.")
    constant: OneYear
    power: OneYear | None
    mean_second_factor: float | None = Field(
        description="The mean over renewals of σ²(next) / max(σ²(last), σ²(next)) under the power link: "
        "what is left of the credibility when the prior frequency moves."
    )


class BonusMalusTable(Frozen):
    """This gives the model's coefficient after some whole years with some claims, all in the last."""

    prior_frequency: list[float] = Field(description="Near the 10th, 50th and 90th percentile of exposure.")
    years: list[int]
    claims: list[int]
    coefficient: list[list[list[float]]] = Field(description="By prior frequency, then years, then claims.")


class LongRunCredibility(Frozen):
    """This gives the credibility by years of history, at the portfolio's mean prior frequency."""

    prior_frequency: float
    years: list[int]
    credibility: list[float]
    without_decay: list[float]


class LinkTest(Frozen):
    """This tests whether the hidden risk's variance is the same at every prior frequency (`e = 0`)."""

    e: float
    standard_error: float = Field(description="Clustered by policy.")
    interval: Interval
    wald_z: float
    p_value: float
    likelihood_ratio: float | None
    likelihood_ratio_p_value: float | None


class OverdispersionTest(Frozen):
    """This tests, on one side, whether claims vary more than they would without any hidden risk."""

    z: float = Field(description="The score statistic: standard normal without hidden risk.")
    p_value: float
    sigma2: float = Field(description="The raw estimate, which can be negative.")
    interval: Interval
    likelihood_ratio: float | None = Field(description="Poisson against NB2.")
    likelihood_ratio_p_value: float | None


class TrendTest(Frozen):
    """This tests whether claims rise or fall with time, beyond what the tariff's factors explain."""

    delta: float = Field(description="The log of a year's growth, fitted with the Poisson tariff.")
    standard_error: float = Field(description="Clustered by policy.")
    interval: Interval
    p_value: float


class DiagnosticTests(Frozen):
    link: LinkTest | None
    overdispersion: OverdispersionTest
    between_policies: BetweenPolicies | None = Field(
        None,
        description="Of a panel whose claims are not taken as Poisson counts, or vary no more than those.",
    )
    trend: TrendTest | None = Field(None, description="Null if the periods cannot show one.")
    bates_neyman: BatesNeyman | None
    likelihood_ratios_are_approximate: bool = Field(description="True on a panel, whose rows are dependent.")


class Counts(Frozen):
    """These are the shares of periods by number of claims. The last entry is that many or more."""

    claims: list[int]
    observed: list[float]
    poisson: list[float]
    negative_binomial: list[float] | None
    power_link: list[float] | None
    zero_inflated: list[float] | None = Field(None, description="Null until the slow diagnostics have run.")


class Moments(Frozen):
    """These are the hidden risk's moments `E U^k`, beside those of a gamma with variance `sigma2`."""

    order: list[int]
    observed: list[float]
    gamma: list[float]


class Relativities(Frozen):
    """These are the relativities of one term of the tariff, by level or along a numeric factor."""

    term: str
    kind: TermKind
    levels: list[str] | None = Field(description="Null for a curve.")
    values: list[float] | None = Field(description="A curve's x axis.")
    relativity: Gapped
    low: Gapped
    high: Gapped
    exposure: list[float]
    omitted: int = Field(0, description="Levels with the least exposure, left off a long list.")


class Residuals(Frozen):
    """These are the Poisson tariff's mean standardised residuals. Trouble is a band that misses 0."""

    factor: str
    levels: list[str] | None
    values: list[float] | None
    rows: list[int]
    pearson: list[float]
    low: list[float]
    high: list[float]
    deviance: list[float] = Field(
        description="Negative by nature where claims are rare: read its shape only."
    )
    omitted: int = 0


class OneWay(Frozen):
    """This sets the observed frequency beside the model's tariff, at each level or band of one factor."""

    factor: str
    levels: list[str] = Field(description="For a numeric factor its values, or bands such as `[25,30)`.")
    exposure: list[float]
    observed: list[float] = Field(description="Claims, or capped amounts, per unit of exposure.")
    fitted: list[float] = Field(description="What the model's calibrated tariff expects of the same periods.")
    omitted: int = Field(0, description="Levels with the least exposure, left off a long list.")


class Correlogram(Frozen):
    """This estimates the correlation of a policy's hidden risk in two periods, as a ratio of moments."""

    lag: list[int] = Field(description="Between the periods' starts, to the nearest year.")
    correlation: list[float]
    low: list[float]
    high: list[float]
    fitted: list[float] = Field(description="What the model rates with: 1 without `decay`.")
    pairs: list[int]
    in_range: list[bool] = Field(
        default_factory=list, description="False where the estimate is beyond ±1, and so is no correlation."
    )


class ZeroInflation(Frozen):
    zero_probability: float
    log_likelihood: float
    poisson_log_likelihood: float
    negative_binomial_log_likelihood: float | None
    shares: list[float] = Field(description="Predicted, for each of `counts.claims`.")


class Diagnostics(Frozen):
    findings: list[Notice]
    rows: int
    policies: int
    decomposition: Decomposition = Field(description="Per period.")
    decomposition_per_policy: Decomposition | None = Field(description="On policy totals, for a panel.")
    variance: VarianceCurves
    credibility: CredibilityCurves
    bonus_malus: BonusMalusTable | None
    long_run_credibility: LongRunCredibility
    correlogram: Correlogram | None
    tests: DiagnosticTests
    counts: Counts | None = Field(description="Null where claims are not taken as Poisson counts.")
    moments: Moments | None = Field(description="Likewise.")
    relativities: list[Relativities]
    residuals: list[Residuals]
    one_way: list[OneWay] | None = Field(None, description="Null in a report of release 1.")
    coefficients: Coefficients | None
    out_of_time: OutOfTime | None = Field(
        None, description="Null if not tested, as with under three periods."
    )
    single_index: SingleIndex | None = Field(None, description="Null until the slow diagnostics have run.")
    zero_inflated: ZeroInflation | None = Field(None, description="Likewise.")
