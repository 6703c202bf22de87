"""This module recognises a file with one row a policy, and stacks its columns as `layout=wide` would."""

from collections.abc import Sequence

import polars as pl

from service.ingest.formats.wide import families
from service.ingest.preview import headers as h
from service.ingest.preview.column import Column

_MOST_ROWS = 1_000_000


def _stems(columns: Sequence[Column]) -> dict[str, dict[int, Column]]:
    """Returns each stem's columns by period, if they show a count or an amount for several periods."""
    found = {
        stem: {period: columns[place] for period, place in places.items()}
        for stem, places in families([column.name for column in columns]).items()
        if len(places) > 1 and min(places.values()) >= 0
    }
    for stem, own in found.items():
        sample = Column(stem, "empty", pl.Series(), pl.Series())
        is_outcome = sample.says(h.CLAIM, h.COST, r"^(n|nb|y)$") and not sample.says(h.PAST, h.ASSET)
        # Small numbers may be kinds of claim, unless another stem has the same ones.
        are_periods = min(own) >= 1900 or sum(other.keys() == own.keys() for other in found.values()) > 1
        if is_outcome and are_periods and all(c.is_numeric or c.kind == "empty" for c in own.values()):
            return {name: other for name, other in found.items() if other.keys() >= own.keys()}
    return {}


def _stack(name: str, parts: Sequence[Column], rows: int) -> Column:
    kinds = {part.kind for part in parts} - {"empty"}
    texts = pl.concat(part.texts.head(rows) for part in parts)
    if not kinds or not kinds <= {"whole", "number"}:
        return Column(name, "text" if kinds else "empty", texts, texts)
    values = pl.concat(part.values.head(rows).cast(pl.Float64) for part in parts)
    return Column(name, "number" if "number" in kinds else "whole", texts, values)


def stacked(columns: Sequence[Column]) -> tuple[list[Column], dict[str, list[str]]] | None:
    """Returns a wide file's columns with one row a period, the period first, and each stem's headers."""
    if not (stems := _stems(columns)):
        return None
    periods = sorted(set.intersection(*(set(own) for own in stems.values())))
    rows = min(len(columns[0].values), _MOST_ROWS // len(periods))
    members = {stem: [column.name for column in own.values()] for stem, own in stems.items()}
    taken = {name for names in members.values() for name in names}
    long = [_stack(stem, [own[period] for period in periods], rows) for stem, own in stems.items()]
    signs = [c for c in long if c.is_numeric and c.says(h.CLAIM, h.COST, h.EXPOSURE, r"^(n|nb|y)$")]
    has_exposure = any(column.says(h.EXPOSURE) for column in signs)
    shown = [c.values.fill_null(0) != 0 if has_exposure else c.values.is_not_null() for c in signs]
    kept = pl.select(pl.any_horizontal(shown)).to_series().arg_true()
    names = {name.casefold() for name in (*members, *(column.name for column in columns))}
    name = next(x for x in ("period", "year", "period of the column") if x not in names)
    numbers = pl.Series(periods, dtype=pl.Float64).gather(kept // rows)
    found = [Column(name, "whole", numbers.cast(pl.Int64).cast(pl.String), numbers)]
    plain = [c for c in columns if c.name not in taken and c.name.casefold() not in map(str.casefold, stems)]
    for own, places in ((plain, kept % rows), (long, kept)):
        found += [Column(c.name, c.kind, c.texts.gather(places), c.values.gather(places)) for c in own]
    return (found, members) if len(kept) else None
