"""Reads rows as one value for each column, which costs a third of making Python objects of them."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import polars as pl

from service.store.database import Connection, driver_of, is_sqlite

# Each column of a statement must stay under both databases' 1 GB, at up to 800 bytes for an id or a level.
CELLS_AT_ONCE = 1_000_000


def _aggregate(name: str, kind: pl.DataType, *, is_json: bool, sqlite: bool) -> str:
    if is_json and sqlite:
        return f"CAST(group_concat({name}, char(10)) AS BLOB)"
    if is_json:
        return f"textsend(string_agg({name}, chr(10)))"
    if kind == pl.Float64:  # as bytes, since either database may round a number that it writes as text
        return f"doubles({name})" if sqlite else f"string_agg(float8send(COALESCE({name}, 'NaN')), '')"
    return f"json_group_array({name})" if sqlite else f"CAST(json_agg({name}) AS text)"


def _column(value: str | bytes, kind: pl.DataType, *, is_json: bool, sqlite: bool) -> pl.Series:
    if is_json:  # which has no raw control character, so each line is one cell
        lines = pl.read_csv(value, has_header=False, separator="\x1f", quote_char=None, infer_schema=False)
        return lines.to_series().rechunk()
    if isinstance(value, bytes):
        return pl.Series(np.frombuffer(value, ">f8").astype(np.float64), nan_to_null=True)
    written = pl.Int64() if kind == pl.Date or (kind == pl.Boolean and sqlite) else kind
    return pl.Series([value]).str.json_decode(pl.List(written)).explode(empty_as_null=False).cast(kind)


def read(
    connection: Connection,
    schema: Mapping[str, pl.DataType],
    source: str,
    values: Sequence[object],
    json: Collection[str] = (),
) -> pl.DataFrame:
    """These columns `FROM source`, in no promised order of rows. Those in `json` hold JSON, and no null."""
    sqlite, driver = is_sqlite(connection), driver_of(connection)
    wanted = (_aggregate(name, kind, is_json=name in json, sqlite=sqlite) for name, kind in schema.items())
    sql = f"SELECT count(*), {', '.join(wanted)} FROM {source}"
    if sqlite:
        cursor = driver.execute(sql, values)
    else:
        cursor = driver.execute(sql.replace("?", "%s"), values, binary=True, prepare=False)
    ((rows, *found),) = cursor.fetchall()
    if not rows:
        return pl.DataFrame(schema=schema)
    return pl.DataFrame(
        {
            name: _column(value, kind, is_json=name in json, sqlite=sqlite)
            for (name, kind), value in zip(schema.items(), found, strict=True)
        }
    )
