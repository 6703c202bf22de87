"""This module finds the header among a file's first rows, and a definition's columns in the header."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence

from core.errors import InputError
from core.text import as_text, level_key
from service.ingest.formats.source import empty_file

Rows = Sequence[Sequence[str | None]]
HEAD_ROWS = 100

_NO_NAME = re.compile(r"[\W\d_]*|[\d.]+e[-+]?\d+|\d{4}-\d\d-\d\dT.*", re.IGNORECASE)


def _folded(name: str) -> str:
    return level_key(unicodedata.normalize("NFKC", name))


def _loose(name: str) -> str:
    return re.sub(r"[ _]", "", _folded(name))


# From the strictest, so that `y` and `Y` can be two columns.
_LIKENESS: tuple[Callable[[str], str], ...] = (as_text, _folded, _loose)


def header_names(row: Sequence[str | None]) -> list[str]:
    return [as_text(cell or "") for cell in row]


def count_found(row: Sequence[str | None], wanted: Sequence[str]) -> int:
    present = {_loose(name) for name in header_names(row)}
    return sum(_loose(name) in present for name in wanted)


def count_words(row: Sequence[str | None]) -> int:
    """Counts the distinct cells of a row that could be names, as numbers and dates could not."""
    return len({cell for cell in row if cell and not _NO_NAME.fullmatch(cell)})


def find_header(rows: Rows, wanted: Sequence[str], given: int | None) -> int:
    """Returns the index of the first row with the most wanted names; failing that, with the most words."""
    if not any(cell and cell.strip() for row in rows for cell in row):
        raise empty_file()
    if given is not None:
        if given > len(rows):
            raise InputError("no_header", f"`header_row` is {given}, but the file has only {len(rows)} rows.")
        return given - 1
    found = []
    for row in rows:
        found.append(count_found(row, wanted) if wanted else 0)
        if len(wanted) > 1 and found[-1] == len(wanted):
            break
    best = max(found)
    return max((i for i, count in enumerate(found) if count == best), key=lambda i: count_words(rows[i]))


def locate(names: Sequence[str], wanted: Sequence[str], optional: Sequence[str] = ()) -> dict[str, int]:
    """Returns the position of each wanted column, and of those optional ones that are there."""
    indexes: list[dict[str, list[int]]] = [{} for _ in _LIKENESS]
    for likeness, index in zip(_LIKENESS, indexes, strict=True):
        for position, name in enumerate(names):
            index.setdefault(likeness(name), []).append(position)
    exact = {as_text(name) for name in wanted}
    positions = {}
    for name in (*wanted, *optional):
        for likeness, index in zip(_LIKENESS, indexes, strict=True):
            # A header that is exactly another wanted name is that column, not a variant of this one.
            matches = [
                p for p in index.get(likeness(name), ()) if likeness is as_text or names[p] not in exact
            ]
            if len(matches) > 1:
                raise InputError(
                    "duplicate_column",
                    f"Columns {matches[0] + 1} and {matches[1] + 1} are both called {name!r}. Rename one.",
                )
            if matches:
                positions[name] = matches[0]
                break
    if missing := [name for name in wanted if name not in positions]:
        raise _missing(missing, names, set(positions.values()))
    return positions


def _missing(missing: Sequence[str], names: Sequence[str], taken: set[int]) -> InputError:
    spare = {_loose(name[:200]): name[:200] for i, name in enumerate(names) if name and i not in taken}
    parts = []
    for name in missing[:10]:
        closest = difflib.get_close_matches(_loose(name), spare, n=1, cutoff=0)
        parts.append(f"{name!r} (the closest header is {spare[closest[0]]!r})" if closest else repr(name))
    more = f" and {len(missing) - 10} more" if len(missing) > 10 else ""
    headers = ", ".join(repr(name[:40]) for name in names[:20] if name)
    return InputError(
        "missing_column",
        f"The file has no column {', '.join(parts)}{more}. Its headers are {headers}. Rename the column in "
        "the file or in the portfolio's definition; if these are not the headers, set `header_row` or "
        "`delimiter`.",
        {"missing_columns": list(missing)},
    )
