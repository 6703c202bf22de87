"""Applying a checked file of periods to the stored history, within the caller's transaction."""

import math
from collections.abc import Iterator

import polars as pl

from core.errors import Notice
from core.history.latest import Latest, latest, latest_of
from core.history.periods import History, factor_column
from service.errors import Conflict
from service.ingest.results import PeriodImportReport
from service.ingest.rows.checked import Checked, Progress
from service.ingest.rows.exposure import default_exposure
from service.ingest.rows.terms import IS_OPEN
from service.store import bulk, totals
from service.store.database import Connection, query_of
from service.store.tables import portfolios as stored
from service.usecases.history import claim_files
from service.usecases.history.imports import (
    ImportOptions,
    Outcome,
    check_replacement,
    is_large,
    newer_policies,
    passed_over,
    respelt,
)
from service.usecases.history.merging import Merger
from service.usecases.portfolios import Portfolio


def _numbered_after(checked: Checked, last: int) -> Iterator[pl.DataFrame]:
    """The batches, with ids that follow `last`."""
    for batch in checked.batches():
        if checked.columns["policy_id"]:  # an export, which brings the ids of another portfolio
            numbers = batch["policy_id"].rle_id().cast(pl.Int64) + (last + 1)
            last = numbers[-1]
        else:
            numbers = batch["policy_id"].cast(pl.Int64) + last
        yield batch.with_columns(policy_id=numbers.cast(pl.String))


def _years(batch: pl.DataFrame) -> float:
    """Adds up the exposure, of which an open period gives that of one year."""
    exposure = pl.col("exposure")
    if "end" in batch.columns:
        exposure = pl.when(IS_OPEN).then(exposure / default_exposure(True)).otherwise(exposure)
    return float(batch.select(exposure.sum()).item())


def _note_latest(connection: Connection, portfolio: Portfolio, own: Latest, options: ImportOptions) -> None:
    """Keeps the last numbered period that a file gave exposure. A stray year such as 20245 moves nothing."""
    before = None if options.mode == "replace" else portfolio.latest_period
    found = max((x for x in (before, own.credible) if isinstance(x, int)), default=None)
    if found != portfolio.latest_period:
        stored.set_latest_period(connection, portfolio.name, found)


def apply(
    connection: Connection, portfolio: Portfolio, checked: Checked, options: ImportOptions, progress: Progress
) -> Outcome:
    """The caller holds the history's lock, and rolls back a dry run."""
    definition = portfolio.definition
    has_ids = definition.columns.policy_id is not None
    merging = options.mode in ("merge", "restate") and stored.has(connection, portfolio, "periods")
    if merging and not has_ids and checked.table.rows:
        raise Conflict(
            "mode_needed",
            f"{portfolio.name!r} has rows, and no `policy_id` to tell which of them this file repeats. "
            "Send it with `mode=replace`, or with `mode=append` if all its rows are new.",
        )
    if options.mode == "replace" and not has_ids:  # its claims name rows by numbers that are given out anew
        stored.clear(connection, portfolio, "claims")
    newer = newer_policies(connection, portfolio, options)
    if whole := options.mode == "replace" or is_large(connection, portfolio, checked, "rows"):
        totals.touch_all(connection, portfolio)
    merger, cleared = Merger(connection, portfolio, checked, options, newer, whole=whole), 0
    if replacing := options.mode == "replace" and stored.has(connection, portfolio, "periods"):
        check_replacement(checked)
        if not has_ids:  # with ids, the merger compares the periods as it deletes them
            cleared = totals.total(query_of(connection), portfolio, "rows")
            stored.clear(connection, portfolio, *["periods"] * merger.writing)
    batches = checked.batches()
    if options.mode == "append":
        batches = _numbered_after(checked, bulk.last_row_number(connection, portfolio))
    levels = [factor_column(name) for name, kind in definition.factors.items() if kind == "categorical"]

    rows = policy_count = count = 0
    ends: list[Latest] = []
    exposures, spared = [], newer.to_list() if options.mode == "replace" else []
    for given in batches:
        progress("storing", (rows - merger.cut_off) / checked.rows)
        if len(newer):
            is_newer = given["policy_id"].is_in(newer.implode())
            spared += given["policy_id"].filter(is_newer).to_list()
            if (given := given.filter(~is_newer)).is_empty():
                continue
        batch, fresh = merger.fitted(given)
        if merger.writing and batch.height:
            bulk.put_periods(
                connection, portfolio, respelt(connection, portfolio, batch, levels), fresh=fresh
            )
        rows += batch.height
        policy_count += batch["policy_id"].n_unique()
        count += int(batch["claims"].sum())
        exposures.append(_years(batch))
        ends.append(latest(History(batch)))
    warnings, (listed, told) = merger.finish(), passed_over(spared)
    if not options.dry_run:
        _note_latest(connection, portfolio, latest_of(ends), options)
        bulk.refresh_statistics(connection, portfolio, "periods", rows)
    rows -= merger.cut_off
    figures = {"rows": rows, "policies": policy_count, "claims": count, "exposure": math.fsum(exposures)}
    warnings += told
    if merger.has_claims:  # beside a stored history, they may be only those that came live
        warnings += claim_files.reconcile(connection, portfolio, complete=not (merging or replacing))[1]
    elif definition.columns.claims is None and definition.columns.amount is None:
        message = (
            "The portfolio counts its stored claims, and has none yet, so every policy looks claim-free. "
            "Import the file of claims before you train or quote."
        )
        warnings.append(Notice(code="no_claims_yet", message=message))
    figures |= {"replaced": cleared + merger.replaced, **listed}
    return Outcome(PeriodImportReport, figures, merger.problems.table(), warnings, merger.losses)
