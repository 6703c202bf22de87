"""How a file leaves accepted terms in place, though the system that wrote it may not have them yet."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import polars as pl

from core.history.definition import Definition
from core.history.life.changes import cut_at_terms
from core.history.life.terms import Spans
from core.history.periods import Claim, Period, PlacedClaim, type_column
from service.ingest.rows.matching import KEY
from service.ingest.rows.terms import IS_OPEN
from service.store.database import Connection, query_of
from service.store.tables import bills
from service.store.tables.portfolios import Portfolio, has

# The fields that a cut shares out among the parts.
_CUT = (
    *("period", "end", "exposure", "claims", "amount"),
    *("term_end", "cancelled", "billed_coefficient", "billed_level"),
)


def spared(batch: pl.DataFrame, stored: pl.DataFrame) -> pl.Series:
    """Marks the stored periods that `restate` keeps.

    They are those of accepted terms that begin after the policy's last day in the file, unless the file
    cancels the policy.
    """
    if "accepted" not in stored.columns or stored.is_empty():
        return pl.repeat(False, stored.height, eager=True)
    last = pl.col("end" if "end" in batch.columns else "period")
    cancels = pl.col("cancelled").sort_by("period").last() if "cancelled" in batch.columns else pl.lit(False)
    ends = batch.group_by("policy_id").agg(last=last.max(), cancels=cancels)
    terms = stored.select("policy_id", "accepted", begins=stored["period"].gather(Spans.of(stored).first))
    keeps = pl.col("accepted").is_not_null() & (pl.col("begins") > pl.col("last"))
    joined = terms.join(ends, on="policy_id", how="left", maintain_order="left")
    return joined.select((keeps & ~pl.col("cancels").fill_null(False)).fill_null(False)).to_series()


def with_open_rows_cut(
    batch: pl.DataFrame,
    stored: pl.DataFrame,
    definition: Definition,
    claims_of: Callable[[pl.Series], pl.DataFrame],
) -> pl.DataFrame:
    """Cuts each open row that runs into an accepted term, so that the stored terms keep their bills."""
    if not definition.dated or "accepted" not in stored.columns:
        return batch
    latest = stored.drop_nulls("accepted").group_by("policy_id").agg(latest=pl.max("period"))
    rows = batch.filter(IS_OPEN).join(latest, on="policy_id").filter(pl.col("period") < pl.col("latest"))
    if rows.is_empty():
        return batch
    periods, claims = defaultdict[str, list[Period]](list), defaultdict[str, list[PlacedClaim]](list)
    names = [
        x for x in ("end", "term_end", "cancelled", "billed_coefficient", "accepted") if x in stored.columns
    ]
    for row in stored.join(rows, on="policy_id", how="semi", maintain_order="left").iter_rows(named=True):
        periods[row["policy_id"]].append(Period(row["period"], 1.0, 0, **{x: row[x] for x in names}))
    for row in claims_of(rows["policy_id"]).iter_rows(named=True):
        claim = Claim(date=row["date"], type=row["type"], cost=row["cost"])
        claims[row["policy_id"]].append(PlacedClaim(row["moment"], claim))
    own = [x for x in _CUT if x in batch.columns]
    parts: list[dict[str, Any]] = []
    for row in rows.drop("latest").iter_rows(named=True):
        by_type = {name: row[type_column(name)] for name in definition.type_columns} or None
        whole = Period(**{name: row[name] for name in own}, claims_by_type=by_type)
        for part in cut_at_terms(whole, periods[row["policy_id"]], claims[row["policy_id"]]):
            counts = {type_column(name): count for name, count in (part.claims_by_type or {}).items()}
            parts.append(row | {name: getattr(part, name) for name in own} | counts)
    others = batch.join(rows, on=KEY, how="anti")
    return pl.concat([others, pl.DataFrame(parts, batch.schema)]).sort(KEY)


def claims_before_bills(
    connection: Connection, portfolio: Portfolio, batch: pl.DataFrame, old: pl.DataFrame | None
) -> pl.DataFrame:
    """The rows of a claims file that are news to an accepted term. `old` has their stored claims by `row`."""
    if not has(connection, portfolio, "acceptances"):
        return batch.clear()
    if old is not None:
        names = (
            "row",
            "moment",
            "fault_share",
            pl.col("type").cast(pl.String),
            pl.col("waived").fill_null(False),
        )
        now, then = batch.select(names), old.select(names)
        batch = batch.join(now.join(then, on=now.columns, how="anti", nulls_equal=True), on="row", how="semi")
    found = bills.accepted_terms(query_of(connection), portfolio, batch["policy_id"].unique().to_list())
    schema = {"policy_id": pl.String(), "billed": batch.schema["moment"]}
    starts = pl.DataFrame([(x.policy_id, x.period) for x in found], schema, orient="row")
    return batch.join(starts.group_by("policy_id").max(), on="policy_id").filter(
        pl.col("moment") < pl.col("billed")
    )
