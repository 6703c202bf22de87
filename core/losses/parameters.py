"""What a model holds to describe one accident: which types of cost it has, and how large they are."""

import math
from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from core.frozen import Frozen
from core.history.definition import Name
from core.history.periods import FactorValue
from core.numerics.arrays import Floats
from core.risk.parameters import MOST_TYPES
from core.tariff.tariff import Tariff

LEAST_C, MOST_C, LEAST_K, MOST_K = 0.05, 20.0, 0.001, 100.0
MOST_COMBINATIONS = 500


class Combination(Frozen):
    """A set of cost types that one accident can have. The empty set is an accident that cost nothing."""

    types: tuple[Name, ...]
    share: float = Field(ge=0, le=1, description="Of all accidents.")
    tariff: Tariff | None = Field(
        None,
        description="Multiplies `share` for a policy's factors. The shares are then scaled to add up to 1.",
    )

    def weight(self, factors: Mapping[str, FactorValue]) -> float:
        """What the chance of this combination is proportional to, for these factors."""
        return self.share * (self.tariff.frequency(factors) if self.tariff else 1.0)


class TailPoint(Frozen):
    """A cost, and the share of the training costs that were above it, once brought to a common scale."""

    cost: float
    share_above: float


class CostLaw(Frozen):
    """The cost of one type in an accident has the Burr XII law `P(X > x) = (1 + (x/scale)^c)^(−k)`."""

    c: float = Field(ge=LEAST_C, le=MOST_C)
    k: float = Field(ge=LEAST_K, le=MOST_K)
    scale: float = Field(
        gt=0, le=1e100, description="At the base levels and the mean of each numeric factor."
    )
    tariff: Tariff | None = Field(None, description="Multiplies `scale` for a policy's factors.")
    accidents: int | None = Field(None, ge=0, description="Those with such a cost in training.")
    observed_tail: tuple[TailPoint, ...] = ()

    def scale_at(self, factors: Mapping[str, FactorValue]) -> float:
        """The scale for a policy with these factors."""
        return self.scale * (self.tariff.frequency(factors) if self.tariff else 1.0)

    def chance_above(self, costs: Floats) -> Floats:
        """P(X > x), for costs in units of the scale."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.exp(-self.k * np.logaddexp(0, self.c * np.log(costs))))

    def exceeded_with(self, chances: Floats) -> Floats:
        """The costs, in units of the scale, that are exceeded with these chances. They stop at e^100."""
        power = -np.log(chances) / self.k
        with np.errstate(divide="ignore"):
            return np.asarray(np.exp(np.minimum((power + np.log(-np.expm1(-power))) / self.c, 100)))

    def moment(self, order: int) -> float:
        """E[X^order], in units of the scale. It is infinite unless `c × k` is above the order."""
        part = order / self.c
        if self.c * self.k <= order:
            return math.inf
        return math.exp(math.lgamma(self.k - part) + math.lgamma(1 + part) - math.lgamma(self.k))

    def excess_moment(self, order: int, cost: float) -> float:
        """E[max(X − cost, 0)^order], in units of the scale. It is infinite if the plain moment is."""
        from scipy.special import betainc

        if not cost or math.isinf(self.moment(order)):
            return self.moment(order)
        beyond = math.exp(-np.logaddexp(0, self.c * math.log(cost)))
        parts = (  # each is E[X^power] over the costs above `cost`
            self.moment(power) * betainc(self.k - power / self.c, 1 + power / self.c, beyond)
            for power in range(order + 1)
        )
        return float(sum(math.comb(order, n) * (-cost) ** (order - n) * part for n, part in enumerate(parts)))


class Losses(Frozen):
    """The types and costs of one accident. No quote reads this."""

    combinations: tuple[Combination, ...] = Field(min_length=1, max_length=MOST_COMBINATIONS)
    costs: dict[Name, CostLaw] = Field(min_length=1, max_length=MOST_TYPES)
    correlation: tuple[tuple[Annotated[float, Field(ge=-1, le=1)], ...], ...] = Field(
        description="Of the copula that ties one accident's costs, in the order of `costs`."
    )
    degrees_of_freedom: float | None = Field(None, ge=1, description="Of that t copula; null if Gaussian.")
    copula_log_likelihood: float | None = None

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        size, sets = len(self.costs), [frozenset(each.types) for each in self.combinations]
        if unknown := sorted(frozenset().union(*sets) - set(self.costs)):
            raise ValueError(f"a combination has the type {unknown[0]!r}: give its law in `costs`")
        if len(set(sets)) < len(sets) or any(len(set(x.types)) < len(x.types) for x in self.combinations):
            raise ValueError("`combinations` repeats a combination, or a type within one: give each once")
        if abs((shares := sum(each.share for each in self.combinations)) - 1) > 1e-4:
            raise ValueError(f"the shares of `combinations` add up to {shares:.6g}: make that 1")
        if not any(each.share and each.types for each in self.combinations):
            raise ValueError("no combination has a cost: give one with `types` a `share` above 0")
        if [len(row) for row in self.correlation] != [size] * size:
            raise ValueError(f"`correlation` needs {size} rows of {size} numbers, one for each of `costs`")
        matrix = np.array(self.correlation)
        uneven = max(np.abs(matrix - matrix.T).max(), np.abs(np.diag(matrix) - 1).max())
        if uneven > 1e-9 or np.linalg.eigvalsh(matrix)[0] < -1e-9:
            raise ValueError(
                "`correlation` must be symmetric and positive semi-definite, with a diagonal of 1"
            )
        return self

    @property
    def tariffs(self) -> list[Tariff]:
        """Every tariff that the combinations and the costs hold."""
        parts: list[Combination | CostLaw] = [*self.combinations, *self.costs.values()]
        return [part.tariff for part in parts if part.tariff]
