"""Applying a checked file of periods to the stored history, within the caller's transaction."""

import math
from collections.abc import Iterator

import polars as pl

from core.errors import Notice
from core.history.periods import factor_column
from service.errors import Conflict
from service.ingest.results import PeriodImportReport
from service.ingest.rows import matching
from service.ingest.rows.checked import Checked, Progress
from service.ingest.rows.problems import Problems
from service.store import bulk
from service.store.database import Connection
from service.store.tables import claims
from service.store.tables import portfolios as stored
from service.usecases.history import claim_files
from service.usecases.history.imports import ImportOptions, Outcome, check_replacement, respelt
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


def _beside_stored(
    connection: Connection,
    portfolio: Portfolio,
    batch: pl.DataFrame,
    checked: Checked,
    options: ImportOptions,
    problems: Problems,
) -> tuple[pl.DataFrame, int]:
    """The rows that the stored periods leave room for, and how many of them replace one."""
    spans, columns = bulk.spans(connection, portfolio, batch["policy_id"]), checked.columns
    batch = matching.within_stored_limit(
        batch, spans, checked.limits.periods_per_policy, problems, columns["policy_id"]
    )
    if portfolio.definition.dated:
        batch = matching.without_stored_overlaps(
            batch, spans, problems, columns["period"], end_inclusive=options.end_inclusive
        )
    return batch, spans.join(batch, on=matching.KEY, how="semi").height


def apply(
    connection: Connection, portfolio: Portfolio, checked: Checked, options: ImportOptions, progress: Progress
) -> Outcome:
    """The caller holds the history's lock, and rolls back a dry run."""
    definition, problems = portfolio.definition, Problems()
    has_ids = definition.columns.policy_id is not None
    merging = options.mode == "merge" and stored.has(connection, portfolio, "periods")
    if merging and not has_ids:
        raise Conflict(
            "mode_needed",
            f"{portfolio.name!r} has rows, and no `policy_id` to tell which of them this file repeats. "
            "Send it with `mode=replace`, or with `mode=append` if all its rows are new.",
        )
    if options.mode == "replace" and not has_ids:  # its claims name rows by numbers that are given out anew
        stored.clear(connection, portfolio, "claims")
    has_claims = stored.has(connection, portfolio, "claims")
    # Only the comparison with stored claims needs the rows to be written.
    writing = has_claims or not options.dry_run
    replaced = bulk.count(connection, portfolio) if options.mode == "replace" else 0
    if replaced:
        check_replacement(checked)
        if writing:
            stored.clear(connection, portfolio, "periods")
    batches = checked.batches()
    if options.mode == "append":
        batches = _numbered_after(checked, bulk.last_row_number(connection, portfolio))
    levels = [factor_column(name) for name, kind in definition.factors.items() if kind == "categorical"]

    rows = policies = count = 0
    exposures = []
    for batch in batches:
        progress("storing", rows / checked.rows)
        if has_claims and definition.columns.claims is None:
            batch = matching.with_counts(batch, claims.of_policies(connection, portfolio, batch["policy_id"]))
            batch = matching.without_unexposed_claims(batch, problems, checked.columns["exposure"])
        twins = 0
        if merging:
            batch, twins = _beside_stored(connection, portfolio, batch, checked, options, problems)
        if writing and batch.height:
            bulk.put_periods(
                connection, portfolio, respelt(connection, portfolio, batch, levels), fresh=not twins
            )
        rows, replaced = rows + batch.height, replaced + twins
        policies += batch["policy_id"].n_unique()
        count += int(batch["claims"].sum())
        exposures.append(float(batch["exposure"].sum()))
    if not options.dry_run:
        bulk.refresh_statistics(connection, "periods")
    figures = {"rows": rows, "policies": policies, "claims": count, "exposure": math.fsum(exposures)}
    warnings = []
    if has_claims:  # beside a stored history, they may be only those that came live
        warnings = claim_files.reconcile(connection, portfolio, complete=not (merging or replaced))[1]
    elif definition.columns.claims is None:
        message = (
            "The portfolio counts its stored claims, and has none yet, so every policy looks claim-free. "
            "Import the file of claims before you train or quote."
        )
        warnings = [Notice(code="no_claims_yet", message=message)]
    return Outcome(PeriodImportReport, figures | {"replaced": replaced}, problems.table(), warnings)
