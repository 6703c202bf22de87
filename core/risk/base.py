"""What every risk model offers. A risk model turns a history into a prediction of the hidden risk.

It does so twice, side by side: `one` explains a single quote in plain Python, and `many` predicts a table of
them in NumPy. The first is fifty times faster on one policy. A contract test holds the two equal.
"""

import datetime as dt
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl
from pydantic import Field

from core.errors import InputError, Notice
from core.frozen import Frozen
from core.history.calendar import years_of
from core.history.periods import Period, When
from core.numerics.arrays import Floats
from core.numerics.gamma import central_interval
from core.risk.batch import Batch
from core.risk.prior import Past, Prior, PriorModel
from core.risk.solver import Prediction

# Gives the histories of a group's members, without that of the policy that is quoted.
MembersOf = Callable[[str], Iterable[Sequence[Period]]]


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
    """One policy as a risk model sees it."""

    past: Past
    quoted: Prior
    start: float  # of the quoted period, in years
    group: str | None = None
    others: GroupEvidence | None = None


class Coefficient(Frozen):
    """A prediction of a hidden risk, as an answer gives it."""

    coefficient: float = Field(description="The bonus-malus coefficient, within the model's bounds.")
    unbounded_coefficient: float
    credibility: float = Field(description="The discount that a claim-free history would earn.")
    standard_error: float = Field(description="Of the coefficient, as a prediction of the hidden risk.")


class Bounding:
    """What becomes of the further coefficients that a risk model shows, such as a claim type's.

    Here they are left as they are. A model's contract overrides that with its rules.
    """

    def one(self, coefficient: float) -> float:
        return coefficient

    def many(self, coefficients: Floats) -> Floats:
        return coefficients


class Explained(NamedTuple):
    """One prediction, with each past period's weight and contribution."""

    prediction: Prediction[float]
    weights: list[float]
    contributions: list[float]
    fields: Mapping[str, object] = {}  # further fields of the quote
    warnings: Sequence[Notice] = ()


class Predicted(NamedTuple):
    """The predictions of a batch. Notes have `row`, `code` and `message`."""

    prediction: Prediction[Floats]
    columns: Mapping[str, Floats | pl.Series] = {}  # further columns of the renewal
    warnings: Sequence[pl.DataFrame] = ()  # on quotes
    errors: Sequence[pl.DataFrame] = ()  # on the shard's rows


class Posterior(NamedTuple):
    """How far the hidden risk may lie from its prediction, given the policy's own claims."""

    standard_deviation: float
    interval: tuple[float, float]  # the central 95%


def by_period(
    prediction: Prediction[float], per_claim: Sequence[float], expected: list[float], claims: list[float]
) -> Explained:
    """Explains a linear prediction, given what one more claim in each period would add to it."""
    weights = [y * mu for y, mu in zip(per_claim, expected, strict=True)]
    contributions = [y * n - z for y, n, z in zip(per_claim, claims, weights, strict=True)]
    return Explained(prediction, weights, contributions)


@dataclass(frozen=True)
class RiskModel(ABC):
    """A way to predict the hidden risk. Charts and analyses ask it too, so they cannot contradict a quote."""

    prior: PriorModel

    @abstractmethod
    def one(self, case: Case, rules: Bounding) -> Explained:
        """Predicts and explains one policy's hidden risk in the quoted period."""

    @abstractmethod
    def many(self, batch: Batch, rules: Bounding) -> Predicted:
        """Predicts the hidden risk of every quote of a batch."""

    def along(self, past: Past, stretches: Sequence[tuple[int, int]]) -> list[float]:
        """For each `(low, high)`, the coefficient of the period `high` from the periods `low` up to it."""
        cases = (
            Case(past.between(low, high), past.priors[high], years_of(past.periods[high].period))
            for low, high in stretches
        )
        return [self.one(case, Bounding()).prediction.coefficient for case in cases]

    def counts(self, past: Past) -> tuple[list[float], list[float]]:
        """Each period's expected and actual outcome over the dispersion, which makes them Poisson counts."""
        outcome = self.prior.outcome
        claims, unit = outcome.one(past.periods), outcome.dispersion
        if unit == 1:
            return past.expected, claims
        return [mu / unit for mu in past.expected], [n / unit for n in claims]

    def total_counts(self, batch: Batch) -> tuple[Floats, Floats]:
        """The sums of `counts` over the history of each quote of a batch."""
        outcome, priors = self.prior.outcome, batch.priors
        claims = batch.total(priors.claims) if outcome.is_amount else batch.count(priors.rows["claims"])
        if (unit := outcome.dispersion) == 1:
            return batch.expected, claims
        return batch.expected / unit, claims / unit

    def posterior(self, case: Case, prediction: Prediction[float]) -> Posterior:
        """The spread of the hidden risk around a prediction of `one`, by default that of a gamma law."""
        deviation = math.sqrt(max(prediction.error_variance, 0.0) * prediction.coefficient)
        return Posterior(deviation, central_interval(prediction.coefficient, deviation))

    def group_evidence(
        self, members_of: MembersOf, group: str | None, period: When | None, as_of: dt.date | None
    ) -> GroupEvidence | None:
        """What the group's other members say about a policy. None if this model does not listen to them."""
        return None

    def shared_risk(self, members: Sequence[GroupEvidence]) -> Explained:
        """Predicts the risk that a group shares from its members' evidence, with the part each plays."""
        raise InputError(
            "no_groups", 'This model does not rate groups. Train one with `"groups": true`, and use that.'
        )

    @property
    def rates_groups(self) -> bool:
        """Whether members inform each other. If so, a group's members must be rated in one batch."""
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
        return self.prior.link.many(frequencies)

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

    def typical(
        self, frequency: float, claims: Sequence[int], shares: Sequence[float] | None = None
    ) -> Prediction[float]:
        """The prediction for a policy on its own, after whole years at one frequency with these claims.

        With amounts, `claims` are multiples of a year's expected amount, and no cap applies.
        `shares` are the parts of those years that are rated, if not all. With a trend, the last year is
        that of the training. All their claims have been reported.
        """
        outcome, prior = self.prior.outcome, Prior({}, frequency, self.prior.link.one(frequency))
        if outcome.cap:
            uncapped = replace(self.prior, outcome=replace(outcome, cap=None))
            return replace(self, prior=uncapped).typical(frequency, claims, shares)
        expected = self.prior.calibration * frequency * outcome.usual_exposure
        levels = self.prior.timing.latest_years(len(claims))
        periods = [
            Period(year, outcome.usual_exposure, count, amount=count * expected * levels[year])
            for year, count in enumerate(claims)
        ]
        parts = [share * level for share, level in zip(shares, levels, strict=True)] if shares else levels
        past = Past(
            periods,
            [prior] * len(claims),
            *([whole * part for part in parts] for whole in (expected, outcome.usual_exposure)),
        )
        return self.one(Case(past, prior, len(claims)), Bounding()).prediction
