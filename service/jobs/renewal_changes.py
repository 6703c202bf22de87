"""Finds the policies that were written between a recorded renewal's reading and its commit.

It compares a digest of each policy as it was rated with one of the policy as it is stored, so it does not
matter whether a call, a file or another job made the change.
"""

from collections.abc import Iterator
from typing import Literal

import polars as pl
from pydantic import Field

from core.errors import Notice
from core.frozen import Frozen
from core.history.book import LEVEL_SCALE
from core.history.due import Due, NextInWindow
from core.history.periods import History
from core.history.viewpoint import Viewpoint
from core.rating.renewal import renewal_of
from service.store import scanning
from service.store.database import Connection
from service.usecases.portfolios import Portfolio

_ROWS_AT_ONCE = 500_000


class ChangedPolicy(Frozen):
    """A policy that was written after the renewal had read it."""

    policy_id: str
    change: Literal["changed", "cancelled", "deleted", "added"] = Field(
        description="An `added` policy has become due, and has no row. The others have one, which is as read."
    )


def _row_digests(table: pl.DataFrame) -> pl.DataFrame:
    """A column that is null or false adds nothing, since a reading leaves out one that no policy uses."""
    cells = (
        pl.when(pl.col(name) if kind == pl.Boolean else pl.col(name).is_not_null()).then(
            pl.struct(
                name=pl.lit(name), cell=pl.col(name).cast(pl.String) if kind == pl.Categorical else name
            ).hash()
        )
        for name, kind in table.schema.items()
        if name != LEVEL_SCALE
    )
    return table.select("policy_id", digest=pl.sum_horizontal(cells).hash())


def digests(history: History) -> pl.DataFrame:
    """Each `policy_id`, with a `digest` of its periods and claims."""
    tables = (_row_digests(table) for table in (history.periods, history.claims) if table is not None)
    return pl.concat(tables).group_by("policy_id").agg(pl.col("digest").sum())


def _as_stored(
    connection: Connection, portfolio: Portfolio, rated: pl.Series, due: Due, view: Viewpoint
) -> Iterator[pl.DataFrame]:
    """Each policy that was rated or may be due: its digest `now`, and whether it is `due` and `cancelled`."""
    only = None
    if isinstance(due, NextInWindow):
        only = scanning.may_renew(connection, portfolio, (due.first, due.last)).union(rated)
    yield pl.DataFrame(
        schema={"policy_id": pl.String, "now": pl.UInt64, "cancelled": pl.Boolean, "due": pl.Boolean}
    )
    for history in scanning.scan(connection, portfolio, _ROWS_AT_ONCE, only):
        renewing = renewal_of(history, portfolio.definition, due, view).keys()["policy_id"]
        cancelled = pl.col("cancelled").last() if "cancelled" in history.periods.columns else pl.lit(False)
        ends = history.periods.group_by("policy_id").agg(cancelled=cancelled)
        found = digests(history).rename({"digest": "now"}).join(ends, on="policy_id")
        yield found.with_columns(due=pl.col("policy_id").is_in(renewing.implode()))


def changed_since(
    connection: Connection, portfolio: Portfolio, rated: pl.DataFrame, due: Due, view: Viewpoint
) -> list[ChangedPolicy]:
    """Compares the stored policies with the `digests` of those that were rated."""
    stored = pl.concat(_as_stored(connection, portfolio, rated["policy_id"], due, view))
    then, now = pl.col("digest"), pl.col("now")
    change = (
        pl.when(now.is_null())
        .then(pl.lit("deleted"))
        .when(then.is_null() & pl.col("due"))
        .then(pl.lit("added"))
        .when(then != now)
        .then(pl.when("cancelled").then(pl.lit("cancelled")).otherwise(pl.lit("changed")))
    )
    found = rated.join(stored, on="policy_id", how="full", coalesce=True).select("policy_id", change=change)
    return [ChangedPolicy(**row) for row in found.drop_nulls().sort("policy_id").iter_rows(named=True)]


def warnings(changed: list[ChangedPolicy]) -> list[Notice]:
    """Says that there are such policies, if there are."""
    message = (
        f"{len(changed):,} policies were changed, cancelled, deleted or added after the renewal had read "
        "them, and `changed_while_running` names them. Quote those again before you send their offers."
    )
    return [Notice(code="changed_while_running", message=message)] if changed else []
