"""A period and a claim, with the one declaration of each of their plain fields.

A field's role in a file, its place in requests and answers, its range and its stored column all come from
the `Declared` beside it. So a new field takes a line here, a migration, and the code that uses it.

    hit_and_run: Annotated[bool, Declared(FLAG, "Hit and run", "The other party fled.", kept=True)] = False

That is then a role in files, in the console and in the library, a field of requests and answers, and a column
of exports. A check that compares two fields goes in `checks.py`, which judges requests and tables alike. A
period's `kept` field must also join `HAS_OPTIONAL_FIELD` in `service/store/schema.py`, and that index.
"""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple

import polars as pl

When = int | dt.date
FactorValue = str | float | None  # None is a gap in a numeric factor or an age
LARGEST = 1e100


class Kind(NamedTuple):
    """A kind of value: how a cell of it is read, and the range of a number."""

    cell: Literal["id", "level", "date", "end", "flag", "number", "whole"]
    dtype: pl.DataType
    low: float = -LARGEST
    high: float = LARGEST
    expected: str = ""


ID, LEVEL, FLAG = Kind("id", pl.String()), Kind("level", pl.String()), Kind("flag", pl.Boolean())
DAY, LAST_DAY, VERSION = Kind("date", pl.Date()), Kind("end", pl.Date()), Kind("whole", pl.Int64())
MONEY = Kind("number", pl.Float64(), 0, LARGEST, "an amount of 0 or more")
SHARE = Kind("number", pl.Float64(), 0, 1, "a share from 0 to 1")
FREQUENCY = Kind("number", pl.Float64(), 1e-300, 1e6, "a frequency above 0")
COEFFICIENT = Kind("number", pl.Float64(), 1e-300, 1e6, "a coefficient above 0")


@dataclass(frozen=True)
class Declared:
    """What a field holds, and how writes treat it."""

    kind: Kind
    label: str  # on a page
    about: str | None = None  # in the API's schema
    kept: bool = False  # it needs no role, and a PUT that lacks it or an empty cell leaves the stored value
    required: bool = False  # where it has a role, no cell may be empty
    adds_up: bool = False  # rows that are added up give their total, and may be negative
    sent: bool = True  # false if only the service sets it, so that it is no role and in no request
    stored_as: str | None = None  # its column in the database, if that has another name


@dataclass(frozen=True, slots=True)
class Claim:
    """One claim that is listed on its own. Any of its fields may be unknown."""

    claim_id: Annotated[str | None, Declared(ID, "Claim id", "Unique in the portfolio.")] = None
    date: Annotated[dt.date | None, Declared(DAY, "Date", "When it occurred.", stored_as="day")] = None
    type: Annotated[str | None, Declared(LEVEL, "Type", "With several count columns, the name of one.")] = (
        None
    )
    cost: Annotated[float | None, Declared(MONEY, "Cost", adds_up=True)] = None
    fault_share: Annotated[float | None, Declared(SHARE, "Fault share", "From 0, not at fault, to 1.")] = None
    severe: Annotated[bool | None, Declared(FLAG, "Severe")] = None
    reported: Annotated[
        dt.date | None, Declared(DAY, "Reported on", "The day that the insurer learnt of it.", kept=True)
    ] = None
    accident_id: Annotated[
        str | None, Declared(ID, "Accident id", "Shared by a policy's claims from one event.", kept=True)
    ] = None
    waived: Annotated[
        bool, Declared(FLAG, "Waived", "Forgiven or paid back: it counts only in training.", kept=True)
    ] = False


@dataclass(slots=True)  # not frozen: that triples the cost of making one, on the path of every quote
class Period:
    """One row of `History.periods`, with the claims that fall in it."""

    period: When
    exposure: float
    claims: int
    factors: Mapping[str, FactorValue] = field(default_factory=dict)
    end: dt.date | None = None
    prior_frequency: Annotated[
        float | None, Declared(FREQUENCY, "Your own tariff", "Your own, in claims a year.", required=True)
    ] = None
    base_premium: Annotated[float | None, Declared(MONEY, "Base premium")] = None
    group: Annotated[str | None, Declared(ID, "Group", "The fleet or household.", stored_as="group_id")] = (
        None
    )
    claims_by_type: Mapping[str, int] | None = None
    claim_details: tuple[Claim, ...] = ()
    amount: Annotated[
        float | None,
        Declared(MONEY, "Total cost of claims", "Its total cost.", kept=True, required=True, adds_up=True),
    ] = None
    term_end: Annotated[
        dt.date | None, Declared(LAST_DAY, "End of the term", "The last day of its term.", kept=True)
    ] = None
    cancelled: Annotated[bool, Declared(FLAG, "Cancelled", "The policy ends with it.", kept=True)] = False
    external: Annotated[
        bool,
        Declared(FLAG, "With another insurer", "Another insurer's: it counts only in quotes.", kept=True),
    ] = False
    billed_coefficient: Annotated[
        float | None, Declared(COEFFICIENT, "Billed coefficient", "What was billed for its term.", kept=True)
    ] = None
    billed_level: Annotated[
        str | None, Declared(ID, "Billed level", "The level of a scale billed for its term.", kept=True)
    ] = None
    scale_version: Annotated[
        int | None, Declared(VERSION, "The model whose scale has `billed_level`", kept=True, sent=False)
    ] = None
    accepted: Annotated[
        str | None,
        Declared(ID, "If its bill is an accepted quote, that quote's ledger", kept=True, sent=False),
    ] = None
    changed: tuple[str, ...] | None = None  # the fields that a change set from its first day

    @property
    def informs(self) -> bool:
        """Whether it says anything of the policy's risk. A claim does, even before any exposure is earned."""
        return bool(self.exposure > 0 or self.claims or self.amount)


def _declared(owner: type) -> dict[str, Declared]:
    hints = owner.__annotations__.items()
    return {name: hint.__metadata__[0] for name, hint in hints if hasattr(hint, "__metadata__")}


CLAIM_FIELDS, PERIOD_FIELDS = _declared(Claim), _declared(Period)
# The fields of a period that together are its term's bill, and those of them that a user sends.
SENT_BILL = ("billed_coefficient", "billed_level")
BILL_FIELDS = (*SENT_BILL, "scale_version", "accepted")


def roles(fields: Mapping[str, Declared]) -> dict[str, Declared]:
    """Those of the fields that a user can send."""
    return {name: each for name, each in fields.items() if each.sent}


def dtypes(fields: Mapping[str, Declared], *, kept: bool) -> dict[str, pl.DataType]:
    """The columns of the fields that are `kept`, or of the others."""
    return {name: each.kind.dtype for name, each in fields.items() if each.kept == kept}
