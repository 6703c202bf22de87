"""A scale is a value: the French one with its options, a table of levels and moves, or a row of steps."""

from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    PlainSerializer,
    StrictInt,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from core.errors import InputError
from core.frozen import Frozen
from core.text import as_text, level_key

LevelName = Annotated[
    str,
    Field(min_length=1, max_length=50, pattern=r"^[^\x00-\x1f]+$"),
    BeforeValidator(lambda value: as_text(value) if isinstance(value, str | int | float) else value),
]
Bound = Annotated[
    Decimal,
    Field(ge=Decimal("0.1"), le=1000, decimal_places=2),
    PlainSerializer(float, return_type=float, when_used="json"),
]
LevelCoefficient = Annotated[float, Field(gt=0, le=1000, strict=True, description="1 is the base premium.")]
CountsShared = Annotated[bool, Field(description="Whether a claim with shared fault counts as a claim.")]
MinimumExposure = Annotated[
    float,
    Field(
        ge=0, le=1, strict=True, description="A claim-free year with less exposure than this earns no bonus."
    ),
]


class FrenchScale(Frozen):
    """The French scale starts at 1.00: × 0.95 if claim-free, × 1.25 a claim, × 1.125 if fault is shared."""

    kind: Literal["french"] = "french"
    cut: Literal["yearly", "each_claim", "never"] = Field(
        "yearly", description="When the coefficient is cut down to two decimals."
    )
    bounds: tuple[Bound, Bound] = (Decimal("0.50"), Decimal("3.50"))
    quick_descent: bool = Field(True, description="At most 1.00 after two claim-free years in a row.")
    forgiveness: bool = Field(
        True, description="After three years at the lower bound, the first claim does not count."
    )
    minimum_exposure: MinimumExposure = 0.75
    professional: bool = Field(
        False, description="× 0.93 if claim-free, × 1.20 a claim, × 1.10 if fault is shared."
    )

    @model_validator(mode="after")
    def _starts_within_bounds(self) -> Self:
        lower, upper = self.bounds
        if not lower <= 1 <= upper:
            raise ValueError(f"`bounds` [{lower}, {upper}] leave out the start, 1.00: give [lower, upper]")
        return self


class Level(Frozen):
    level: LevelName
    coefficient: LevelCoefficient
    moves: tuple[LevelName, ...] = Field(
        min_length=2,
        max_length=50,
        description="The next level after 0, 1, 2, … claims in a year. The last also serves for more.",
    )


class TableScale(Frozen):
    """This is a scale of your own, given as a table of levels and moves."""

    kind: Literal["table"] = "table"
    start: LevelName = Field(description="The level of a policy with no history.")
    levels: tuple[Level, ...] = Field(min_length=2, max_length=500)
    count_shared_fault: CountsShared = True
    minimum_exposure: MinimumExposure = 0.75

    @model_validator(mode="after")
    def _moves_stay_in_the_table(self) -> Self:
        known: set[str] = set()
        for row in self.levels:
            if level_key(row.level) in known:
                raise ValueError(f"level {row.level!r} is in `levels` twice: give each level once")
            known.add(level_key(row.level))
        if level_key(self.start) not in known:
            raise ValueError(f"`start` is {self.start!r}, which is not in `levels`: name one of them")
        for row in self.levels:
            for claims, target in enumerate(row.moves):
                if level_key(target) not in known:
                    raise ValueError(
                        f"level {row.level!r} moves to {target!r} after {claims} claims, "
                        "which is not in `levels`: add it, or mend the move"
                    )
        return self


class StepsScale(Frozen):
    """A row of levels, numbered from "0". A year moves a policy by so many steps, and stops at both ends."""

    kind: Literal["steps"] = "steps"
    coefficients: tuple[LevelCoefficient, ...] = Field(min_length=2, max_length=100)
    start: int = Field(ge=0, description="The level of a policy with no history.")
    claim_free: StrictInt = Field(description="The steps after a year with no claim, such as -1.")
    first_claim: StrictInt = Field(description="The steps after a year with one claim.")
    further_claims: StrictInt = Field(description="The steps that each further claim of that year adds.")
    count_shared_fault: CountsShared = True
    minimum_exposure: MinimumExposure = 0.75

    @model_validator(mode="after")
    def _claims_lead_to_dearer_levels(self) -> Self:
        if self.start > (top := len(self.coefficients) - 1):
            raise ValueError(f"`start` is {self.start}, but the levels run from 0 to {top}: give one of them")
        # A wrong sign would bill every policy backwards, with nothing to show for it.
        dearer = 1 if self.coefficients[-1] >= self.coefficients[0] else -1
        backwards = {
            "claim_free": dearer * self.claim_free > 0,
            "first_claim": dearer * self.first_claim < dearer * self.claim_free,
            "further_claims": dearer * self.further_claims < 0,
        }
        for name in filter(backwards.get, backwards):
            raise ValueError(
                f"`{name}` is {getattr(self, name)}, which rewards claims, since the dearest level is "
                f"{top if dearer > 0 else 0}: change its sign"
            )
        return self

    def moves(self, level: int) -> list[int]:
        """The next level after 0, 1, 2, … claims in a year. The last also serves for more."""
        top = len(self.coefficients) - 1
        steps = [self.claim_free, *(self.first_claim + more * self.further_claims for more in range(top + 1))]
        reached = [min(max(level + step, 0), top) for step in steps]
        return reached[: reached.index(reached[-1], 1) + 1]

    def as_table(self) -> TableScale:
        """The same scale, with every move written out."""
        levels = (
            Level.model_construct(level=str(at), coefficient=value, moves=tuple(map(str, self.moves(at))))
            for at, value in enumerate(self.coefficients)
        )
        return TableScale.model_construct(
            start=str(self.start),
            levels=tuple(levels),
            count_shared_fault=self.count_shared_fault,
            minimum_exposure=self.minimum_exposure,
        )


def _says_its_kind(given: Any) -> Any:
    if isinstance(given, dict) and (kind := given.get("kind")) not in ("french", "table", "steps"):
        raise ValueError(
            f'`kind` is {"missing" if kind is None else repr(kind)}: give `"kind": "table"` for your own '
            'levels and moves, `"kind": "steps"` for levels in a row, or `"kind": "french"`'
        )
    return given


Scale = Annotated[
    FrenchScale | TableScale | StepsScale, Discriminator("kind"), BeforeValidator(_says_its_kind)
]

FRENCH = FrenchScale.model_construct()


def load_scale(document: dict[str, Any]) -> Scale:
    try:
        return TypeAdapter[Scale](Scale).validate_python(document)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"][1:])) or "scale"
        raise InputError("invalid_scale", f"{place}: {first['msg'].removeprefix('Value error, ')}") from None
