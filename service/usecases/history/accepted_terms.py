"""How a file leaves stored terms in place, though the system that wrote it may not have them yet."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import Any

import polars as pl

from core.errors import Notice
from core.history.definition import Definition
from core.history.fields import SENT_BILL
from core.history.life.changes import Risk
from core.history.life.resending import each_cut_at_terms, with_held_count
from core.history.life.terms import Spans
from core.history.periods import Claim, Period, PlacedClaim, factor_column, type_column
from service.ingest.rows.matching import KEY, last_begun
from service.ingest.rows.terms import IS_OPEN
from service.store.database import Connection, query_of
from service.store.tables import bills
from service.store.tables.portfolios import Portfolio, has

# The fields that a cut shares out among the parts.
_CUT = ("period", "end", "exposure", "claims", "amount", "term_end", "cancelled", *SENT_BILL)
_TOLD = {
    "accepted_term_removed": (
        "{count:,} policies lose an accepted term, such as {policy_id!r} from {period}: no row begins then, "
        "so its quote is no longer a bill. If that is wrong, store the term and accept the quote again."
    ),
    "cover_after_cancellation": (
        "In {count:,} policies the file cancels or shortens the cover before an accepted term, such as that "
        "of {policy_id!r} from {period}. That term stays, and will be renewed. If it should not, send the "
        "policy's cancellation."
    ),
    "term_as_quoted": (
        "In {count:,} policies the file changes the risk before an accepted term, such as that of "
        "{policy_id!r} from {period}. That term stays as it was quoted. If the change goes on, send it again "
        "from that term's start."
    ),
}


def _risk_columns(definition: Definition) -> set[str]:
    return {*map(factor_column, definition.factors), *Risk.__optional_keys__}


def _term_starts(stored: pl.DataFrame) -> pl.DataFrame:
    """The stored periods that begin a term."""
    return stored.filter(pl.int_range(pl.len()) == pl.Series(Spans.of(stored).first))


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


class Touched:
    """Notes the accepted terms that a file removes, or leaves behind a cover or a risk that it changes."""

    def __init__(self, definition: Definition, read: Callable[[set[str], pl.Series], pl.DataFrame]) -> None:
        """`read` gives these columns of some stored policies."""
        self._risk = _risk_columns(definition)
        self._read, self._found = read, defaultdict[str, list[pl.DataFrame]](list)

    def see(self, batch: pl.DataFrame, stored: pl.DataFrame, before: pl.DataFrame) -> None:
        """Takes a batch while nothing of it is written. `before` are the stored periods that give way."""
        if "accepted" not in stored.columns or stored.is_empty() or batch.is_empty():
            return
        terms = _term_starts(stored).drop_nulls("accepted").select(KEY)
        gone = terms.join(before, on=KEY, how="semi").join(batch, on=KEY, how="anti")
        self._found["accepted_term_removed"].append(gone)
        if (left := terms.join(before, on=KEY, how="anti")).height:
            self._see_left(batch.join(left, on="policy_id", how="semi"), stored, before, left)

    def _see_left(
        self, batch: pl.DataFrame, stored: pl.DataFrame, before: pl.DataFrame, left: pl.DataFrame
    ) -> None:
        """Compares each policy's last row with the period that stood before the accepted term after it."""
        last = batch.sort(KEY).unique("policy_id", keep="last").rename({"period": "sent"})
        last = last if "end" in last.columns else last.with_columns(end="sent")
        staying = stored.select(KEY).join(before, on=KEY, how="anti")
        later = staying.join(last.select("policy_id", "sent"), on="policy_id").filter(
            pl.col("period") > pl.col("sent")
        )
        following = later.group_by("policy_id").agg(pl.min("period")).join(left, on=KEY)
        if following.is_empty():
            return
        risk = self._risk.intersection(batch.columns)
        own = self._read({*risk, "cancelled"}, following["policy_id"])
        was = own.select(
            *KEY, pl.col("end", "cancelled", *risk).shift().over("policy_id").name.suffix(":was")
        )
        pairs = following.join(last, on="policy_id").join(was, on=KEY)
        pairs = pairs.join(own.select(*KEY, pl.col("end", *risk).name.suffix(":next")), on=KEY)
        pairs = pairs.with_columns(pl.selectors.by_dtype(pl.Categorical, pl.Enum).cast(pl.String))
        stops = pl.col("end") < pl.col("end:was")
        if "cancelled" in batch.columns:
            stops |= pl.col("cancelled").fill_null(False) & ~pl.col("cancelled:was")
        # A live change would have carried into the term, which has the value that the file replaces.
        carries = (
            pl.col(x).ne_missing(pl.col(f"{x}:was")) & pl.col(f"{x}:next").eq_missing(pl.col(f"{x}:was"))
            for x in risk
        )
        self._found["cover_after_cancellation"].append(pairs.filter(stops).select(KEY))
        self._found["term_as_quoted"].append(
            pairs.filter(~stops, pl.any_horizontal(False, *carries)).select(KEY)
        )

    def warnings(self) -> list[Notice]:
        found = []
        for code, parts in self._found.items():
            if (terms := pl.concat(parts).sort(KEY)).height:
                message = _TOLD[code].format(count=terms["policy_id"].n_unique(), **terms.row(0, named=True))
                found.append(Notice(code=code, message=message))
        return found


