"""This module chooses among a file's several tables: a workbook's sheets, or R's data frames."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from core.errors import InputError, Notice
from service.ingest.formats.header import count_found
from service.ingest.formats.source import empty_file

Content = TypeVar("Content")


@dataclass(frozen=True)
class Sheet(Generic[Content]):
    name: str
    header: Sequence[str | None]
    rows: int
    content: Content


def choose_sheet(
    names: Sequence[str], load: Callable[[str], Sheet[Content]], wanted: Sequence[str], given: str | None
) -> tuple[Sheet[Content], list[Notice]]:
    """Returns the sheet that is `given`; else the one with most wanted columns, or else the largest."""
    candidates = names if given is None else [_named(names, given)]
    best: Sheet[Content] | None = None
    best_merit = (-1, 0)
    complete = []
    for name in candidates:
        try:
            sheet = load(name)
        except InputError:
            if len(candidates) == 1:
                raise
            continue
        merit = (count_found(sheet.header, wanted), sheet.rows * len(sheet.header))
        if wanted and merit[0] == len(wanted) and merit[1]:
            complete.append(name)
        if merit > best_merit:
            best, best_merit = sheet, merit
    if len(complete) > 1:
        fault = f"The sheets {', '.join(map(repr, complete))} all have the columns."
        raise InputError("ambiguous_sheet", f"{fault} Set `sheet` to the one to read.")
    if best is None:
        raise empty_file()
    message = f"The file has {len(names)} sheets; {best.name!r} was read. For another, set `sheet`."
    return best, [Notice(code="sheet_chosen", message=message)] if not wanted and len(candidates) > 1 else []


def _named(names: Sequence[str], given: str) -> str:
    if given in names:
        return given
    for name in names:
        if name.strip().casefold() == given.strip().casefold():
            return name
    if given.isdecimal() and 1 <= int(given) <= len(names):
        return names[int(given) - 1]
    raise InputError(
        "unknown_sheet", f"There is no sheet {given!r}. Set `sheet` to one of {', '.join(map(repr, names))}."
    )
