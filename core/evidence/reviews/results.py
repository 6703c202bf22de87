"""The result of a review."""

import datetime as dt
from typing import Literal

from pydantic import Field

from core.errors import Notice
from core.frozen import Frozen
from core.history.periods import When

BY_CLAIMS = "claims in the history"


class Premiums(Frozen):
    """Total premiums, over the policies that have one under both schedules."""

    before: float = Field(description="Of the term before, for those that have a premium for it.")
    current: float = Field(description="Of the renewal, as the schedule stands.")
    proposed: float = Field(description="Of the renewal, under the proposed model.")


class PremiumSegment(Premiums):
    """The totals of the policies that renew with one level of a factor."""

    factor: str = Field(description=f"One of `by`, or `{BY_CLAIMS}`.")
    level: str
    policies: int


class PremiumBand(Frozen):
    """The policies whose change lies between two edges. An edge belongs to the band that is nearer to 0."""

    low: float | None = Field(description="Null for the first band.")
    high: float | None = Field(description="Null for the last band.")
    policies: int
    old: float = Field(description="The total that the change starts from: current, or the term before.")
    proposed: float


class PremiumChange(Frozen):
    """The proposed premium over another, less 1, for the policies whose other premium is above 0."""

    policies: int
    total: float | None = Field(description="The change in their total. Null if there are none.")
    minimum: float | None
    maximum: float | None
    quantiles: dict[str, float] = Field(description="By percent: 1, 5, 25, 50, 75, 95, 99.")
    bands: list[PremiumBand]


class UnderEach(Frozen):
    """A number of policies under each of the two schedules."""

    current: int
    proposed: int


class HeldLevel(Frozen):
    """A level that the proposed tariff holds. Each relativity is against its factor's base level."""

    factor: str
    level: str
    policies: int
    indicated: float | None
    selected: float
    billed: float | None = Field(
        description="`selected` times the level's mean coefficient over the base level's, each weighted by "
        "the proposed tariff. Null if either level has no policy."
    )


class Review(Frozen):
    """One renewal, rated as the schedule stands and under a proposed model, beside the term before."""

    findings: list[Notice]
    warnings: list[Notice]
    proposed: int = Field(description="The proposed model.")
    current: list[int] = Field(description="The models that rate the renewal as the schedule stands.")
    first: When = Field(description="The numbered period that renews, or the first day of the window.")
    last: When
    as_of: dt.date | None
    reprice: bool
    basis: Literal["base_premium", "tariff"] = Field(
        description="`tariff` if no base premium is stored, so that the current tariff stands in."
    )
    policies: int = Field(description="All that are due. Each has a row in the table.")
    compared: int = Field(description="Those with a premium under both schedules, which the totals are over.")
    cancelled: int = Field(description="Those that would have been due, had they not been cancelled.")
    unrated: UnderEach
    referred: UnderEach
    premium: Premiums
    change: PremiumChange = Field(description="The proposed premium against the current one.")
    change_from_before: PremiumChange
    segments: list[PremiumSegment]
    held: list[HeldLevel]
