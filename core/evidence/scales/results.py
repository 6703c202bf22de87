"""These types hold the analysis of a scale against a model."""

import datetime as dt

from pydantic import Field

from core.errors import Notice
from core.frozen import Frozen


class FaultShares(Frozen):
    """These shares divide the portfolio's claims by fault. A claim with no fault share is at fault."""

    at_fault: float = 1.0
    shared_fault: float = 0.0
    not_at_fault: float = 0.0


class LevelSummary(Frozen):
    level: str
    coefficient: float
    current_share: float = Field(description="Of the policies analysed, by their own histories.")
    long_run_share: float
    premium_relativity: float | None = Field(
        None,
        description="The coefficient at which this level's premiums meet its claims in the long run: its "
        "mean hidden risk, weighted by prior frequency. Null if no one stays there.",
    )
    fair_relativity: float | None = Field(
        description="The mean hidden risk at this level in the long run; null if no one stays there."
    )
    horizon_fair_relativity: float | None = Field(description="The same in the last of `years`.")
    prior_frequency: float | None = Field(description="The mean at this level in the long run.")


class Means(Frozen):
    mean_coefficient: float
    weighted_coefficient: float = Field(description="The mean weighted by prior frequency, as income is.")
    drift: float = Field(description="The mean coefficient over that of the start level, less 1.")


class YearSummary(Means):
    year: int = Field(description="Years since all policies entered at the start level.")
    shares: tuple[float, ...] = Field(description="In the order of `levels`.")


class Segment(Frozen):
    """A segment is a set of policies. Its coefficients are means weighted by prior frequency."""

    label: str
    policies: int
    scale_coefficient: float = Field(description="Before rebasing.")
    fitted_coefficient: float
    change: float = Field(description="What they pay under the rebased scale over the fitted, less 1.")
    pay_more: float = Field(description="The share of them who pay over 5% more under the rebased scale.")
    pay_less: float = Field(description="The share of them who pay over 5% less.")


class ChangeBand(Frozen):
    lower: float | None
    upper: float | None
    policies: int


class ScaleComparison(Frozen):
    """This says who pays more or less under the scale than under the model, for the same total."""

    rebasing: float = Field(description="Multiplies the scale so that it collects what the model does.")
    overall: Segment
    changes: tuple[ChangeBand, ...]
    by_level: tuple[Segment, ...]
    by_claims: tuple[Segment, ...]
    by_years: tuple[Segment, ...]
    by_prior_frequency: tuple[Segment, ...]
    by_factor: dict[str, tuple[Segment, ...]]


class Analysis(Frozen):
    period: int | None = Field(description="The renewal whose policies are analysed.")
    window: tuple[dt.date, dt.date] | None = Field(description="The same, in a dated portfolio.")
    policies: int
    unrated: int = Field(description="Policies left out because the model cannot rate them.")
    fault_shares: FaultShares
    break_even_frequency: float | None = Field(
        description="The frequency at which the first year leaves the mean coefficient where it started."
    )
    levels: tuple[LevelSummary, ...]
    years: tuple[YearSummary, ...]
    long_run: Means | None = Field(description="Null, with no levels or years, if the scale is too large.")
    comparison: ScaleComparison
    warnings: tuple[Notice, ...]
