"""This module reads a table with one row a policy, and columns like `Claims2023`, as one row a period."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from core.errors import InputError
from core.history.labels import number_of
from service.ingest.cells.flaws import Flaw, no_result
from service.ingest.cells.numbers import is_missing
from service.ingest.formats.header import locate
from service.ingest.formats.table import Table

_GAP = r"[-_.:( ]*"
_PERIOD = r"(?:(?<![a-z])(?:FY|Y|Year) ?)?[0-9]{4}[-/][0-9]{2,4}|(?:(?<![a-zA-Z])(?:FY|Y|Year) ?)?[0-9]{1,4}"
_HEADERS = [
    re.compile(rf"(?P<stem>.*?[^-_.:( 0-9]){_GAP}(?P<period>{_PERIOD})\)?"),
    re.compile(rf"(?P<period>[0-9]{{4}}){_GAP}(?P<stem>[^0-9].*)"),
]
_ZERO = r"^\s*0*[.,]?0*\s*$"
# The name under which the periods are asked for, since no column of the file holds them.
PERIOD = "\x00period"


def families(names: Sequence[str]) -> dict[str, dict[int, int]]:
    """Finds the headers that are a stem and a period. Returns each stem's positions by period.

    Where two headers have the same stem and period, the position is -1.
    """
    found: dict[str, dict[int, int]] = {}
    spelling: dict[str, str] = {}
    for position, name in enumerate(names):
        match = next((match for pattern in _HEADERS if (match := pattern.fullmatch(name))), None)
        if match and (period := number_of(match["period"])) is not None:
            stem = spelling.setdefault(match["stem"].casefold(), match["stem"])
            if found.setdefault(stem, {}).setdefault(period, position) != position:
                found[stem][period] = -1
    return found


@dataclass
class WideTable(Table):
    """A wide table gives each of its rows once for each period. A stem's position is past the file's own."""

    stems: dict[int, dict[int, int]]  # for each stem's position, its columns by period
    periods: list[int]
    signs: list[int]  # the stems of the counts and the exposure, which show that a period was insured
    has_exposure: bool

    @property
    def rows(self) -> int:
        return super().rows * len(self.periods)

    def header(self, name: str, chunk: pl.DataFrame) -> str:
        if (by_period := self.stems.get(self.positions[name])) is None:
            return name
        period = chunk[f"c{self.positions[PERIOD]}"][0]
        return self.names[by_period[period]] if period in by_period else f"{name}{period}"

    def flaws_of(self, name: str, chunk: pl.DataFrame) -> list[Flaw]:
        if (by_period := self.stems.get(self.positions[name])) is None:
            return super().flaws_of(name, chunk)
        period = chunk[f"c{self.positions[PERIOD]}"][0]
        return [flaw for flaw in self.flaws if flaw.position == by_period.get(period)]

    def chunks(self, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        plain = [place for place in positions if place < len(self.names)]
        for period in self.periods:
            sources = {place: by_period.get(period) for place, by_period in self.stems.items()}
            for chunk in super().chunks([*plain, *(x for x in sources.values() if x is not None)]):
                columns = {f"c{self.positions[PERIOD]}": pl.lit(period, pl.Int64)}
                for place, source in sources.items():
                    columns[f"c{place}"] = pl.lit(None, pl.String) if source is None else pl.col(f"c{source}")
                    if f"n{source}" in chunk.columns:
                        columns[f"n{place}"] = pl.col(f"n{source}")
                chunk = chunk.with_columns(**columns)
                blank = [self._is_blank(chunk[f"c{place}"]) for place in self.signs]
                chunk = chunk.filter(~pl.all_horizontal(blank) | pl.col("cells").is_not_null())
                if chunk.height:
                    yield chunk

    def _is_blank(self, cells: pl.Series) -> pl.Series:
        """Marks the cells that show no cover. With no exposure to go by, a count of 0 shows cover."""
        if cells.dtype != pl.String:
            return cells.fill_null(0) == 0 if self.has_exposure else cells.is_null()
        return is_missing(cells) | (cells.str.contains(_ZERO).fill_null(True) & self.has_exposure)


def widen(table: Table, wanted: Sequence[str], counts: Sequence[str], exposure: str | None) -> WideTable:
    """Finds each wanted name as a column or as a stem. `counts` name the claims or their amount."""
    every = families(table.names)
    named = {name: list(every)[place] for name, place in locate(list(every), (), wanted).items()}
    plain = locate(table.names, (), wanted)
    # Beside `Claims2022` and `Claims2023`, a column `Claims` is their total.
    named = {name: stem for name, stem in named.items() if name not in plain or name in (*counts, exposure)}
    if (lacking := [name for name in counts if name not in named]) or not named:
        name = [*lacking, exposure or "Claims"][0]
        raise InputError(
            "missing_column",
            f"With `layout=wide`, the file needs a column for each period, such as '{name}2023'. "
            f"The stems that it has are: {', '.join(map(repr, every)) or 'none'}.",
        )
    positions = table.positions | locate(table.names, [name for name in wanted if name not in named])
    stems = {}
    for place, (name, stem) in enumerate(named.items(), len(table.names)):
        positions[name], stems[place] = place, every[stem]
        for period in (period for period, source in every[stem].items() if source < 0):
            raise InputError("duplicate_column", f"Two columns hold {stem!r} of period {period}. Remove one.")
    positions[PERIOD] = len(table.names) + len(stems)
    signs = [positions[name] for name in (*counts, exposure) if name in named] or list(stems)
    periods = sorted({period for place in signs for period in stems[place]})
    parts = table.names, positions, table.pieces, table.reading, table.warnings, table.flaws
    # A period whose formulas have no result would look as if it had no cover, and be passed over.
    for flaw in table.flaws:
        if flaw.kind == "no_result" and any(flaw.position in own.values() for own in stems.values()):
            raise no_result(table.names[flaw.position], flaw.rows[0])
    return WideTable(*parts, stems, periods, signs, exposure in named)
