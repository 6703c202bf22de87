"""This module says what a file's periods take over from the stored ones that give way to them.

`before` holds those stored periods: `policy_id`, `period`, `end`, the counts, and some optional fields.
"""

from collections.abc import Sequence

import polars as pl

from service.ingest.rows.losses import Losses
from service.ingest.rows.matching import KEY, last_begun, placed
from service.ingest.rows.problems import Problems
from service.ingest.rows.terms import IS_OPEN

_OF_THE_TERM = ("term_end", "billed_coefficient", "billed_level")


def _last_day(rows: pl.DataFrame) -> pl.Expr:
    return pl.col("end" if "end" in rows.columns else "period")


def _given(batch: pl.DataFrame, name: str) -> pl.Expr:
    return pl.col(name) if name in batch.columns else pl.lit(None)


def _heirs(batch: pl.DataFrame, before: pl.DataFrame) -> pl.DataFrame:
    """Finds the row with which each cancelled cover now ends, and the day on which it had `stopped`."""
    stops = before.filter("cancelled").select("policy_id", stopped="end")
    rows = batch.select(
        "row", *KEY, end=_last_day(batch), cancelled=_given(batch, "cancelled").cast(pl.Boolean)
    )
    return last_begun(stops, "stopped", rows).drop_nulls("row")


def without_extensions(
    batch: pl.DataFrame, before: pl.DataFrame, problems: Problems, column: str
) -> pl.DataFrame:
    """Rejects the rows that would extend a cancelled period, unless they say that it is not cancelled."""
    if "cancelled" not in before.columns:
        return batch
    wrong = _heirs(batch, before).filter(
        pl.col("end") > pl.col("stopped"), pl.col("cancelled").fill_null(True)
    )
    told = pl.format(
        "Policy '{}' is cancelled after {}, and the row would cover it to {}.", "policy_id", "stopped", "end"
    )
    remedy = " Correct its end; or, to reinstate it, give `false` in a column with the role `cancelled`."
    problems.add(wrong, "period_cancelled", column, pl.col("end"), told + pl.lit(remedy))
    return batch.join(wrong, on=KEY, how="anti", maintain_order="left")


def revived(batch: pl.DataFrame, notable: pl.DataFrame, spans: pl.DataFrame) -> list[str]:
    """Finds the policies whose last stored period is cancelled, and that the rows give new cover after it.

    `spans` are all the stored periods of the batch's policies, and `notable` those with an optional field.
    """
    last = spans.group_by("policy_id").agg(pl.max("period"))
    stops = notable.filter("cancelled").join(last, on=KEY).select("policy_id", stopped="end")
    rows = batch.join(stops, on="policy_id").filter(pl.col("period") > pl.col("stopped"))
    goes_on = ~_given(batch, "cancelled").cast(pl.Boolean).fill_null(False)
    return rows.sort(KEY).unique("policy_id", keep="last").filter(goes_on)["policy_id"].sort().to_list()


def within_stored_terms(
    batch: pl.DataFrame, before: pl.DataFrame, problems: Problems, column: str
) -> pl.DataFrame:
    """Rejects the rows that give no `term_end`, and run past the one that they would keep."""
    if "term_end" not in before.columns:
        return batch
    silent = batch.filter(_given(batch, "term_end").is_null() & ~IS_OPEN)
    wrong = silent.join(before.select(*KEY, kept="term_end"), on=KEY).filter(pl.col("end") > pl.col("kept"))
    told = pl.format("The period ends on {}, after its stored `term_end`, {}.", "end", "kept")
    remedy = " Give the new one in a column with that role, or send the file with `mode=restate`."
    problems.add(wrong, "invalid_term_end", column, pl.col("end"), told + pl.lit(remedy))
    return batch.join(wrong, on=KEY, how="anti", maintain_order="left")


def with_kept_fields(batch: pl.DataFrame, before: pl.DataFrame) -> pl.DataFrame:
    """Fills what the rows leave unsaid from the stored period that held their first day."""
    names = [name for name in (*_OF_THE_TERM, "external", "amount") if name in before.columns]
    filled: dict[str, pl.Expr] = {}
    if names:
        old = placed(batch.select("policy_id", moment="period"), before.select(*KEY, "end", *names))
        start, is_twin = pl.col("period"), pl.col("period") == pl.lit(old["period"])
        in_term = pl.lit(True)
        if "end" in batch.columns:  # an open period may have run through many terms
            a_year = pl.lit(old["period"]).dt.offset_by("1y") - pl.duration(days=1)
            in_term = start <= (pl.lit(old["term_end"]).fill_null(a_year) if "term_end" in names else a_year)
        for name in names:
            holds = in_term if name in _OF_THE_TERM else is_twin if name == "amount" else pl.lit(True)
            if name == "term_end":
                holds &= IS_OPEN | (pl.col("end") <= pl.lit(old[name]))
            filled[name] = pl.coalesce(_given(batch, name), pl.when(holds).then(pl.lit(old[name])))
    if "cancelled" in before.columns:
        heirs = _heirs(batch, before).select(KEY).unique().with_columns(heir=True)
        is_heir = batch.join(heirs, on=KEY, how="left", maintain_order="left")["heir"].fill_null(False)
        filled["cancelled"] = pl.coalesce(_given(batch, "cancelled"), pl.lit(is_heir))
    return batch.with_columns(**filled)


