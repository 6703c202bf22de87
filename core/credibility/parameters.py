"""What a model holds, beyond its tariff and variance link, to rate on the whole history."""

from typing import Self

from pydantic import Field, model_validator

from core.frozen import Frozen


class Decay(Frozen):
    """Hidden risks `k` years apart have correlation `permanent + (1 − permanent) × persistence^k`."""

    permanent: float = Field(ge=0, le=1, description="The share of the hidden risk that never fades.")
    persistence: float = Field(ge=0, le=1, description="How much of the rest is left after a year.")


class Groups(Frozen):
    """Fleets and households: a member's hidden risk is its group's plus a part of its own."""

    member_variance: float = Field(ge=0, le=1e6, description="Of a member's whole hidden risk.")
    group_variance: float = Field(ge=0, description="The covariance of two members of a group.")

    @model_validator(mode="after")
    def _group_is_a_part(self) -> Self:
        if self.group_variance > self.member_variance:
            raise ValueError("`group_variance` is a part of `member_variance`, so it cannot be larger")
        return self


class ClaimTypes(Frozen):
    types: tuple[str, ...]


class Costs(Frozen):
    policy_variance: float
