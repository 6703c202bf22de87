"""The values that requests carry, under the same rules as cells of a file."""

import datetime as dt
import re
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from typing import Annotated, Any, Generic, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    StrictBool,
    WithJsonSchema,
)

from core.errors import InputError
from core.frozen import Frozen
from core.history import fields
from core.history.ages import origin_of
from core.history.definition import Definition, OnMissing
from core.history.periods import FactorValue, When
from core.limits import MOST_PAGE_BYTES
from core.text import EMPTY_LEVEL, as_text

T = TypeVar("T")
LARGEST = 2**31 - 1
MOST_YEARS = 100
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")


def parse_text(value: Any) -> str:
    if not isinstance(value, str | int | float) or value != value:
        raise ValueError("give text or a number")
    text = as_text(value)
    if len(text) > 200 or _UNSTORABLE.search(text):
        raise ValueError("give at most 200 characters of valid Unicode, none of them NUL")
    return text


def parse_id(value: Any) -> str:
    if isinstance(value, bool) or not (text := parse_text(value)):
        raise ValueError("give text or a number that is not empty")
    return text


def parse_day(value: Any) -> dt.date:
    if isinstance(value, str) and _ISO_DATE.fullmatch(value):
        value = dt.date.fromisoformat(value)
    if not isinstance(value, dt.date) or not 1800 <= value.year <= 9000:
        raise ValueError("give a date such as 2012-01-31, in the years 1800 to 9000")
    return value


def parse_last_day(value: Any) -> dt.date | None:
    """Reads the end of a period or a term, which may be empty, or as late as 9999-12-31, if it is open."""
    if isinstance(value, str) and _ISO_DATE.fullmatch(value) and value > "9000":
        return dt.date.fromisoformat(value)
    return None if value in (None, "") else parse_day(value)


def parse_when(value: Any) -> When:
    if isinstance(value, dt.date) or (isinstance(value, str) and _ISO_DATE.fullmatch(value)):
        return parse_day(value)
    text = as_text(value) if isinstance(value, str | int | float) else ""
    if not re.fullmatch(r"-?[0-9]{1,9}", text):
        raise ValueError(
            "give a whole number such as 2006 or, in a dated portfolio, a date such as 2012-01-31"
        )
    return int(text)


def parse_instant(value: Any) -> dt.datetime:
    """A date alone means the end of that day in UTC."""
    if _ISO_DATE.fullmatch(text := str(value)):
        return dt.datetime.combine(parse_day(text), dt.time.max, dt.UTC)
    instant = dt.datetime.fromisoformat(text)
    if instant.tzinfo is None:
        raise ValueError("give the time's zone, as in 2025-01-06T09:30:00Z")
    parse_day(instant)
    return instant


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


_DATE_SCHEMA = {"type": "string", "format": "date"}
Id = Annotated[
    str,
    PlainValidator(parse_id),
    WithJsonSchema({"type": ["string", "number"], "minLength": 1, "maxLength": 200}),
]
Slug = Annotated[str, Field(pattern=r"^[^\x00-\x1f/]+$", min_length=1, max_length=100)]
Day = Annotated[dt.date, BeforeValidator(parse_day)]
LastDay = Annotated[dt.date | None, BeforeValidator(parse_last_day)]
AsOf = Annotated[Day | None, Field(description="In a dated portfolio, the last day observed.")]
# After a plain validator alone, pydantic writes a date as JSON twice, and logs a warning with its value.
_AS_IT_IS = PlainSerializer(lambda value: value)
Moment = Annotated[
    When,
    PlainValidator(parse_when),
    _AS_IT_IS,
    WithJsonSchema({"anyOf": [{"type": "integer"}, _DATE_SCHEMA]}),
]
Instant = Annotated[
    dt.datetime,
    PlainValidator(parse_instant),
    _AS_IT_IS,
    WithJsonSchema({"anyOf": [{"type": "string", "format": "date-time"}, _DATE_SCHEMA]}),
]
Version = Annotated[int, Field(ge=1, le=LARGEST), BeforeValidator(_not_a_flag)]
Count = Annotated[int, Field(ge=0, le=1_000_000), BeforeValidator(_not_a_flag)]
Exposure = Annotated[float, Field(ge=0, le=1e18), BeforeValidator(_not_a_flag)]
Coefficient = Annotated[float, Field(gt=0, le=1000), BeforeValidator(_not_a_flag)]
Frequency = Annotated[float, Field(gt=0, le=1e6, description="Claims a year."), BeforeValidator(_not_a_flag)]
Money = Annotated[float, Field(ge=0, le=1e12), BeforeValidator(_not_a_flag)]


