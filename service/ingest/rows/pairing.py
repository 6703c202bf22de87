"""This module finds which stored claim a row with no id stands for, so that nothing of it is lost."""

import polars as pl

# From the closest likeness to the loosest. Each is the columns that must agree, and the side, if any, that
# must have no date: claims with different dates are never one.
_LIKENESSES = (
    (("date", "type", "cost"), None),
    (("date", "cost"), None),
    (("date", "type"), None),
    (("date",), None),
    ((), "rows"),
    ((), "stored"),
)


def paired(rows: pl.DataFrame, stored: pl.DataFrame) -> pl.DataFrame:
    """Pairs rows with stored claims of the same policy and `place`, each once at most, as `row` and `id`."""
    pairs = pl.DataFrame(schema={"row": rows["row"].dtype, "id": pl.Int64})
    undated = pl.col("date").is_null()
    for columns, dateless in _LIKENESSES:
        if rows.is_empty() or stored.is_empty():
            break
        key = ["policy_id", "place", *columns]
        ours, theirs = (
            table.filter(undated if dateless == side else True).with_columns(
                _nth=pl.int_range(pl.len()).over(key)
            )
            for table, side in ((rows, "rows"), (stored, "stored"))
        )
        found = ours.join(theirs, on=[*key, "_nth"], nulls_equal=True).select("row", "id")
        rows, stored = rows.join(found, on="row", how="anti"), stored.join(found, on="id", how="anti")
        pairs = pl.concat([pairs, found])
    return pairs
