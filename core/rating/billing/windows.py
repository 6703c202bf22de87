"""Gives each quote of a table the history that the contract lets it see.

With numbered periods a window only starts a history further on. Otherwise each quote gets its own copy of
the rows, cut to its window, and so does each member of its group. A risk model then needs to know nothing of
windows.
"""

import datetime as dt
from dataclasses import replace

import numpy as np
import polars as pl

from core.history.calendar import Due
from core.history.left_out import count_columns, leave_out_of
from core.history.periods import OPEN_END, History
from core.history.rows import Rows
from core.model import Model
from core.numerics.arrays import counts_before
from core.risk.batch import Batch, batch_of
from core.risk.prior import PriorRows
from core.rules.window import Window, cut_to_windows

_APART = 2**34  # between two policies' keys, which is more than any window spans


def windowed(model: Model, priors: PriorRows, due: Due, *, replayed: bool = False) -> Batch:
    """The quotes that are due, each on its window. A `replayed` renewal knows only what was known by then."""
    window, rows, as_of = model.contract.window, priors.rows, priors.as_of
    on_time = as_of is not None and (replayed or model.contract.scale is not None)
    if not window and not (on_time and (_has_reports(rows) or model.late_claims)):
        return batch_of(*_at_quoted_ages(model, priors, due))
    if as_of is None and not model.risk.rates_groups:
        priors, due = _at_quoted_ages(model, priors, due)
        return _started_later(batch_of(priors, due), due, window)
    copies = pl.DataFrame({"policy": due.policy, "lender": due.source, "day": due.period})
    if model.risk.rates_groups:
        copies = _with_members(copies, rows)
    cut = _copied(rows, copies, window, as_of, on_time)
    if replayed and as_of is not None:
        eve = (copies["day"] - dt.timedelta(days=1)).clip(upper_bound=as_of)
        cut = replace(cut, table=cut.table.with_columns(known_on=eve.gather(cut.policy)))
    own = np.arange(len(due.policy))
    lenders = cut.firsts.take(own + 1) - 1
    return batch_of(model.prior.many(cut, as_of), Due(due.period, own, lenders, lenders))


def _at_quoted_ages(model: Model, priors: PriorRows, due: Due) -> tuple[PriorRows, Due]:
    """An earlier row cannot lend its ages, so a quoted period that is not stored gets an empty row."""
    rows = priors.rows
    if not model.prior.ages or not (new := (rows.table["period"].gather(due.source) != due.period)).any():
        return priors, due
    is_new = new.to_numpy()
    places, size = due.stop[is_new], rows.table.height
    empty = rows.table[due.source[is_new]].with_columns(
        due.period.filter(new).alias("period"), pl.col(*count_columns(rows.table), "exposure") * 0
    )
    if priors.as_of is not None:
        empty = empty.with_columns(end=OPEN_END)
    order = np.insert(np.arange(size), places, size + np.arange(len(places)))
    firsts = rows.firsts + counts_before(np.bincount(due.policy[is_new], minlength=rows.policies))
    # Only a renewal has such periods, and it quotes a policy once: each row is then its quote's `stop`.
    stop = due.stop + (firsts - rows.firsts).take(due.policy)
    lent = Rows(pl.concat([rows.table, empty])[order], rows.claims, firsts)
    return model.prior.many(lent, priors.as_of), Due(due.period, due.policy, stop, stop)


def _started_later(batch: Batch, due: Due, window: Window) -> Batch:
    """Starts each history of numbered periods where its window opens."""
    rows, opens = batch.priors.rows, window.edges(due.period)[0].to_numpy()
    longer = np.flatnonzero(rows["period"].take(rows.firsts[:-1]).take(due.policy) < opens)
    keys = batch.of_past(rows.policy * _APART + rows["period"])
    offsets = batch.offsets.copy()
    offsets[longer] = keys.searchsorted(due.policy.take(longer) * _APART + opens.take(longer))
    return replace(batch, offsets=offsets, lengths=batch.offsets + batch.lengths - offsets)


def _has_reports(rows: Rows) -> bool:
    claims = rows.claims
    return claims is not None and "reported" in claims.columns and claims["reported"].is_not_null().any()


def _with_members(quotes: pl.DataFrame, rows: Rows) -> pl.DataFrame:
    """Adds a copy of each other member of a group, for each day on which one of them is quoted."""
    quotes = quotes.cast({"policy": pl.Int64, "lender": pl.Int64})
    quotes = quotes.with_columns(of_group=rows.table["group"].gather(quotes["lender"]))
    members = pl.DataFrame({"policy": rows.policy, "of_group": rows.table["group"]}).with_row_index("lender")
    others = (
        quotes.select("of_group", "day")
        .unique(maintain_order=True)
        .join(
            members.unique(["policy", "of_group"], maintain_order=True), on="of_group", maintain_order="left"
        )
        .cast({"policy": pl.Int64, "lender": pl.Int64})
        .join(quotes, on=["policy", "of_group", "day"], how="anti", maintain_order="left")
    )
    return pl.concat([quotes, others.select(quotes.columns)])


def _copied(rows: Rows, copies: pl.DataFrame, window: Window, as_of: dt.date | None, on_time: bool) -> Rows:
    """Makes each copy a policy: the rows in its window, and then an empty one that lends it its factors."""
    opens, closes = window.edges(copies["day"])
    keys, wanted = rows.policy * _APART, copies["policy"].to_numpy().astype(np.int64) * _APART
    low = (keys + rows["period" if as_of is None else "end"]).searchsorted(
        wanted + opens.to_physical().to_numpy()
    )
    high = (keys + rows["period"]).searchsorted(wanted + closes.to_physical().to_numpy())
    firsts = counts_before(high - low + 1)
    copy = np.repeat(np.arange(copies.height), np.diff(firsts))
    row, lends = np.arange(len(copy)) + (low - firsts[:-1]).take(copy), np.zeros(len(copy), bool)
    row[firsts[1:] - 1], lends[firsts[1:] - 1] = copies["lender"].to_numpy(), True

    about = copies.drop("policy", "lender").with_columns(opens=opens, closes=closes)[copy]
    about = about.with_columns(policy_id=pl.Series(copy).cast(pl.String), row=row, lends=lends)
    table = rows.table[row].with_columns(about)
    claims = rows.listed
    if claims is not None:
        listed = claims.drop("policy_id").cast({"row": pl.Int64})
        claims = (
            about.filter(~pl.col("lends")).join(listed, on="row", maintain_order="left_right").drop("row")
        )
    lending = pl.when("lends")
    emptied = (lending.then(0).otherwise(name).alias(name) for name in (*count_columns(table), "exposure"))
    history = History(table.with_columns(emptied), claims)
    if as_of is not None and window:
        history = cut_to_windows(history, as_of)
    if on_time and _has_reports(rows):
        history = leave_out_of(history, pl.col("reported") >= pl.col("day"))
    # The lending row stands for the quoted period, whose end is known only if it is stored.
    changes = {"period": lending.then("day").otherwise("period")}
    if as_of is not None:
        own_end = pl.when(pl.col("period") == pl.col("day")).then(table["end"]).otherwise(OPEN_END)
        changes["end"] = lending.then(own_end).otherwise("end")
    if "of_group" in table.columns:
        name = pl.concat_str("group", pl.col("day").cast(pl.String), separator="\n")
        changes["group"] = pl.when(pl.col("group") == pl.col("of_group")).then(name)
    kept = [*rows.table.columns, *{"counted_from"}.intersection(history.periods.columns)]
    return Rows(history.periods.with_columns(**changes).select(kept), history.claims, firsts)