_SENT: dict[fields.Kind, Any] = {
    fields.ID: Id | None,
    fields.LEVEL: Id | None,
    fields.FLAG: StrictBool | None,
    fields.DAY: Day | None,
    fields.LAST_DAY: LastDay,
    fields.MONEY: Money | None,
    fields.SHARE: Annotated[float, Field(ge=fields.SHARE.low, le=fields.SHARE.high, strict=True)] | None,
    fields.FREQUENCY: Frequency | None,
    fields.COEFFICIENT: Coefficient | None,
}


def sent_fields(declared: Mapping[str, fields.Declared], but: str = "") -> dict[str, Any]:
    """The declared fields of a period or a claim, as the fields of a request."""
    sent = fields.roles(declared).items()
    return {
        name: (_SENT[each.kind], Field(None, description=each.about)) for name, each in sent if name != but
    }


def given_values(request: Frozen, declared: Mapping[str, fields.Declared]) -> dict[str, Any]:
    """The declared fields to which a request gives a value."""
    return {name: value for name in declared if (value := getattr(request, name, None)) is not None}


def _cell(value: Any) -> Any:
    if value is not None:
        parse_text(value)
    return value


Cell = Annotated[
    Any, AfterValidator(_cell), WithJsonSchema({"type": ["string", "number", "boolean", "null"]})
]
Factors = dict[str, Cell]
# Left out of dumps, since it is no part of what is stored.
KeepGaps = Annotated[
    OnMissing, Field(exclude=True, description="`keep` stores a numeric factor or an age that is null.")
]


def factor_values(definition: Definition, given: Mapping[str, Any], *, whole: bool) -> dict[str, FactorValue]:
    """Levels and the origins of ages as text, numbers as floats, gaps as None. `whole` needs them all."""
    known = ", ".join(definition.factors) or "none"
    for name in given.keys() - definition.factors.keys():
        raise InputError("unknown_factor", f"{name!r} is not a factor of this portfolio. It has: {known}.")
    values: dict[str, FactorValue] = {}
    for name, kind in definition.factors.items():
        if name not in given:
            if whole:
                raise InputError("missing_factor", f"The factor {name!r} is missing. Give all of: {known}.")
        elif kind == "categorical":
            values[name] = EMPTY_LEVEL if given[name] is None else as_text(given[name])
        elif given[name] is None:
            values[name] = None
        else:
            values[name] = (origin_of if kind == "age" else _number)(name, given[name])
    return values


def _number(name: str, value: Any) -> float:
    try:
        if abs(number := float(value)) < 1e100 and "_" not in str(value) and not isinstance(value, bool):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(
        "not_a_number", f"The factor {name!r} is numeric, but is {value!r}. Give a finite number."
    )


class Page(Frozen, Generic[T]):
    """One page of a list."""

    items: list[T]
    next_cursor: str | None


def cursor_number(cursor: str | None) -> int | None:
    """Reads the cursor of a list whose rows are numbered."""
    if cursor is not None and not re.fullmatch(r"[0-9]{1,18}", cursor):
        raise InputError("invalid_cursor", f"{cursor!r} is no cursor of this list. Send a `next_cursor`.")
    return None if cursor is None else int(cursor)


class Paging(Frozen):
    """Which page of a list is wanted."""

    limit: int = Field(100, ge=1, le=1000)
    cursor: str | None = Field(
        None, pattern=r"^[^\x00]*$", max_length=200, description="The `next_cursor` of the page before."
    )

    @property
    def number(self) -> int | None:
        """The cursor of a list whose rows are numbered."""
        return cursor_number(self.cursor)

    def of(
        self, rows: Sequence[T], cursor: Callable[[T], Any], show: Callable[[T], Any] = lambda row: row
    ) -> Page[Any]:
        """Makes a page from up to `limit + 1` rows; the one too many shows that there is more."""
        more = str(cursor(rows[self.limit - 1])) if len(rows) > self.limit else None
        return Page(items=[show(row) for row in rows[: self.limit]], next_cursor=more)

    def of_large(self, rows: Generator[T], cursor: Callable[[T], Any], size: Callable[[T], int]) -> Page[Any]:
        """Does `of` for rows that may be large. The page ends early, with a cursor, once it is full."""
        found, room = list[T](), MOST_PAGE_BYTES
        with closing(rows):
            for row in rows:
                if room <= 0 or len(found) == self.limit:
                    return Page(items=found, next_cursor=str(cursor(found[-1])))
                found.append(row)
                room -= size(row)
        return Page(items=found, next_cursor=None)
