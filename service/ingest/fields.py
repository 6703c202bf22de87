"""This module says what each role takes from a file: its columns, its kind of value and its range."""

from dataclasses import dataclass, replace
from typing import Literal

from core.history.definition import ClaimColumns, Definition, FactorKind, as_tuple
from core.history.periods import factor_column, type_column

# A `period` may be a label, a `start` or an `end` a month or a quarter, and an `end` far off. A `span` is the
# last day of the month or the quarter that a `start` names. An `origin` is the date or the year that an age
# counts from.
Kind = Literal["id", "level", "number", "whole", "period", "date", "start", "end", "span", "origin", "flag"]
DATE_KINDS = ("date", "start", "end", "span", "origin")
_OF_FACTOR: dict[FactorKind, Kind] = {"categorical": "level", "numeric": "number", "age": "origin"}

MOST_CLAIMS = 1_000_000
_LARGEST = 1e100
_KEEP_GAPS = "fill it in, or set `on_missing=keep` to give such rows a relativity of their own"

# An export adds a column of this name and a role's for stored values that the user's columns cannot carry,
# such as an exposure sent through a live route to a portfolio with no exposure column.
OVERRIDE = "bonusmalus:"
REJECTED_COLUMNS = (OVERRIDE + "row", OVERRIDE + "error")


@dataclass(frozen=True)
class Field:
    """A field is one column of the checked table, with the file's columns that fill it."""

    target: str  # the column of the checked table
    columns: tuple[str, ...]  # the file's; none if the definition leaves the role out
    kind: Kind
    required: bool = True
    low: float = -_LARGEST
    high: float = _LARGEST
    expected: str = "a number of ordinary size"  # for the message when it is out of range
    if_empty: str = "fill it in"  # the remedy for a cell that is required
    kept: bool = False  # a file that lacks it leaves the stored value, so it is then no checked column

    @property
    def column(self) -> str:
        return "/".join(self.columns)

    def overridden(self) -> "Field":
        """Returns the field as an export's own column gives it."""
        kind = "end" if self.kind == "span" else self.kind
        required = self.required and not self.kept
        return replace(self, columns=(OVERRIDE + self.target,), kind=kind, required=required)

    @property
    def is_override(self) -> bool:
        return self.columns == (OVERRIDE + self.target,)


def _count(target: str, columns: tuple[str, ...]) -> Field:
    return Field(target, columns, "whole", True, 0, MOST_CLAIMS, f"a count from 0 to {MOST_CLAIMS:,}")


def _period(columns: tuple[str, ...], dated: bool) -> Field:
    if dated:
        return Field("period", columns, "start")
    return Field("period", columns, "period", True, -(2**31), 2**31 - 2, "a year such as 2006")


def _quantity(target: str, column: str | None, noun: str, signed: bool) -> Field:
    """Makes a field that is 0 or more, unless it is `signed`: rows that are added up may be reversals."""
    if signed:
        return Field(target, as_tuple(column), "number")
    return Field(target, as_tuple(column), "number", low=0, expected=f"{noun} of 0 or more")


def _kept(target: str, column: str | None, kind: Kind) -> Field:
    return Field(target, as_tuple(column), kind, required=False, kept=True)


def period_fields(definition: Definition, *, signed: bool = False, gaps: bool = False) -> list[Field]:
    roles = definition.columns
    fields = [
        Field("policy_id", as_tuple(roles.policy_id), "id"),
        _period(as_tuple(roles.start or roles.period), definition.dated),
        _quantity("exposure", roles.exposure, "an exposure", signed),
        _count("claims", () if definition.type_columns else as_tuple(roles.claims)),
    ]
    tariff, premium = as_tuple(roles.prior_frequency), as_tuple(roles.base_premium)
    optional = [
        Field("end", (roles.end,), "end", False)
        if roles.end
        else Field("end", as_tuple(roles.start), "span"),
        Field("prior_frequency", tariff, "number", low=1e-300, high=1e6, expected="a frequency above 0"),
        Field("base_premium", premium, "number", required=False, low=0, expected="a premium of 0 or more"),
        Field("group", as_tuple(roles.group), "id", required=False),
    ]
    fields += [field for field in optional if field.columns]
    for name, kind in definition.factors.items():
        required = kind == "categorical" or not gaps
        fields.append(Field(factor_column(name), (name,), _OF_FACTOR[kind], required, if_empty=_KEEP_GAPS))
    fields += [_count(type_column(name), (name,)) for name in definition.type_columns]
    billed = _kept("billed_coefficient", roles.billed_coefficient, "number")
    return [
        *fields,
        *([_kept("term_end", roles.term_end, "end")] if definition.dated else []),
        _kept("cancelled", roles.cancelled, "flag"),
        _kept("external", roles.external, "flag"),
        replace(billed, low=1e-300, high=1e6, expected="a coefficient above 0"),
        _kept("billed_level", roles.billed_level, "id"),
        replace(_quantity("amount", roles.amount, "an amount", signed), kept=True),
    ]


def claim_fields(definition: Definition, *, signed: bool = False) -> list[Field]:
    # With no `claim_columns`, only an export can be read.
    roles = definition.claim_columns or ClaimColumns.model_construct(policy_id=OVERRIDE + "policy_id")
    share = "a share from 0 to 1, or like 50%"
    optional = [
        Field("claim_id", as_tuple(roles.claim_id), "id"),
        Field("date", as_tuple(roles.date), "date"),
        Field("type", as_tuple(roles.type), "level"),
        _quantity("cost", roles.cost, "a cost", signed),
        Field("fault_share", as_tuple(roles.fault_share), "number", low=0, high=1, expected=share),
        Field("severe", as_tuple(roles.severe), "flag"),
        _period(as_tuple(roles.period), definition.dated),
        _kept("reported", roles.reported, "date"),
        _kept("accident_id", roles.accident_id, "id"),
        _kept("waived", roles.waived, "flag"),
    ]
    policy_id = Field("policy_id", as_tuple(roles.policy_id), "id")
    return [policy_id, *(replace(field, required=False) for field in optional)]
