"""This module holds a file against the stored history: each claim's period, and the rows that clash.

Spans are frames of `policy_id`, `period` and `end`; a numbered period is its own `end`.
"""

from collections.abc import Sequence

import polars as pl

from core.history.checks import COSTED, COUNTED
from core.history.definition import Definition
from core.history.terms import is_open_expr
from service.ingest.rows.problems import Problems

KEY = ["policy_id", "period"]
ONE_DAY_HINT = (
    " They overlap by exactly one day: if `end` is the first day not covered, set `end_inclusive=false`."
)
OPEN_HINT = " Only a policy's last period may be open: give the earlier one its end."


def moment(definition: Definition) -> pl.Expr:
    """Returns where a claim with a `date` or a `period` stands on the portfolio's line of time."""
    if definition.dated:
        return pl.coalesce("date", "period")
    from_date = pl.col("date").dt.year() if definition.columns.period else pl.lit(1)
    return pl.coalesce("period", from_date).cast(pl.Int64)


def last_begun(
    rows: pl.DataFrame, by: str, spans: pl.DataFrame, same: Sequence[str] = ("policy_id",)
) -> pl.DataFrame:
    """Joins each row to the span of its policy that is the last to begin by the row's `by`."""
    numbered = rows.with_row_index("_place").sort(by)
    joined = numbered.join_asof(
        spans.sort("period"),
        left_on=by,
        right_on="period",
        by=same,
        suffix="_stored",
        coalesce=False,
        check_sortedness=False,
    )
    return joined.sort("_place").drop("_place")


def placed(claims: pl.DataFrame, spans: pl.DataFrame) -> pl.DataFrame:
    """Joins each claim to the span that holds its `moment`, or to nulls if there is none."""
    added = [name for name in spans.columns if name != "policy_id"]
    holds = pl.col("moment") <= pl.col("end")
    return last_begun(claims, "moment", spans).with_columns(pl.when(holds).then(pl.col(added)).name.keep())


def without_stored_overlaps(
    batch: pl.DataFrame, spans: pl.DataFrame, problems: Problems, column: str, *, end_inclusive: bool
) -> pl.DataFrame:
    """Rejects the rows that overlap a stored period which the file does not replace."""
    # A rejected row no longer replaces its stored twin, which may then be in another row's way.
    while True:
        staying = spans.select(*KEY, "end").join(batch, on=KEY, how="anti")
        pairs = last_begun(batch.select("row", *KEY, "end"), "end", staying)
        clashes = pairs.filter(pl.col("end_stored") >= pl.col("period"))
        if clashes.is_empty():
            return batch
        told = pl.format(
            "Policy '{}' would be covered twice: from {} to {} on row {}, and from {} to {} as stored.",
            *(*KEY, "end", "row", "period_stored", "end_stored"),
        )
        touches = (pl.col("end_stored") == pl.col("period")) | (pl.col("end") == pl.col("period_stored"))
        by_a_day = touches & end_inclusive
        is_open = (
            pl.when(pl.col("period") < pl.col("period_stored"))
            .then(is_open_expr(pl.col("period"), pl.col("end")))
            .otherwise(is_open_expr(pl.col("period_stored"), pl.col("end_stored")))
        )
        remedy = pl.when(is_open).then(pl.lit(OPEN_HINT)).otherwise(pl.lit(" Correct the row's dates."))
        remedy += pl.lit(" To let the stored periods give way to the file's, set `mode=restate`.")
        problems.add(clashes.filter(~by_a_day), "overlap", column, pl.col("period"), told + remedy)
        hint = pl.lit(ONE_DAY_HINT)
        problems.add(clashes.filter(by_a_day), "one_day_overlap", column, pl.col("period"), told + hint)
        batch = batch.join(clashes, on="row", how="anti", maintain_order="left")


def within_stored_limit(
    batch: pl.DataFrame, spans: pl.DataFrame, most: int, problems: Problems, column: str
) -> pl.DataFrame:
    """Rejects the new rows of each policy that would have too many periods with its stored ones."""
    new = batch.select("row", *KEY).join(spans, on=KEY, how="anti")
    counts = pl.concat([new["policy_id"], spans["policy_id"]]).value_counts()
    wrong = new.join(counts.filter(pl.col("count") > most), on="policy_id").sort("row")
    if wrong.is_empty():
        return batch
    told = pl.format("With the stored ones, policy '{}' would have {} periods", "policy_id", "count")
    message = told + pl.lit(f", and the limit is {most:,}. Delete old ones.")
    problems.add(wrong, "too_many_periods", column, pl.col("policy_id"), message)
    return batch.join(wrong, on="row", how="anti", maintain_order="left")


def with_counts(batch: pl.DataFrame, claims: pl.DataFrame) -> pl.DataFrame:
    """Gives each period the number of these claims that fall in it."""
    spans = batch.select(*KEY, end="end" if "end" in batch.columns else "period")
    counts = placed(claims.select("policy_id", "moment"), spans).group_by(KEY).len("_count")
    joined = batch.join(counts, on=KEY, how="left", maintain_order="left")
    return joined.with_columns(claims=pl.col("_count").fill_null(0).cast(pl.Int64)).drop("_count")


def without_unexposed_claims(batch: pl.DataFrame, problems: Problems, column: str) -> pl.DataFrame:
    wrong = problems.check([COUNTED, COSTED], batch, {"exposure": column})
    return batch.filter(~wrong) if wrong.any() else batch


def without_broken_policies(
    batch: pl.DataFrame, broken: pl.Series, problems: Problems, column: str
) -> pl.DataFrame:
    """Rejects the other rows of the policies that have lost one: half a restatement would delete cover."""
    wrong = pl.col("policy_id").is_in(broken.drop_nulls().unique().implode())
    told = "Another row of policy '{}' has an error, and `mode=restate` takes a policy whole or not at all."
    problems.add(
        batch.filter(wrong), "policy_has_errors", column, pl.col("policy_id"), pl.format(told, "policy_id")
    )
    return batch.filter(~wrong)
