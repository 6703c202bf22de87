"""What may be asked of a design, and the shapes of scale that the request allows."""

import datetime as dt
import math
from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from itertools import pairwise
from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from core.errors import InputError
from core.frozen import Frozen
from core.history.periods import When
from core.model import Model
from core.options import TrainingOptions, check_options
from core.rules.options import Rules
from core.rules.scales.scale import Scale, StepsScale

_Levels = Annotated[int, Field(ge=2, le=40, strict=True)]
_Steps = Annotated[int, Field(ge=1, le=10, strict=True)]
_Bound = Annotated[float, Field(ge=0.01, le=1000, strict=True)]


class Shape(NamedTuple):
    """A scale of steps without its coefficients. A claim-free year is one step down.

    >>> Shape(levels=5, steps=2, entry=3).scale(math.log(1.25)).coefficients
    (0.51, 0.64, 0.8, 1.0, 1.25)
    """

    levels: int
    steps: int  # up, for each claim
    entry: int

    def scale(self, slope: float, *, rounded: bool = True) -> StepsScale:
        """The scale whose log coefficient is 0 at the entry, and rises by `slope` with each level."""
        exact = (math.exp(slope * (level - self.entry)) for level in range(self.levels))
        return StepsScale.model_construct(
            coefficients=tuple(round(each, 2) if rounded else each for each in exact),
            start=self.entry,
            claim_free=-1,
            first_claim=self.steps,
            further_claims=self.steps,
        )

    def steepest(self, bounds: tuple[float, float]) -> float:
        """The largest slope at which no rounded coefficient leaves the bounds."""
        low, high = (
            math.log(Decimal(str(bound)).quantize(Decimal("0.01"), inwards))
            for bound, inwards in zip(bounds, (ROUND_CEILING, ROUND_FLOOR), strict=True)
        )
        ends = (-low, self.entry), (high, self.levels - 1 - self.entry)
        return min(room / steps for room, steps in ends if steps)


def rises(scale: StepsScale) -> bool:
    """Whether each level costs more than the one below. Levels that cost the same are no scale's worth."""
    return all(lower < upper for lower, upper in pairwise(scale.coefficients))


class DesignOptions(Frozen):
    """The ranges in which a scale is looked for, and the history that it is fitted to."""

    levels: tuple[_Levels, _Levels] = Field((6, 15), description="The fewest and the most.")
    first_claim: tuple[_Steps, _Steps] = Field(
        (1, 5), description="The fewest and the most steps up for a claim. Each further claim adds as many."
    )
    bounds: tuple[_Bound, _Bound] = Field((0.3, 3.5), description="The lowest and the highest coefficient.")
    until: When | None = Field(None, description="The last period to design on.")
    as_of: dt.date | None = Field(None, description="If dated, the last day observed.")

    @model_validator(mode="after")
    def _admit_a_scale(self) -> Self:
        for name in ("levels", "first_claim"):
            if (given := list(getattr(self, name))) != sorted(given):
                raise ValueError(f"`{name}` is {given}: give the fewest first, and then the most")
        bounds, (fewest, most) = list(self.bounds), self.levels
        if not bounds[0] <= 1 <= bounds[1]:
            raise ValueError(f"`bounds` {bounds} leave out the entry level's 1.00: give such as [0.3, 3.5]")
        if self.first_claim[0] >= most:
            raise ValueError(
                f"`first_claim` is {list(self.first_claim)}, but {most} levels are only {most - 1} steps "
                "from end to end: allow fewer steps, or more `levels`"
            )
        if not any(rises(shape.scale(shape.steepest(self.bounds))) for shape in self.shapes()):
            raise ValueError(
                f"`bounds` {bounds} have no room for {fewest} levels that differ by 0.01 or more: "
                "widen them, or allow fewer `levels`"
            )
        return self

    def shapes(self) -> Iterator[Shape]:
        """Every shape in the ranges, from the fewest levels up."""
        for levels in range(self.levels[0], self.levels[1] + 1):
            for steps in range(self.first_claim[0], min(self.first_claim[1], levels - 1) + 1):
                yield from (Shape(levels, steps, entry) for entry in range(levels))


def training_for(model: Model, asked: DesignOptions, scale: Scale | None = None) -> TrainingOptions:
    """The model's options, with its rules on claims and days. Its bill is left free, or given to `scale`.

    A model that was loaded has no options, so the factors that it uses get their main effects.
    """
    if model.options:
        options = model.options.model_dump(exclude_unset=True, by_alias=True)
    else:
        unused = [
            name for name in model.definition.factors if model.tariff and name not in model.tariff.factors
        ]
        options = {"variance": model.variance, "exclude": unused, "counted": model.counted}
        options |= {"development": model.development, "late_claims": model.late_claims or False}
    rules = dict(model.rules or Rules()) | {"balance": None, "change_limits": None}
    options |= {"rules": rules | {"scale": scale, "entry": scale and "history"}, "bounds": None}
    options |= {"given_scale": scale is not None, "auto": False, "claim_types": False}
    options |= {"until": asked.until, "as_of": asked.as_of}
    return TrainingOptions.model_validate(options).with_latest(model.latest_period)


def check_design(model: Model, asked: DesignOptions) -> None:
    """Refuses what cannot work on this model, without reading its history."""
    if model.outcome.is_amount or model.definition.exposure_kind == "volume":
        raise InputError(
            "not_a_frequency",
            "A scale moves with a policy's count of claims in a year, and this model predicts amounts, or "
            "claims per unit of volume. Design the scale from a model of yearly counts.",
        )
    check_options(training_for(model, asked), model.definition)
