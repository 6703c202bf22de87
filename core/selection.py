"""The record that `auto` leaves in a model: what was tried, and why the winner won."""

from typing import Any, Literal

from pydantic import Field

from core.errors import Notice
from core.frozen import Frozen
from core.numerics.significance import Z95

GAINS_NOTHING, NOT_TESTED = "experience_rating_gains_nothing", "out_of_time_test_failed"


class OutOfTime(Frozen):
    """What a model's coefficients gain over its own tariff, on periods that its fit did not see."""

    held_out: tuple[str, ...] = Field(
        description="Those periods; if dated, where each year of start dates begins."
    )
    balanced_gain: float
    standard_error: float = Field(description="Clustered by policy.")

    @property
    def shortfall(self) -> str | None:
        """Why this is no evidence for experience rating. None if the gain exceeds its standard error."""
        gain, error = self.balanced_gain, self.standard_error
        figures = f"({gain:+z.2%}, with a standard error of {error:.2%})"
        if gain < -max(Z95 * error, 1e-9):
            return f"it loses to the tariff alone, beyond chance {figures}"
        if gain <= 1e-9:
            return f"the held-out claims are predicted no better with it than by the tariff alone {figures}"
        return f"its lead over the tariff alone is within chance {figures}" if gain <= error else None


def gains_nothing(why: str) -> Notice:
    """The note that claims history adds little."""
    return Notice(code=GAINS_NOTHING, message=f"Experience rating gains nothing in validation: {why}.")


class Trial(Frozen):
    """One change to the options, judged against the best set so far."""

    change: str = Field(description="In words, such as `variance power with decay`.")
    options: dict[str, Any] = Field(description="The training options that were tried.")
    gain: float | None = Field(
        None, description="Balanced gain on the held-out rows; null if it was not scored."
    )
    plain_gain: float | None = Field(
        None, description="Of a change to the level of claims, such as the trend, which is judged on this."
    )
    improvement: float | None = Field(None, description="Its gain less that of the best set so far.")
    standard_error: float | None = Field(None, description="Of `improvement`, clustered by policy.")
    kept: bool
    reason: str


class Selection(Frozen):
    """How `auto` chose a model's options: what it scored, each trial, and the winner."""

    validation: Literal["out_of_time", "policy_folds"]
    score: Literal["poisson", "negative_binomial"] = Field(
        description="The law under which held-out claims were scored: the second if no policy has a history."
    )
    held_out: tuple[str, ...] = Field(description="The periods or folds on which the trials were scored.")
    rows: int = Field(description="Held-out rows scored.")
    trials: tuple[Trial, ...]
    chosen: dict[str, Any] = Field(description="Training with these options gives this model again.")
    default_gain: float | None = Field(
        None, description="Of the options as given, without `auto`; null if they could not be scored."
    )
    experience_gain: float | None = Field(
        None, description="The part of the chosen model's gain that its tariff alone does not have."
    )
    out_of_time: OutOfTime | None = Field(
        None, description="The same with its error, if periods were held out."
    )
    reason: str
