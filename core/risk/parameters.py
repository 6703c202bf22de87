"""What a model holds, beyond its tariff and variance link, to rate on the whole history."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from core.frozen import Frozen
from core.history.definition import Name
from core.tariff.tariff import Tariff
from core.text import level_key

MOST_TYPES = 50
LARGEST_VARIANCE = 1e6

Matrix = tuple[tuple[Annotated[float, Field(ge=-LARGEST_VARIANCE, le=LARGEST_VARIANCE)], ...], ...]


class Decay(Frozen):
    """Hidden risks `k` years apart have correlation `permanent + (1 − permanent) × persistence^k`."""

    permanent: float = Field(ge=0, le=1, description="The share of the hidden risk that never fades.")
    persistence: float = Field(ge=0, le=1, description="How much of the rest is left after a year.")


class Groups(Frozen):
    """The variances of a group and its members. A member's hidden risk is its group's plus its own part."""

    member_variance: float = Field(ge=0, le=LARGEST_VARIANCE, description="Of a member's whole hidden risk.")
    group_variance: float = Field(ge=0, description="The covariance of two members of a group.")

    @model_validator(mode="after")
    def _group_is_a_part(self) -> Self:
        if self.group_variance > self.member_variance:
            raise ValueError("`group_variance` is a part of `member_variance`, so it cannot be larger")
        return self

    @property
    def share(self) -> float:
        """The part of a member's variance that is its group's."""
        return self.group_variance / self.member_variance if self.member_variance else 0.0


class ClaimType(Frozen):
    """One type of claim, with the tariff or the share that gives its prior frequency."""

    name: Name
    tariff: Tariff | None = Field(None, description="The type's prior frequency.")
    share: float | None = Field(
        None, ge=1e-12, le=1, description="In place of a tariff, its share of the policy's expected claims."
    )
    claims: int | None = Field(None, ge=0, description="Seen in training.")

    @model_validator(mode="after")
    def _has_one_frequency(self) -> Self:
        if (self.tariff is None) == (self.share is None):
            raise ValueError(f"give the claim type {self.name!r} either a `tariff` or a `share`")
        return self


class ClaimTypes(Frozen):
    """Each type has a hidden risk of its own, and they are correlated."""

    types: tuple[ClaimType, ...] = Field(min_length=1, max_length=MOST_TYPES)
    covariance: Matrix = Field(description="Of the hidden risks, in the order of `types`.")
    raw_covariance: tuple[tuple[float, ...], ...] = Field((), description="The estimate before any repair.")

    @model_validator(mode="after")
    def _is_a_covariance(self) -> Self:
        size = len(self.types)
        if len({level_key(each.name) for each in self.types}) < size:
            raise ValueError("`types` names a claim type twice: keep one")
        if [len(row) for row in self.covariance] != [size] * size:
            raise ValueError(f"`covariance` needs {size} rows of {size} numbers, one for each type")
        matrix = np.array(self.covariance)
        if np.abs(matrix - matrix.T).max() > 1e-12 or np.linalg.eigvalsh(matrix)[0] < -1e-9:
            raise ValueError("`covariance` must be symmetric and positive semi-definite")
        return self

    @property
    def usual_shares(self) -> list[float]:
        """Each type's share of all claims, which stands in for its tariff where no factors are given."""
        weights = [float(each.claims or 0) for each in self.types]
        if not all(weights):
            weights = [each.share or 1 / len(self.types) for each in self.types]
        return [weight / sum(weights) for weight in weights]

    @property
    def by_shares(self) -> Self:
        """The same types, each with its usual share in place of any tariff."""
        pairs = zip(self.types, self.usual_shares, strict=True)
        return self.model_copy(
            update={"types": tuple(ClaimType(name=x.name, share=share) for x, share in pairs)}
        )


class Amounts(Frozen):
    """The cost of a claim follows `log cost = x'γ + V + ε`, with `V` the policy's and `ε` the claim's."""

    tariff: Tariff = Field(description="Its `beta` is `γ`.")
    scale: float = Field(gt=0, le=1e12, description="The prior cost of a claim is `scale × exp(x'γ)`.")
    policy_variance: float = Field(ge=0, le=100, description="Of `V`.")
    claim_variance: float = Field(ge=0, le=100, description="Of `ε`.")
    correlation: float | None = Field(
        None, ge=-1, le=1, description="Of `V` with the logarithm of the hidden risk. Rating takes it as 0."
    )
    claims: int | None = Field(None, ge=0, description="Those with a cost above 0 in training.")


class Severe(Frozen):
    """The share of a policy's claims that are severe has a beta law."""

    share: float = Field(ge=0, le=1, description="Its mean.")
    precision: float | None = Field(None, gt=0, description="Null if policies differ no more than by chance.")


class Costs(Frozen):
    amounts: Amounts | None = None
    severe: Severe | None = None

    @model_validator(mode="after")
    def _holds_something(self) -> Self:
        if self.amounts is None and self.severe is None:
            raise ValueError("`costs` needs `amounts`, `severe` or both")
        return self