def _long_rows(batch: pl.DataFrame, stored: pl.DataFrame) -> pl.DataFrame:
    """The rows with new dates that run over the start of a stored term, or whose policy's cover is open."""
    days = [*KEY, "end"]
    rows = batch.select(days).join(stored.select(days), on=days, how="anti")
    stored = stored.join(rows, on="policy_id", how="semi", maintain_order="left")
    if stored.is_empty():
        return batch.clear()
    starts = _term_starts(stored).select("policy_id", begins="period")
    long = last_begun(starts, "begins", rows).filter(
        pl.col("begins").is_between("period", "end", closed="right")
    )
    of_open = rows.join(stored.filter(IS_OPEN), on="policy_id", how="semi")
    found = [long.select(KEY), of_open.select(KEY)]
    if "term_end" in stored.columns:  # the second part of a change may come a night after the first
        short = stored.filter(pl.col("end") < pl.col("term_end"))
        found.append(rows.filter(IS_OPEN).join(short, on="policy_id", how="semi").select(KEY))
    return batch.join(pl.concat(found), on=KEY, how="semi")


def with_long_rows_cut(
    batch: pl.DataFrame,
    stored: pl.DataFrame,
    definition: Definition,
    claims_of: Callable[[pl.Series], pl.DataFrame],
    read: Callable[[set[str], pl.Series], pl.DataFrame],
    *,
    restates: bool,
) -> pl.DataFrame:
    """Applies `each_cut_at_terms` to the rows that are open, or were. `read` gives stored columns."""
    if not definition.dated or stored.is_empty() or (rows := _long_rows(batch, stored)).is_empty():
        return batch
    gains_term_end = "term_end" in stored.columns or not rows.select(IS_OPEN.all()).item()
    if gains_term_end and "term_end" not in batch.columns:
        batch, rows = (x.with_columns(term_end=pl.lit(None, pl.Date)) for x in (batch, rows))
    periods, claims = defaultdict[str, list[Period]](list), defaultdict[str, list[PlacedClaim]](list)
    names = [
        x for x in ("end", "term_end", "cancelled", "billed_coefficient", "accepted") if x in stored.columns
    ]
    risk = _risk_columns(definition).intersection(batch.columns)
    stored = stored.join(rows, on="policy_id", how="semi", maintain_order="left").select(
        *KEY, "claims", *names
    )
    # These are null once `replace` has deleted them, and the dates then decide alone.
    risks = read(risk, rows["policy_id"].unique()).select(*KEY, *risk)
    for row in stored.join(risks, on=KEY, how="left", maintain_order="left").iter_rows(named=True):
        period = Period(row["period"], 1.0, row["claims"], **{x: row[x] for x in names})
        periods[row["policy_id"]].append(replace(period, factors={x: row[x] for x in risk}))
    for row in claims_of(rows["policy_id"]).iter_rows(named=True):
        claim = Claim(date=row["date"], type=row["type"], cost=row["cost"])
        claims[row["policy_id"]].append(PlacedClaim(row["moment"], claim))
    own = [x for x in _CUT if x in batch.columns]
    parts: list[dict[str, Any]] = []
    for policy_id, group in groupby(rows.sort(KEY).iter_rows(named=True), itemgetter("policy_id")):
        sent, listed, wholes = [*group], claims[policy_id], []
        for row in sent:
            by_type = {name: row[type_column(name)] for name in definition.type_columns} or None
            whole = Period(**{x: row[x] for x in own}, claims_by_type=by_type)
            wholes.append(whole if definition.columns.claims else with_held_count(whole, listed))
        cut = each_cut_at_terms(wholes, periods[policy_id], listed, restates=restates)
        for row, pieces in zip(sent, cut, strict=True):
            for part in pieces:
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
