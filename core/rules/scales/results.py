"""These types say where a policy stands on a scale, and how it got there."""

from dataclasses import dataclass

from pydantic import Field

from core.errors import Notice
from core.frozen import Frozen
from core.history.periods import When


@dataclass(slots=True)  # not pydantic's: a quote makes one for each year, and these cost a tenth as much
class Step:
    """A step is one year of a policy's path through the scale."""

    periods: tuple[When, ...]
    exposure: float
    at_fault: int
    shared_fault: int
    not_at_fault: int
    level_before: str
    level: str
    coefficient: float
    explanation: str


class NextLevel(Frozen):
    claims: int
    level: str
    coefficient: float


class PolicyLevel(Frozen):
    period: When | None = Field(description="Null for a newcomer with no history.")
    level: str
    coefficient: float
    path: tuple[Step, ...]
    next_renewal: tuple[NextLevel, ...] = Field(
        description="After the year is completed with 0, 1 or 2 more claims at fault."
    )
    warnings: tuple[Notice, ...]
