"""This module says what a file's periods take over from the stored ones that give way to them.

`before` holds those stored periods: `policy_id`, `period`, `end`, the counts, and some optional fields.
"""

from collections import defaultdict
from collections.abc import Sequence

import polars as pl

from core.history.definition import Definition
from core.history.fields import SENT_BILL
from core.history.life.counting import resent
from core.history.life.record import Life
from core.history.periods import OPTIONAL_PERIOD_SCHEMA, Claim, Period, PlacedClaim, type_column
from service.ingest.rows.losses import Losses
from service.ingest.rows.matching import KEY, last_begun, placed
from service.ingest.rows.problems import Problems
from service.ingest.rows.terms import IS_OPEN

_OF_THE_TERM = ("term_end", *SENT_BILL)
_OF_THE_START = ("amount", "changed")
# A cancellation goes with the last day of its cover, a scale with its level, a ledger with its bill.
_NOT_CARRIED = ("cancelled", "scale_version", "accepted")
_CARRIED = [x for x in (*OPTIONAL_PERIOD_SCHEMA, "changed") if x not in _NOT_CARRIED]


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
    wrong = _heirs(batch, before).filter(
        pl.col("end") > pl.col("stopped"), pl.col("cancelled").fill_null(True)
    )
    told = pl.format(
        "Policy '{}' is cancelled after {}, and the row would cover it to {}.", "policy_id", "stopped", "end"
    )
    remedy = " Correct its end; or, to reinstate it, give `false` in a column with the role `cancelled`."
    problems.add(wrong, "period_cancelled", column, pl.col("end"), told + pl.lit(remedy))
    return batch.join(wrong, on=KEY, how="anti", maintain_order="left")


def revived(batch: pl.DataFrame, stored: pl.DataFrame) -> list[str]:
    """Finds the policies whose last stored period is cancelled, and that the rows give new cover after it."""
    last = stored.group_by("policy_id").agg(pl.max("period"))
    stops = stored.filter("cancelled").join(last, on=KEY).select("policy_id", stopped="end")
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
    names = [name for name in _CARRIED if name in before.columns and before[name].count()]
    filled: dict[str, pl.Expr] = {}
    if names:
        old = placed(batch.select("policy_id", moment="period"), before.select(*KEY, "end", *names))
        start, is_twin = pl.col("period"), pl.col("period") == pl.lit(old["period"])
        in_term = pl.lit(True)
        if "end" in batch.columns:  # an open period may have run through many terms
            a_year = pl.lit(old["period"]).dt.offset_by("1y") - pl.duration(days=1)
            in_term = start <= (pl.lit(old["term_end"]).fill_null(a_year) if "term_end" in names else a_year)
        for name in names:
            holds = in_term if name in _OF_THE_TERM else is_twin if name in _OF_THE_START else pl.lit(True)
            if name == "term_end":
                holds &= IS_OPEN | (pl.col("end") <= pl.lit(old[name]))
            filled[name] = pl.coalesce(_given(batch, name), pl.when(holds).then(pl.lit(old[name])))
    if "cancelled" in before.columns:
        heirs = _heirs(batch, before).select(KEY).unique().with_columns(heir=True)
        is_heir = batch.join(heirs, on=KEY, how="left", maintain_order="left")["heir"].fill_null(False)
        filled["cancelled"] = pl.coalesce(_given(batch, "cancelled"), pl.lit(is_heir))
    return batch.with_columns(**filled)


def with_stated_exposures(batch: pl.DataFrame, before: pl.DataFrame, mark: str) -> pl.DataFrame:
    """Keeps, for a file with no exposures, each `stated` one whose dates stay, and clears `mark` on its row.

    An exposure of 0 is not kept: it stood for a period that was still to come.
    """
    stated = before.filter("stated", pl.col("exposure") > 0).select(
        *KEY, "end", "exposure", pl.lit(False).alias(mark)
    )
    if stated.is_empty():
        return batch
    same = [*KEY, "end"] if "end" in batch.columns else KEY
    return batch.update(stated, on=same, maintain_order="left")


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


def _as_periods(rows: pl.DataFrame, definition: Definition) -> dict[str, list[Period]]:
    """Each policy's periods, with their dates, counts and amounts alone."""
    found = defaultdict(list)
    for row in rows.iter_rows(named=True):
        by_type = {name: row[type_column(name)] for name in definition.type_columns} or None
        period = Period(
            row["period"],
            1.0,
            row["claims"],
            end=row["end"] if definition.dated else None,
            claims_by_type=by_type,
        )
        period.amount = row.get("amount")
        found[row["policy_id"]].append(period)
    return found


def with_live_claims(
    batch: pl.DataFrame, before: pl.DataFrame, claims: pl.DataFrame, definition: Definition
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Applies `resent`, as a live write does. Also lists each value that it `kept` above the one `sent`.

    `claims` are all those of the policies that have a live one.
    """
    counts = ["claims", *map(type_column, definition.type_columns)] if definition.columns.claims else []
    names = counts + (["amount"] if definition.columns.amount else [])
    rows = batch.select(*KEY, *names, end=_last_day(batch)).join(claims, on="policy_id", how="semi")
    holders = rows.join(
        placed(claims.filter("live").select("policy_id", "moment"), rows.select(*KEY, "end")),
        on=KEY,
        how="semi",
    )
    # Most rows repeat a stored period with no less in it, and so need no closer look.
    no_less = (pl.col(name) >= pl.col(f"{name}_right") if name in before.columns else False for name in names)
    safe = holders.join(before, on=[*KEY, "end"]).filter(*no_less)
    doubtful = holders.join(safe, on=KEY, how="anti")
    sent, old, listed = (
        table.join(doubtful, on="policy_id", how="semi") for table in (batch, before, claims)
    )
    stored, own = _as_periods(old, definition), defaultdict(list)
    for policy_id, moment, kind, cost, live in listed.select(
        "policy_id", "moment", "type", "cost", "live"
    ).iter_rows():
        own[policy_id].append(PlacedClaim(moment, Claim(type=kind, cost=cost), live))
    cells = [
        {"policy_id": policy_id, "period": each.period, "claims": each.claims, "amount": each.amount}
        | {type_column(name): count for name, count in (each.claims_by_type or {}).items()}
        for policy_id, periods in _as_periods(sent, definition).items()
        for each in resent(Life(stored[policy_id], own[policy_id]), periods)
    ]
    kept = pl.DataFrame(cells, schema={name: batch.schema[name] for name in (*KEY, *names)})
    pairs = sent.join(kept, on=KEY, suffix=":kept").sort(KEY)
    raised = [
        pairs.select(
            *KEY, kept=pl.col(f"{name}:kept").cast(float), sent=pl.col(name).cast(float), field=pl.lit(noun)
        )
        for name, noun in (("claims", "count"), ("amount", "amount"))
        if name in names
    ]
    updated = batch.update(kept, on=KEY, maintain_order="left") if cells else batch
    return updated, pl.concat(raised).filter(pl.col("kept") > pl.col("sent"))


def note_losses(batch: pl.DataFrame, before: pl.DataFrame, names: Sequence[str], losses: Losses) -> None:
    """Notes the counts and amounts, among `names`, that the rows lower or leave no period for.

    It also notes each stored period whose start no row has.
    """
    if before.is_empty():
        return
    gone = before.join(batch, on=KEY, how="anti")
    losses.add("removed", "period", gone.select(*KEY, before=None, after=None))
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
