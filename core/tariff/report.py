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
    x: tuple[float, ...] | tuple[str, ...]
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


class FitReport(Frozen):
    """What a training saw and found, beside the parameters that rate."""

    rows: int
    policies: int
    claims: int
    exposure: float
    last_period: int | dt.date
    expected_claims: float = Field(description="With the calibration.")
    actual_over_expected: float
    raw_sigma2: float = Field(description="The moment estimate, before a negative one is set to 0.")
    deviance: float = Field(description="Of the Poisson fit.")
    log_likelihood: dict[str, float | None]
    poisson: Parameters
    negative_binomial: Parameters | None = None
    power_link: Parameters | None = None
    tests: Tests = Field(default_factory=Tests)
    levels: dict[str, dict[str, LevelTotals]] = Field(default_factory=dict)
    aliased: tuple[str, ...] = ()
    fractional_polynomials: tuple[ClosedTest, ...] = ()
    curves: tuple[Curve, ...] = Field((), description="Each numeric factor's effect, against its mean.")
    interactions: tuple[InteractionTest, ...] = ()
