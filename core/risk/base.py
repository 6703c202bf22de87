"""What every risk model offers. A risk model turns a history into a prediction of the hidden risk."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from pydantic import Field

from core.errors import InputError, Notice
from core.frozen import Frozen
from core.numerics.arrays import Floats
from core.numerics.gamma import central_interval
from core.numerics.masks import Mask, Number, Value, Whole
from core.risk.prior import Prior, PriorModel
from core.risk.solver import Prediction


@dataclass(slots=True)
class Lived:
    """The part of one past period that a quote draws on. Where it has none, all its amounts are 0."""

    place: int  # of the period in its timeline
    informs: Mask
    exposure: Number
    timed: Number  # the exposure times the trend, and the share of its claims that are known
    expected: Number
    claims: Number  # a count, or a capped amount
    prior: Prior
    term_start: Whole
    by_type: Sequence[Number] = ()  # its claims of each type that the model knows


@dataclass(slots=True)
class GroupEvidence:
    """Sums over a group's members: all that a quote takes from them. Recorded quotes store this."""

    members: int = 0
    expected_claims: float = 0.0
    claims: int | float = 0
    discounted_expected: float = 0.0
    discounted_claims: float = 0.0
    left_out: int = 0
    sums: list[float] | None = None  # in place of the two discounted ones, where no closed form serves


@dataclass(slots=True)
class Case:
    """A policy as a risk model sees it."""

    past: list[Lived]
    quoted: Prior
    term_start: Whole
    years: Callable[[Whole], Number]  # puts a day on the scale of years
    group: Value = None
    others: GroupEvidence | None = None  # whose numbers are arrays for many policies


class Coefficient(Frozen):
    """A prediction of a hidden risk, as an answer gives it."""

    coefficient: float = Field(description="The bonus-malus coefficient, within the model's bounds.")
    unbounded_coefficient: float
    credibility: float = Field(description="The discount that a claim-free history would earn.")
    standard_error: float = Field(description="Of the coefficient, as a prediction of the hidden risk.")


@dataclass(slots=True)
class Predicted:
    """A prediction, with what else the risk model found on the way."""

    prediction: Prediction
    working: Any = None  # for `explain`
    group_coefficient: Number = None
    type_coefficients: Sequence[Number] = ()
    warnings: Sequence[Value] = ()


class Explained(NamedTuple):
    """The weight and the contribution of each past period, or of each member, in one prediction."""

    weights: list[float]
    contributions: list[float]
    fields: Mapping[str, object] = {}  # further fields of the quote


class Posterior(NamedTuple):
    """How far the hidden risk may lie from its prediction, given the policy's own claims."""

    standard_deviation: float
    interval: tuple[float, float]  # the central 95%


def by_period(per_claim: Sequence[float], expected: list[float], claims: list[float]) -> Explained:
    """Explains a linear prediction, given what one more claim in each period would add to it."""
    weights = [y * mu for y, mu in zip(per_claim, expected, strict=True)]
    return Explained(weights, [y * n - z for y, n, z in zip(per_claim, claims, weights, strict=True)])


@dataclass(frozen=True)
class RiskModel(ABC):
    """A way to predict the hidden risk. Charts and analyses ask it too, so they cannot contradict a quote."""

    prior: PriorModel

    @abstractmethod
    def predict(self, case: Case) -> Predicted:
        """Predicts the hidden risk in the quoted term, for one policy or for many."""

    @abstractmethod
    def explain(self, case: Case, predicted: Predicted) -> Explained:
        """Gives the part that each past period plays in one policy's prediction."""

    @property
    def unknowns_per_period(self) -> int:
        """What each past period adds to the system that `predict` solves. A closed form has none."""
        return 0

    def counts(self, past: Sequence[Lived]) -> tuple[list[Number], list[Number]]:
        """Each period's expected and actual outcome over the dispersion, which makes them Poisson counts."""
        if (unit := self.prior.outcome.dispersion) == 1:
            return [each.expected for each in past], [each.claims for each in past]
        return [each.expected / unit for each in past], [each.claims / unit for each in past]

    def posterior(self, case: Case, prediction: Prediction) -> Posterior:
        """The spread of the hidden risk around one policy's prediction, by default that of a gamma law."""
        deviation = math.sqrt(max(prediction.error_variance, 0.0) * prediction.coefficient)
        return Posterior(deviation, central_interval(prediction.coefficient, deviation))

    def member_sums(self, past: Sequence[Lived], years: Callable[[Whole], Number]) -> list[Number]:
        """What one member's history says of its group's risk. These numbers add up over the members."""
        raise _no_groups()

    def group_evidence(self, totals: GroupEvidence, sums: Sequence[Number]) -> GroupEvidence:
        """Gives some members' totals their added `member_sums`."""
        raise _no_groups()

    def shared_risk(self, members: Sequence[GroupEvidence]) -> tuple[Prediction, Explained, list[Notice]]:
        """Predicts the risk that a group shares from its members' evidence, with the part each plays."""
        raise _no_groups()

    @cached_property
    def rates_groups(self) -> bool:
        """Whether members inform each other. If so, a group's members must be in one book."""
        return False

    @property
    def description(self) -> str:
        """A sentence that tells an actuary which variance the model rates with."""
        if self.prior.link.constant == 0:
            return "It has no hidden risk, so every coefficient is 1."
        return f"It rates with the variance {self.prior.link.formula}."

    @property
    def method(self) -> tuple[str, ...]:
        """Sentences that tell an actuary how to work a coefficient out from the expected claims μ."""
        return ("The manual gives the formula that leads from there to this model's coefficient.",)

    def variance(self, frequencies: Floats) -> Floats:
        """The variance of a policy's whole hidden risk in one period, at each prior frequency."""
        return np.asarray(self.prior.link.at(frequencies))

    def correlation(self, years: Floats) -> Floats:
        """The correlation of a policy's hidden risks so many years apart, at an unchanged frequency."""
        return np.ones(years.shape)

    def posterior_variance(self, unbounded: pl.Expr, standard_error: pl.Expr) -> pl.Expr:
        """The variance of the hidden risk given a policy's own claims, from the columns of its renewal.

        The standard error is an average over histories. A gamma risk's variance grows with its mean.
        """
        return standard_error**2 * unbounded

    def shared_variance(self, rows: pl.DataFrame) -> float:
        """What the covariances between different policies add to the variance of these rows' claims.

        `rows` has `policy_id`, any `group`, and the expected claims: `prior`, and `past_expected` before it.
        """
        return 0.0

    def partial_moment(self, power: int, limits: Floats, variances: Floats) -> Floats:
        """E[U^power; U ≤ limit] / E[U^power] under the law of the hidden risk U, by default a gamma law."""
        from scipy.special import gammainc

        return np.asarray(gammainc(1 / variances + power, limits / variances))


def _no_groups() -> InputError:
    return InputError(
        "no_groups", 'This model does not rate groups. Train one with `"groups": true`, and use that.'
    )
