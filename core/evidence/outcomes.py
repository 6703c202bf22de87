"""These types are the results of backtests, impact reports and monitoring. Intervals are 95%."""

import datetime as dt
from typing import Any

from pydantic import Field

from core.errors import Notice
from core.evidence.intervals import Interval
from core.evidence.sketch import Spread
from core.frozen import Frozen, Sparse
from core.history.periods import When
from core.history.timing import Trend
from core.risk.catalogue import Estimator
from core.risk.parameters import Decay, Groups
from core.rules.options import Rules
from core.variance.catalogue import Variance


class Decile(Frozen):
    """This is a tenth of the rows, by coefficient. Equal ones stay together, so there can be fewer."""

    rows: int
    exposure: float
    mean_coefficient: float = Field(description="`expected` over `prior_expected`.")
    actual: int | float = Field(description="A count of claims, or their amount.")
    expected: float
    prior_expected: float = Field(description="By the candidate's own tariff, with no experience rating.")
    actual_over_expected: float
    lift: float = Field(description="`actual` over `prior_expected`: what the coefficient should have been.")


class Score(Frozen):
    name: str
    deviance: float
    gain: float = Field(description="1 − deviance / that of the Poisson tariff with main effects only.")
    gain_interval: Interval
    balanced_gain: float = Field(description="The same, with both scaled to the actual total.")
    balanced_gain_interval: Interval
    squared_error: float | None = Field(
        None, description="Of the outcome per unit of exposure, weighted by exposure."
    )
    squared_error_gain: float | None = Field(None, description="1 − `squared_error` / that of the baseline.")
    expected: float
    actual_over_expected: float
    gini: float = Field(description="Of claims against exposure, in the order of predicted frequency.")
    deciles: list[Decile]


class Difference(Frozen):
    """This is the gain of `first` less that of `second`, with intervals clustered by policy."""

    first: str
    second: str
    gain: float
    gain_interval: Interval
    balanced_gain: float
    balanced_gain_interval: Interval


class Comparison(Frozen):
    rows: int
    policies: int
    claims: int | float = Field(description="A count of claims, or their amount.")
    left_out: int = Field(description="Rows that some candidate could not rate, left out for all.")
    baseline_deviance: float
    baseline_squared_error: float | None = None
    candidates: list[Score]
    differences: list[Difference]


class CandidateParameters(Sparse):
    """These are a candidate's main parameters, named as in a model. It leaves out those it lacks."""

    variance: Variance | None = None
    estimator: Estimator | None = None
    a: float | None = None
    e: float | None = None
    sigma2: float | None = None
    calibration: float | None = None
    dispersion: float | None = None
    cap: float | None = None
    excess_load: float | None = None
    trend: Trend | None = None
    decay: Decay | None = None
    groups: Groups | None = None
    bounds: tuple[float, float] | None = None
    rules: Rules | None = Field(None, description="With the balance factor that was found.")
    chosen: dict[str, Any] | None = Field(None, description="The training options that `auto` chose.")
    p: float | None = Field(None, description="The share of a surprise that INAR(1) carries forward.")


class CandidateFit(Frozen):
    """This is what a candidate learnt before a test period."""

    name: str
    parameters: CandidateParameters
    warnings: list[Notice]


class PeriodComparison(Comparison):
    period: When = Field(description="The test period, or the first day of its window.")
    fits: list[CandidateFit]


class Backtest(Comparison):
    """A backtest compares the candidates over all test periods together, and then in each one."""

    findings: list[Notice]
    warnings: list[Notice] = Field(default_factory=list)
    periods: list[PeriodComparison]
    as_of: dt.date | None


OWN_TARIFF = Notice(
    code="own_tariff_as_stored",
    message="This portfolio brings its own tariff, and both models read that column as it is stored now. So "
    "a change of that tariff is not in these figures.",
)


class Mover(Frozen):
    policy_id: str
    period: When
    change: float
    posterior_frequency_before: float
    posterior_frequency_after: float
    coefficient_before: float
    coefficient_after: float


class Impact(Frozen):
    """This compares the claims that two models expect. A review gives what customers would pay.

    A change is the new posterior frequency over the old, less 1. With amounts, read rate for frequency.
    """

    findings: list[Notice]
    period: When = Field(description="The renewal rated; if dated, all that start on this day or later.")
    policies: int = Field(description="Those that both models rate.")
    unrated_before: int
    unrated_after: int
    newly_unrated: int = Field(description="Rated by the old model, and refused by the new one.")
    total_change: float = Field(description="In the sum of posterior frequencies, each times any volume.")
    change: Spread
    share_up_over_10_percent: float
    share_down_over_10_percent: float
    largest_increases: list[Mover]
    largest_decreases: list[Mover]
    as_of: dt.date | None


class MonitoredPeriod(Frozen):
    period: int = Field(description="In a dated portfolio, the year in which the periods start.")
    in_training: bool = Field(description="Whether the model saw any of it.")
    rows: int
    left_out: int = Field(description="Rows that the model cannot rate.")
    exposure: float
    actual: int | float = Field(description="A count of claims, or their amount.")
    expected: float = Field(description="From each policy's earlier claims only.")
    expected_interval: Interval = Field(description="Where `actual` should fall, given the hidden risk.")
    prior_expected: float = Field(description="By the tariff alone.")
    actual_over_expected: float | None
    actual_over_expected_interval: Interval | None = Field(description="The same interval, around 1.")
    expected_without_rules: float | None = Field(None, description="With no `rules` and no `bounds`.")
    actual_over_expected_without_rules: float | None = None
    alert: bool = Field(description="`actual` lies outside `expected_interval`.")


class Monitoring(Frozen):
    findings: list[Notice]
    periods: list[MonitoredPeriod]
    as_of: dt.date | None
