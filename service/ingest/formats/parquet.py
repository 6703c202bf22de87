"""This module reads Parquet, whose columns keep their types."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

from service.ingest.cells.flaws import Flaw
from service.ingest.formats.header import header_names
from service.ingest.formats.source import Source, check_width, refusing_damage
from service.ingest.formats.typed import check_size, imprecise, plain, within_limit
from service.ingest.options import Limits
from service.ingest.results import Reading
from service.ingest.scratch import batch_rows


def read_parquet(path: Path, limits: Limits) -> Source:
    with refusing_damage("Parquet"):
        scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        schema = scan.collect_schema()
        check_width(len(schema), limits)
        rows = scan.select(pl.len()).collect().item()
    check_size(rows, len(schema), limits)
    cells = [plain(pl.nth(i), dtype).alias(f"c{i}") for i, dtype in enumerate(schema.dtypes())]
    flaws: list[Flaw] = []

    def chunks() -> Iterator[pl.DataFrame]:
        step = batch_rows(len(schema))
        for start in range(0, rows, step):
            with refusing_damage("Parquet"):
                stored = scan.slice(start, step).collect()
                frame = stored.select(cells)
            flaws.extend(flaw for i, column in enumerate(stored) for flaw in imprecise(i, column, start))
            yield frame.with_columns(row=pl.int_range(start + 1, start + frame.height + 1))

    names = header_names(schema.names())
    return Source(names, within_limit(chunks(), limits), Reading(format="parquet"), flaws=flaws)
