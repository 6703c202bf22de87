"""This module recognises the totals and notes that end a table."""

import math
import re
from collections.abc import Sequence

import polars as pl

from core.errors import Notice
from service.ingest.cells.numbers import parse_numbers
from service.ingest.scratch import Piece, Scratch

_MOST_ROWS = 5
_LABEL = re.compile(
    r"(?:(?:grand|sub|sous|gran)[ -]?)?"
    r"(?:totals?|totaux|totale|totales|totaal|totalt|sum|somme|summe|summa|suma|gesamt\w*|insgesamt|ensemble)"
    r"(?: [^\d]*| \(.*\)| [\d/ -]{4,})?[ :.]*",
    re.IGNORECASE,
)
# Three words or more, like "Exported on 3 May", or a count like "(120 rows)".
_NOTE = re.compile(r"\S+ +\S+ +\S.*|\(\d+ \w+\)|\w+ ?: .*", re.DOTALL)


def drop_footer(pieces: list[Piece], width: int, scratch: Scratch) -> list[Notice]:
    """Takes the closing rows of totals and notes out of `pieces`, and returns a warning for each."""
    warnings: list[Notice] = []
    while pieces and len(warnings) < _MOST_ROWS and (warning := _footer(pieces, width)):
        warnings.insert(0, warning)
        rest = pieces.pop().take().head(-1)
        if rest.height:
            pieces.append(Piece(rest, scratch))
    return warnings


def doubtful_total(frame: pl.DataFrame, columns: Sequence[str]) -> Notice | None:
    """Warns of a row that is labelled as a total but was kept: it may be a subtotal, or a policy's name."""
    for name in columns:
        if len(found := frame[name].str.contains(f"(?i)^{_LABEL.pattern}$").arg_true()):
            row, label = frame.select("row", name).row(found[0])
            remedy = "If it holds totals, remove all such rows."
            message = f"Row {row} is labelled {label!r}, and was read as data. {remedy}"
            return Notice(code="labelled_as_total", message=message)
    return None


def _footer(pieces: list[Piece], width: int) -> Notice | None:
    if sum(piece.height for piece in pieces) < 2:
        return None
    last = pieces[-1].load().row(-1, named=True)
    cells = _filled(last, width)
    if not cells:
        return None
    usual = _filled(pieces[0].load().row(0, named=True), width)
    has_gaps = bool(usual.keys() - cells.keys())
    first = next(iter(cells.values()))
    others = {i: cell for i, cell in cells.items() if not _LABEL.fullmatch(cell)}
    figures = [i for i, cell in others.items() if cell.strip("0.,") and not re.search("[a-zA-Z]{4}", cell)]
    if len(others) < len(cells):
        # A policyholder or a cover may be called Total, so the word alone is not enough.
        is_bare = has_gaps and _LABEL.fullmatch(first) and not re.search("[a-zA-Z]", "".join(others.values()))
        is_total = bool(is_bare) or 2 * sum(_last_is_sum(pieces, i) for i in figures) >= max(len(figures), 1)
    elif has_gaps and len(cells) == 1 and len(usual) > 2 and _NOTE.fullmatch(first):
        message = f"Row {last['row']} is a note, {first[:60]!r}, and was passed over."
        return Notice(code="note_row", message=message)
    else:
        no_accident = has_gaps or (len(figures) > 1 and sum(piece.height for piece in pieces) > 10)
        sums = (_last_is_sum(pieces, i) for i, cell in cells.items() if cell.strip("0.,"))
        is_total = no_accident and bool(figures) and all(sums)
    if not is_total:
        return None
    message = f"Row {last['row']} holds totals, not a policy, and was passed over."
    return Notice(code="totals_row", message=message)


def _filled(row: dict[str, object], width: int) -> dict[int, str]:
    texts = {i: "" if row[f"c{i}"] is None else str(row[f"c{i}"]).strip() for i in range(width)}
    return {i: text for i, text in texts.items() if text}


def _last_is_sum(pieces: list[Piece], position: int) -> bool:
    """Tells whether the column's last cell is the sum of the others, under either decimal mark."""
    name = f"c{position}"
    text = pieces[-1].load([name])[name].tail(1).cast(pl.String)
    for mark in ".,":
        total = parse_numbers(text, mark)[0]
        if not total:
            continue
        columns = (parse_numbers(piece.load([name])[name].cast(pl.String), mark) for piece in pieces)
        sums, counts = zip(*((float(column.sum()), column.count()) for column in columns), strict=True)
        # Spreadsheets show rounded cells and add up the unrounded ones.
        if sum(counts) > 2 and math.isclose(sum(sums) - total, total, rel_tol=2e-3):
            return True
    return False
