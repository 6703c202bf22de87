"""Saves the simulated table book.csv as book.xlsb. Run it in this folder, with pyxlsbwriter installed."""

import polars as pl
from pyxlsbwriter import XlsbWriter

book = pl.read_csv("book.csv", try_parse_dates=True, schema_overrides={"id": pl.String})
with XlsbWriter("book.xlsb") as writer:
    writer.add_sheet("book")
    writer.write_sheet([book.columns, *map(list, book.rows())])
