"""This module reads the cells of an age: a date in any spelling, a month, or a year alone."""

import datetime as dt

import polars as pl

from core.history.ages import YEARS
from core.text import column_as_text
from service.ingest.cells.columns import parse_spans


def in_the_past(dates: pl.Series, cells: pl.Series) -> pl.Series:
    """Moves back by a century each date still to come whose year has two digits, as `14.03.55` has."""
    date, cell = pl.lit(dates), pl.lit(cells)
    is_short = ~cell.str.contains("[0-9]{4}(?:[^:]|$)")
    to_come = date.dt.year() > dt.date.today().year
    return pl.select(pl.when(to_come & is_short).then(date.dt.offset_by("-100y")).otherwise(date)).to_series()


def with_early_serials(dates: pl.Series, cells: pl.Series) -> pl.Series:
    """Reads Excel's day numbers from 1927 on, in a column whose later ones show that they are not SAS's."""
    days = cells.str.extract(r"^\s*([12][0-9]{4})(?:[.,][0-9]+)?\s*$").cast(pl.Int64)
    return dates.fill_null(pl.select(pl.date(1899, 12, 30) + pl.duration(days=pl.lit(days))).to_series())


def as_origins(dates: pl.Series, cells: pl.Series) -> pl.Series:
    """Writes cells as an age is stored, given their `dates`. A month counts from its first day."""
    if dates.null_count() == cells.null_count():
        return dates.cast(pl.String)
    years = column_as_text(cells).str.extract("^([0-9]{4})$")
    years = years.set(~years.cast(pl.Int64).is_between(YEARS[0], YEARS[-1]).fill_null(True), None)
    months = parse_spans(cells.set(dates.is_not_null(), None), last=False)
    return dates.fill_null(months).cast(pl.String).fill_null(years)
