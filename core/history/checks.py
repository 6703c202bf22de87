"""What the fields of one period, or of one claim, may not say together.

Each check is written with operators alone, so that it judges a request's values and a table's columns alike.
"""

import datetime as dt
from collections.abc import Callable, Iterator, Sequence
from string import Formatter
from typing import Any, NamedTuple

import polars as pl

from core.errors import InputError
from core.history import calendar
from core.history.definition import Definition, ExposureKind
from core.history.fields import When
from core.history.terms import LEAST_RATE, is_open, is_open_expr, span_exposure_expr
from core.numerics.masks import not_


class Check(NamedTuple):
    """One fault. `wrong` names the fields that it reads; `closed` is whether the period has a real end."""

    field: str  # the one to correct
    wrong: Callable[..., Any]
    message: str
    code: str  # of a refused request
    row_code: str  # of a file's row


DATES = (
    Check(
        "end",
        lambda period, end: end < period,
        "The period from {period} has the `end` {end}, so it covers no day. Correct its dates.",
        "invalid_end",
        "end_before_start",
    ),
    Check(
        "term_end",
        lambda period, term_end: term_end < period,
        "The period from {period} has the `term_end` {term_end}, so its term covers no day. Correct one.",
        "invalid_term_end",
        "end_before_start",
    ),
    Check(
        "term_end",
        lambda period, end, term_end, closed: closed & (period <= term_end) & (term_end < end),
        "The period ends on {end}, after its `term_end`, {term_end}. Give each term a period of its own.",
        "invalid_term_end",
        "invalid_term_end",
    ),
)
COUNTED = Check(
    "exposure",
    lambda exposure, claims: (exposure == 0) & (claims > 0),
    "Period {period} has {claims} claim(s) but no exposure. Give the time that was covered.",
    "claims_without_exposure",
    "claims_without_exposure",
)
COSTED = COUNTED._replace(
    wrong=lambda exposure, amount: (exposure == 0) & (amount > 0),
    message="Period {period} has an amount of {amount} but no exposure. Give the time that was covered.",
)
# An open period's volume that is this small would be read as no volume at all.
OPEN_VOLUME = Check(
    "exposure",
    lambda exposure, closed: not_(closed) & (exposure <= LEAST_RATE),
    f"{{exposure}} is too small a volume for an open period: give it an end, or a volume above {LEAST_RATE}.",
    "invalid_exposure",
    "out_of_range",
)
REPORTED = Check(
    "reported",
    lambda date, reported: reported < date,
    "The claim of {date} is reported before that, on {reported}. Correct one of the dates.",
    "reported_before_date",
    "out_of_range",
)


def check_when(value: When, definition: Definition, name: str = "period") -> None:
    """Refuses a date where the periods are numbered, and a number where they are dated."""
    if isinstance(value, dt.date) != definition.dated:
        kind = "a start date, such as 2024-01-01" if definition.dated else "a whole number, such as 2024"
        raise InputError("invalid_period", f"`{name}` is {value}, but a period of this portfolio is {kind}")


def whole_exposure(kind: ExposureKind) -> pl.Expr:
    """A stated `exposure` as it is stored. An open period has that of its whole length."""
    start, end, stated = pl.col("period"), pl.col("end"), pl.col("exposure")
    years = span_exposure_expr(start, end)
    return (
        pl.when(is_open_expr(start, end))
        .then(years * stated if kind == "volume" else years)
        .otherwise(stated)
    )


def _reads(check: Check) -> Sequence[str]:
    code = check.wrong.__code__
    return code.co_varnames[: code.co_argcount]


def check_one(checks: Sequence[Check], row: Any) -> None:
    """Refuses a period or a claim that has one of these faults. A field with no value has none."""
    for check in checks:
        values = [
            not is_open(row.period, row.end) if x == "closed" else getattr(row, x) for x in _reads(check)
        ]
        if None not in values and check.wrong(*values):
            raise InputError(
                check.code, check.message.format_map({x: getattr(row, x) for x in row.__slots__})
            )


def faults_in(checks: Sequence[Check], table: pl.DataFrame) -> Iterator[tuple[Check, pl.Series, pl.Expr]]:
    """Yields each check that some rows of a table fail, with those rows and the message for them."""
    columns = table.to_dict()
    if "end" in columns and any("closed" in _reads(check) for check in checks):
        start, end = (
            calendar.DATES.days(table["period"], calendar.LAST_DAY),
            calendar.DATES.days(table["end"]),
        )
        columns["closed"] = pl.Series(~calendar.DATES.is_open(start, end))
    for check in (each for each in checks if columns.keys() >= set(_reads(each))):
        if (wrong := check.wrong(*(columns[name] for name in _reads(check)))).any():
            parts = [(text, name) for text, name, _, _ in Formatter().parse(check.message)]
            template = "".join(text + "{}" * bool(name) for text, name in parts)
            yield check, wrong.fill_null(False), pl.format(template, *(name for _, name in parts if name))
