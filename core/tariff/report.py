"""What a training found, as stored in a model's `fit`. No quote reads it."""

import datetime as dt
from typing import Literal

from pydantic import Field

from core.frozen import Frozen
from core.numerics.significance import Significance


class StandardErrors(Frozen):
    beta: dict[str, float] = Field(default_factory=dict)
    log_a: float | None = None
    e: float | None = None


class Relativity(Frozen):
    """A relativity as the model rates with it, and as the same fit gives it with no `hold` or `monotone`."""

    selected: float
    indicated: float | None = Field(description="Null for a level that the training data do not have.")


class Parameters(Frozen):
    """One of the fits that every training makes."""

    beta: dict[str, float]
    a: float | None = None
    e: float | None = None
    standard_errors: StandardErrors
    sandwich_standard_errors: StandardErrors | None = None
    clustered_standard_errors: StandardErrors


class Tests(Frozen):
    """The tests of whether there is a hidden risk, and of whether its variance depends on the frequency."""

    overdispersion: Significance | None = Field(
        None, description="Poisson against NB2; the p-value is halved."
    )
    e_wald: Significance | None = Field(None, description="e = 0, with the clustered standard error.")
    e_likelihood_ratio: Significance | None = None


class LevelTotals(Frozen):
    exposure: float
    claims: float


class Curve(Frozen):
    """A log relativity, or a difference of two, with its clustered 95% band."""

    label: str
    factor: str = Field(description="What `x` is.")
    x: tuple[str, ...] | tuple[float, ...]  # text first, or the level "1" would be read as a number
    effect: tuple[float, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]


class PowersFit(Frozen):
    powers: tuple[float, ...]
    deviance: float


class ClosedTest(Frozen):
    """The choice of a fractional polynomial. The tests are the best FP2 against none, linear and FP1."""

    factor: str
    chosen: Literal["none", "linear", "fp1", "fp2"]
    powers: tuple[float, ...]
    deviance_without: float
    deviance_linear: float
    fp1: PowersFit
    fp2: PowersFit
    tests: tuple[Significance, ...]


class InteractionTest(Frozen):
    factors: tuple[str, str]
    likelihood_ratio: Significance = Field(description="On the Poisson deviance.")
    wald: Significance | None = Field(description="Of the model's own beta, clustered by policy.")
    curves: tuple[Curve, ...]


class BetweenPolicies(Frozen):
    """Bühlmann and Straub's estimates, for the ratios of actual to expected claims under the tariff."""

    within: float = Field(description="s²: a policy's ratios scatter by this, over the expected claims.")
    between: float = Field(description="a: between policies, or a group's members. Below 0, it counts as 0.")
    between_groups: float | None = Field(None, description="b. Below 0, it counts as 0.")
    mean: float = Field(description="m: the mean ratio, weighted by credibility.")
    statistic: float = Field(description="F, for the hypothesis that policies do not differ.")
    p_value: float = Field(description="Approximate, and too small where a few amounts are very large.")

    @property
    def verdict(self) -> str:
        """What to tell the user of a model for Poisson counts that misses a positive `between`."""
        chance = (
            f", though chance could explain that (p = {self.p_value:.2f})" if self.p_value >= 0.05 else ""
        )
        return (
            f"Yet the panel does have hidden risk: its policies differ by a variance of "
            f"{self.between / self.mean**2:.3g}{chance}. The estimator 'buhlmann_straub' rates it, with a "
            f"dispersion of {self.within / self.mean:.3g}."
        )


class FitReport(Frozen):
    """What a training saw and found, beside the parameters that rate."""

    rows: int
    policies: int
    claims: int | float = Field(description="A count, or with amounts their capped total.")
    exposure: float
    last_period: int | dt.date
    expected_claims: float = Field(
        description="With the calibration; for Bühlmann-Straub, after credibility."
    )
    actual_over_expected: float
    raw_sigma2: float = Field(description="The moment estimate, before a negative one is set to 0.")
    deviance: float = Field(description="Of the Poisson fit.")
    log_likelihood: dict[str, float | None]
    poisson: Parameters
    negative_binomial: Parameters | None = None
    power_link: Parameters | None = None
    tests: Tests = Field(default_factory=Tests)
    between_policies: BetweenPolicies | None = Field(
        None, description="With Bühlmann-Straub, or where it sees a hidden risk that the model does not."
    )
    levels: dict[str, dict[str, LevelTotals]] = Field(default_factory=dict)
    aliased: tuple[str, ...] = ()
    fractional_polynomials: tuple[ClosedTest, ...] = ()
    curves: tuple[Curve, ...] = Field((), description="Each numeric factor's effect, against its mean.")
    interactions: tuple[InteractionTest, ...] = ()
