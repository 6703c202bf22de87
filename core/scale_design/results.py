"""What a design reports."""

from pydantic import Field

from core.errors import Notice
from core.frozen import Frozen
from core.rules.scales.scale import Scale, StepsScale

INCOME_YEARS = 1, 5, 10


class ScaleCandidate(Frozen):
    """A scale that was fitted without the last period, and what it gains on that period."""

    name: str
    levels: int | None = Field(description="Null for the French scale.")
    scale: Scale
    chosen: bool
    log_likelihood: float = Field(description="On the earlier periods, less that of the tariff alone.")
    balanced_gain: float = Field(description="With the tariff fitted again, over the Poisson tariff alone.")
    standard_error: float = Field(description="Of that gain, clustered by policy.")
    balanced_gain_without_new_tariff: float
    share_kept: float | None = Field(description="Of the gain of full credibility; null if that has none.")
    mean_change: float | None = Field(
        description="The mean size of a coefficient's relative change at the moves into the last period."
    )
    income: dict[int, float] = Field(
        description="By years since the book entered at the entry level: its premiums under the new tariff, "
        "over its expected claims."
    )


class ScaleDesign(Frozen):
    """The chosen scale, fitted to all periods, beside the candidates that it was chosen from."""

    scale: StepsScale
    held_out: str = Field(description="The last period; if dated, the first day of the last year of starts.")
    balanced_gain: float = Field(description="The chosen candidate's, on that period.")
    standard_error: float
    credibility_gain: float = Field(description="The balanced gain of full credibility on that period.")
    scales_tried: int
    candidates: tuple[ScaleCandidate, ...] = Field(
        description="The likeliest for each number of levels, the chosen one, and the French scale."
    )
    warnings: tuple[Notice, ...]
