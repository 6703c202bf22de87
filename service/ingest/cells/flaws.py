"""This module judges cells that a file shows to be unsafe, such as merged ones.

A format only notes a flaw. The harm depends on the column's role: a fleet's name merged over two rows belongs
to both, but a count merged over them may be their total. A column with no role does no harm.
"""

from dataclasses import dataclass
from typing import Literal

import polars as pl

from core.errors import InputError, Notice
from service.ingest.fields import DATE_KINDS, Field

# What the file of rejected rows adds to a cell with such an error, so that it is an error again until mended.
REJECTED_MARKS = {"merged_cell": " (merged)", "rounded_date": " (rounded)", "rounded_id": " (rounded)"}
_SUMS = ("exposure", "amount", "cost", "base_premium")
_RECALCULATE = "Open the workbook in Excel and save it; in LibreOffice, first recalculate with Ctrl+Shift+F9."


@dataclass(frozen=True, eq=False)
class Flaw:
    """A flaw is in some `rows` of one column.

    merged         the cells are one, which spans several rows
    no_result      a formula has no stored result, or only a placeholder
    zero_result    a formula's 0 may be a placeholder, though others in the column have real results
    imprecise      the number is too large for its type to hold every digit
    shared_label   different codes have one value label
    """

    kind: Literal["merged", "no_result", "zero_result", "imprecise", "shared_label"]
    position: int
    rows: pl.Series
    example: str = ""


@dataclass(frozen=True)
class BadCells:
    """This verdict makes each flawed cell a row error. The complaint follows the cell and its column."""

    code: str
    complaint: str


def no_result(column: str, row: int) -> InputError:
    return InputError(
        "formula_not_calculated",
        f"Column {column!r} has formulas with no stored result, the first on row {row}. {_RECALCULATE}",
    )


def judge(flaw: Flaw, field: Field, column: str) -> InputError | BadCells | Notice | None:
    """Says what a flaw means for a field: the file is refused, the rows are, a warning is due, or nothing."""
    is_level = field.kind == "level" or field.target == "billed_level"
    match flaw.kind:
        case "no_result":
            return no_result(column, flaw.rows[0])
        case "zero_result":
            message = (
                f"The workbook is marked for recalculation, and formulas in column {column!r} have the "
                f"result 0, the first on row {flaw.rows[0]}. They were read as 0. To be sure: {_RECALCULATE}"
            )
            return Notice(code="formula_may_be_stale", message=message)
        case "merged" if field.kind == "whole" or field.target in _SUMS:
            remedy = "unmerge it, and give each row its own value"
            return BadCells("merged_cell", f"is merged over several rows, and may be their total: {remedy}")
        case "imprecise" if is_level:
            message = (
                f"Column {column!r} holds numbers that are too large for {flaw.example}, the first on row "
                f"{flaw.rows[0]}, so two levels may have become one. Make the column again, as text."
            )
            return Notice(code="rounded_levels", message=message)
        case "imprecise" if field.kind in ("id", "period", *DATE_KINDS):
            return BadCells(
                "rounded_id" if field.kind == "id" else "rounded_date",
                f"is too large for {flaw.example}, and may have lost digits: make the column again from its "
                "source, as text or as 64-bit numbers",
            )
        case "shared_label" if is_level:
            message = f"In column {column!r}, {flaw.example}, and were read as one level."
            return Notice(code="levels_merged", message=message)
        case "shared_label" if field.kind == "id":
            return InputError(
                "ambiguous_id",
                f"In column {column!r}, {flaw.example}, and would be one id. Take the value labels off that "
                "column, or give each code a label of its own.",
            )
    return None
