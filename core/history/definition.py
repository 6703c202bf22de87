"""What each column of a user's table means."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from core.frozen import Frozen, with_fields
from core.history.fields import CLAIM_FIELDS, PERIOD_FIELDS, Declared, roles

Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]+$")]
Names = Annotated[tuple[Name, ...], Field(min_length=1, max_length=50)]
FactorKind = Literal["categorical", "numeric", "age"]
ExposureKind = Literal["time", "volume"]
OnMissing = Literal["error", "keep"]  # what becomes of a numeric factor or an age that has no value


def as_tuple(names: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else names or ()


def _a_column_each(fields: Mapping[str, Declared]) -> dict[str, Any]:
    return {name: (Name | None, Field(None, description=each.about)) for name, each in roles(fields).items()}


class _Roles(Frozen):
    if TYPE_CHECKING:  # the declared fields

        def __getattr__(self, role: str) -> str | None: ...


@with_fields(_a_column_each(PERIOD_FIELDS))
class Columns(_Roles):
    """The column that plays each role in the table of periods."""

    policy_id: Name | Names | None = Field(None, description="Several columns are joined with `/`.")
    period: Name | None = None
    start: Name | None = None
    end: Name | None = Field(None, description="Left out, each `start` must be a month or a quarter.")
    claims: Name | Names | None = Field(
        None,
        description="A count. Several columns are claim types, each named after its column. "
        "Left out, the counts come from the claims, one a row.",
    )
    exposure: Name | None = Field(
        None, description="The time observed, or a volume. Left out, the dates give it, or else it is 1."
    )

    @model_validator(mode="after")
    def _roles_agree(self) -> Self:
        if self.end and not self.start:
            raise ValueError("`start` and `end` go together: give both, or `period` alone")
        if self.start and self.period:
            raise ValueError("give either `period`, or `start` and `end`, not both")
        if self.term_end and not self.start:
            raise ValueError(
                "`term_end` is a date, so it needs `start` and `end`: give them, or leave it out"
            )
        if self.claims is None and self.amount is None and self.policy_id is None:
            raise ValueError(
                "give `claims`, `amount`, or a `policy_id` to which a file of claims can be matched"
            )
        if len(set(as_tuple(self.claims))) < len(as_tuple(self.claims)):
            raise ValueError(f"`claims` names a column twice in {self.claims}: name each once")
        return self


@with_fields(_a_column_each(CLAIM_FIELDS))
class ClaimColumns(_Roles):
    """The column that plays each role in the table of claims, which has one row a claim."""

    policy_id: Name | Names
    period: Name | None = Field(
        None, description="Places a claim among numbered periods. Left out, the year of its `date` does."
    )
    date: Name | None = None

    @model_validator(mode="after")
    def _is_placed_in_time(self) -> Self:
        if self.period is None and self.date is None:
            raise ValueError("give the claim's `date` or its `period`")
        return self


class Definition(Frozen):
    """A portfolio's definition: the role of each column, and which columns are rating factors."""

    columns: Columns
    factors: dict[Name, FactorKind] = Field(default_factory=dict, max_length=1000)
    claim_columns: ClaimColumns | None = None
    exposure_kind: ExposureKind = Field(
        "time", description="`volume` if exposure is payroll, premium or vehicle-years, and so has no limit."
    )

    @model_validator(mode="after")
    def _volume_has_a_column(self) -> Self:
        if self.exposure_kind == "volume" and not self.columns.exposure:
            raise ValueError("`exposure_kind` is `volume`, so name the column that holds it as `exposure`")
        return self

    @model_validator(mode="after")
    def _factors_are_usable(self) -> Self:
        for name in self.factors:
            if name in as_tuple(self.columns.claims):
                raise ValueError(f"{name!r} holds the claims, so it cannot be a factor: take it out")
            if name == self.columns.amount:
                raise ValueError(f"{name!r} holds the claims' amount, so it cannot be a factor: take it out")
            if name == "intercept" or "=" in name:
                raise ValueError(f"a factor named {name!r} would clash with the names in `beta`: rename it")
        for name in () if self.columns.period or self.columns.start else self.ages:
            raise ValueError(
                f"{name!r} is an age, which counts up to each period's start: name a `period` or a `start` "
                "column, or make the factor numeric"
            )
        return self

    @property
    def ages(self) -> tuple[str, ...]:
        """The factors that are stored as a date or a year, and rated as the whole years since."""
        return tuple(name for name, kind in self.factors.items() if kind == "age")

    def with_ages_as_numbers(self) -> Self:
        """The definition of a table whose ages are in years already."""
        return self.model_copy(update={"factors": {**self.factors, **dict.fromkeys(self.ages, "numeric")}})

    @property
    def dated(self) -> bool:
        return self.columns.start is not None

    @property
    def has_amounts_only(self) -> bool:
        """Whether the portfolio has an `amount` column, and nothing from which to count claims."""
        return bool(self.columns.amount) and self.columns.claims is None and self.claim_columns is None

    @property
    def type_columns(self) -> tuple[str, ...]:
        """The claim types that have a count column each; none if `claims` is one column."""
        return self.columns.claims if isinstance(self.columns.claims, tuple) else ()