def _stretches(batch: pl.DataFrame, before: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Puts the rows of both tables in one, and numbers each `stretch` of periods that overlap each other.

    A file may cut the same cover in other places, so only the totals of a stretch can be compared.
    """
    rows = batch.join(before, on="policy_id", how="semi")
    both = pl.concat(
        table.select(*KEY, *names, end=_last_day(table), stored=pl.lit(table is before))
        for table in (before, rows)
    ).sort(*KEY, "stored")
    reached = pl.col("end").cum_max().shift().over("policy_id")
    return both.with_columns(stretch=(pl.col("period") > reached).fill_null(True).cum_sum())


def _held(spans: pl.DataFrame, claims: pl.DataFrame, counts: dict[str, pl.Expr]) -> pl.DataFrame:
    """Counts the claims in each span, in the order of the spans."""
    found = placed(claims, spans.select(*KEY, "end")).group_by(KEY).agg(**counts)
    joined = spans.select(KEY).join(found, on=KEY, how="left", maintain_order="left")
    return joined.select(pl.col(counts).fill_null(0).cast(pl.Int64))


def with_live_claims(
    batch: pl.DataFrame, before: pl.DataFrame, claims: pl.DataFrame, types: dict[str, str]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Raises the counts that a claim which came live keeps from falling. Also returns the rows so raised.

    `claims` are all those of the policies that have such a claim, and `types` has each type's count column.
    """
    counts = {column: (pl.col("type") == name).sum() for name, column in types.items()} or {
        "claims": pl.len()
    }
    names, claims = list(counts), claims.select("policy_id", "moment", "type", "live")
    rows = batch.join(claims, on="policy_id", how="semi").with_columns(end=_last_day(batch))
    live = _held(rows, claims.filter("live"), counts)
    least = rows.select(*KEY, "end", *(pl.max_horizontal(x, live[x]) for x in names))
    # The stored count is kept too, but for the claims that the file's periods no longer hold.
    before = before.join(rows, on="policy_id", how="semi")
    outside = claims.filter(placed(claims, rows.select(*KEY, "end"))["period"].is_null())
    gone = _held(before, outside, counts)
    both = _stretches(least, before.with_columns((pl.col(x) - gone[x]).clip(0) for x in names), names)
    holders = rows.filter(live.sum_horizontal() > 0).select(*KEY, holds=True)
    sign = pl.when("stored").then(1).otherwise(-1)
    owed = (
        both.with_columns((pl.col(x) * sign).sum().over("stretch").clip(0) for x in names)
        .filter(~pl.col("stored"))
        .join(holders, on=KEY, maintain_order="left")
        .unique("stretch", keep="first")
    )
    kept = pl.concat(table.select(*KEY, *names) for table in (least, owed)).group_by(KEY).sum()
    if types:
        kept = kept.with_columns(claims=pl.sum_horizontal(names))
    updated = batch.update(kept, on=KEY, maintain_order="left")
    return updated, updated.with_columns(sent=batch["claims"]).filter(pl.col("claims") > pl.col("sent"))


def note_losses(batch: pl.DataFrame, before: pl.DataFrame, names: Sequence[str], losses: Losses) -> None:
    """Notes the counts and amounts, among `names`, that the rows lower or leave no period for."""
    for name in names:
        value, stored = pl.col(name), pl.col("stored")
        totals = (
            _stretches(batch, before.filter(value > 0), [name])
            .group_by("stretch")
            .agg(
                pl.col(KEY).filter(stored).first(),
                before=value.filter(stored).sum(),
                after=value.filter(~stored).sum(),
                stays=(~stored).any() | pl.lit(name != "claims"),
            )
            .filter(pl.col("after") < pl.col("before") * (1 - 1e-12))
        )
        losses.add("removed", name, totals.filter(~pl.col("stays")))
        losses.add("lowered", name, totals.filter("stays"))
