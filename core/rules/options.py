"""The rules that a user can choose. A training takes them as options, and its model keeps them."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializationInfo, field_serializer, field_validator, model_validator

from core.errors import InputError
from core.frozen import Frozen
from core.history.definition import Definition
from core.history.earning import ClaimRule
from core.rules.bounds import Bounds
from core.rules.counted import Counted
from core.rules.limits import ChangeLimits
from core.rules.scales.scale import FRENCH, Scale, load_scale

Share = Annotated[float, Field(strict=True)]
LEAST_BALANCE, MOST_BALANCE = 0.01, 100.0


class Rules(Frozen):
    """What a contract does to the credibility coefficient before it is billed. Every part is optional."""

    lookback_years: int | None = Field(
        None, ge=1, le=100, strict=True, description="Only so many years of the history are rated."
    )
    cutoff_months: int | None = Field(
        None,
        ge=0,
        le=12,
        strict=True,
        description="The history that is rated ends so many months before the quoted period starts.",
    )
    expires_after_months: int | None = Field(
        None,
        ge=0,
        le=1200,
        strict=True,
        description="After a break in cover that is longer, all before it is forgotten, bills too.",
    )
    forgive_after_years: int | None = Field(
        None,
        ge=1,
        le=100,
        strict=True,
        description="An accident does not count if the policy has had no other for so many years.",
    )
    balance: bool | float | None = Field(
        None,
        description="A factor on every coefficient. With `true`, the job finds the one at which the coming "
        "renewal collects what it would with no rules and no bounds, if this model billed every term that "
        "has no stored bill.",
    )
    change_limits: tuple[Share | None, Share | None] | None = Field(
        None, description="The largest fall and rise at a renewal, such as [-0.1, 0.25]. Either may be null."
    )
    scale: Scale | str | None = Field(
        None, description="A commercial scale to bill by, or its name. The model keeps a copy of it."
    )
    entry: Literal["coefficient", "history"] | None = Field(
        None,
        description="Where a policy enters the `scale`: by default at the level nearest to its last "
        "`coefficient`, or at the level that its `history` gives.",
    )

    @field_validator("balance", mode="before")
    @classmethod
    def _balance_is_a_flag_or_a_factor(cls, given: Any) -> Any:
        if given is None or isinstance(given, bool):
            return given or None
        if isinstance(given, int | float) and LEAST_BALANCE <= given <= MOST_BALANCE:
            return float(given)
        raise ValueError(
            f"`balance` is {given!r}: give true, or a factor from {LEAST_BALANCE:g} to {MOST_BALANCE:g}"
        )

    @field_validator("scale", mode="before")
    @classmethod
    def _scale_is_read(cls, given: Any) -> Any:
        # Read here, a wrong scale gets one plain error, and not one for each member of the union.
        return load_scale(given) if isinstance(given, dict) else FRENCH if given == "french" else given

    # Left without an annotation, so that the schema stays that of the field.
    @field_serializer("scale")
    def _whole_scale(self, scale: Scale | str | None, info: SerializationInfo):  # type: ignore[no-untyped-def]
        """Writes every field of a scale: without its `kind`, which is a default, it cannot be read back."""
        return scale.model_dump(mode=info.mode) if isinstance(scale, Frozen) else scale

    @model_validator(mode="after")
    def _make_sense(self) -> Self:
        if self.change_limits:
            ChangeLimits(*self.change_limits)
        self.refuse_beside_scale("balance", self.balance)
        if self.entry and self.scale is None:
            raise ValueError(f"`entry` is {self.entry!r}, but there is no `scale` to enter: give one")
        return self

    def refuse_beside_scale(self, name: str, value: object) -> None:
        """Raises a ValueError if there is a scale, and `value` sets a rule whose place it takes."""
        if self.scale is not None and value is not None:
            shown = list(value) if isinstance(value, tuple) else value
            raise ValueError(f"`{name}` is {shown}, but a `scale` alone decides the coefficient: drop one")


class RuleOptions(Frozen):
    """The choice of rules, as fields of a training's options and of a model."""

    bounds: tuple[float, float] | None = Field(None, description="The lowest and highest coefficient.")
    counted: Counted | None = Field(None, description="Which claims count, in training and in quotes.")
    rules: Rules | None = Field(None, description="What the contract does to the credibility coefficient.")

    @property
    def claim_rule(self) -> ClaimRule | None:
        """What leaves out the claims that do not count, for `earned`."""
        return self.counted.apply if self.counted else None

    @field_validator("bounds")
    @classmethod
    def _bounds_make_sense(cls, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
        if bounds:
            Bounds(*bounds)
        return bounds

    @model_validator(mode="after")
    def _scale_has_no_bounds(self) -> Self:
        if self.rules:
            self.rules.refuse_beside_scale("bounds", self.bounds)
        return self


def check_rules(options: RuleOptions, definition: Definition) -> None:
    """Refuses rules that cannot work on this portfolio."""
    if options.rules and options.rules.cutoff_months and not definition.dated:
        raise InputError(
            "not_dated",
            f"`cutoff_months` is {options.rules.cutoff_months}, but a cut-off needs dates, and this "
            "portfolio has numbered periods: leave it out.",
        )
