"""This module says what each role takes from a file: its columns, its kind of value and its range."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

from core.frozen import Frozen
from core.history.definition import ClaimColumns, Definition, FactorKind, as_tuple
from core.history.fields import CLAIM_FIELDS, LARGEST, PERIOD_FIELDS, SHARE, Declared, roles
from core.history.periods import factor_column, type_column

# A `period` may be a label, a `start` or an `end` a month or a quarter, and an `end` far off. A `span` is the
# last day of the month or the quarter that a `start` names. An `origin` is the date or the year that an age
# counts from.
Kind = Literal["id", "level", "number", "whole", "period", "date", "start", "end", "span", "origin", "flag"]
DATE_KINDS = ("date", "start", "end", "span", "origin")
_OF_FACTOR: dict[FactorKind, Kind] = {"categorical": "level", "numeric": "number", "age": "origin"}

MOST_CLAIMS = 1_000_000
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
    low: float = -LARGEST
    high: float = LARGEST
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


def _declared(fields: Mapping[str, Declared], columns: Frozen, signed: bool) -> dict[str, Field]:
    """Makes a field of each declaration. If it is `signed`, rows that are added up may be reversals."""
    found = {}
    for name, each in roles(fields).items():
        kind, hint = each.kind, ", or like 50%" * (each.kind == SHARE)
        field = Field(name, as_tuple(getattr(columns, name)), kind.cell, each.required, kept=each.kept)
        if kind.expected and not (signed and each.adds_up):
            field = replace(field, low=kind.low, high=kind.high, expected=kind.expected + hint)
        found[name] = field
    return found


def period_fields(definition: Definition, *, signed: bool = False, gaps: bool = False) -> list[Field]:
    columns, declared = definition.columns, _declared(PERIOD_FIELDS, definition.columns, signed)
    exposure = Field("exposure", as_tuple(columns.exposure), "number")
    fields = [
        Field("policy_id", as_tuple(columns.policy_id), "id"),
        _period(as_tuple(columns.start or columns.period), definition.dated),
        exposure if signed else replace(exposure, low=0, expected="an exposure of 0 or more"),
        _count("claims", () if definition.type_columns else as_tuple(columns.claims)),
    ]
    if columns.start:
        fields.append(
            Field("end", (columns.end or columns.start,), "end" if columns.end else "span", not columns.end)
        )
    else:
        del declared["term_end"]
    fields += [field for field in declared.values() if field.columns and not field.kept]
    for name, kind in definition.factors.items():
        required = kind == "categorical" or not gaps
        fields.append(Field(factor_column(name), (name,), _OF_FACTOR[kind], required, if_empty=_KEEP_GAPS))
    fields += [_count(type_column(name), (name,)) for name in definition.type_columns]
    return fields + [field for field in declared.values() if field.kept]


def claim_fields(definition: Definition, *, signed: bool = False) -> list[Field]:
    # With no `claim_columns`, only an export can be read.
    columns = definition.claim_columns or ClaimColumns.model_construct(policy_id=OVERRIDE + "policy_id")
    declared = _declared(CLAIM_FIELDS, columns, signed).values()
    return [
        Field("policy_id", as_tuple(columns.policy_id), "id"),
        *(field for field in declared if not field.kept),
        replace(_period(as_tuple(columns.period), definition.dated), required=False),
        *(field for field in declared if field.kept),
    ]
