"""Applying a checked file of periods to the stored history, within the caller's transaction."""

import math
from collections.abc import Iterator

import polars as pl

from core.errors import Notice
from core.history.life.changes import split
from core.history.life.record import Life
from core.history.periods import factor_column, type_column
from service.errors import Conflict
from service.ingest.results import PeriodImportReport
from service.ingest.rows import matching, succession
from service.ingest.rows.checked import Checked, Progress
from service.ingest.rows.exposure import default_exposure
from service.ingest.rows.losses import Losses
from service.ingest.rows.matching import KEY
from service.ingest.rows.problems import Problems
from service.ingest.rows.terms import IS_OPEN
from service.store import bulk
from service.store.database import Connection, query_of
from service.store.tables import claims, policies, superseded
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


def _with_first_day(periods: pl.DataFrame, batch: pl.DataFrame) -> pl.DataFrame:
    """The stored periods of the batch's policies, each with the `first` day that the batch has for it."""
    return periods.join(batch.group_by("policy_id").agg(first=pl.col("period").min()), on="policy_id")


class _Merger:
    """Fits a file's batches into the stored history, and keeps count of what they change there."""

    def __init__(
        self, connection: Connection, portfolio: Portfolio, checked: Checked, options: ImportOptions
    ) -> None:
        self._connection, self._portfolio, self._checked = connection, portfolio, checked
        self._options, roles = options, portfolio.definition.columns
        self.problems, self.losses = Problems(), Losses()
        self.has_claims = stored.has(connection, portfolio, "claims")
        # With no ids, nothing tells which stored period a row stands for.
        self.compares = bool(roles.policy_id) and stored.has(connection, portfolio, "periods")
        self._live = superseded.with_live_claims(connection, portfolio)
        self._fields = set(bulk.in_use(connection, portfolio, "periods") if self.compares else ())
        self._compared = [name for name in ("claims", "amount") if getattr(roles, name)]
        self._compared = [name for name in self._compared if name == "claims" or name in self._fields]
        # What `replace` is about to clear, less the policies that the file has come to.
        everyone = None if self.compares and options.mode == "replace" else pl.Series([], dtype=pl.String)
        self._cleared = superseded.notable(connection, portfolio, self._fields, everyone)
        self._raised: list[pl.DataFrame] = []
        self._undated: list[str] = []
        self._revived: list[str] = []

    def _giving_way(self, batch: pl.DataFrame) -> pl.DataFrame:
        """Finds the stored periods that the batch takes the place of, if they hold a claim or a field."""
        if self._options.mode == "replace" or not self.compares:
            return self._cleared.join(batch, on="policy_id", how="semi")
        found = superseded.notable(self._connection, self._portfolio, self._fields, batch["policy_id"])
        if self._options.mode == "restate":
            return _with_first_day(found, batch).filter(pl.col("end") >= pl.col("first")).drop("first")
        return found.join(batch, on=KEY, how="semi")

    def _admitted(
        self,
        given: pl.DataFrame,
        spans: pl.DataFrame | None,
        before: pl.DataFrame,
        listed: pl.DataFrame | None,
    ) -> pl.DataFrame:
        """Returns the rows that the stored periods and claims leave room for."""
        columns, problems, batch = self._checked.columns, self.problems, given
        definition, restating = self._portfolio.definition, self._options.mode == "restate"
        if listed is not None:
            counted = matching.with_counts(
                batch, listed.filter("live") if definition.columns.claims else listed
            )
            counted = matching.without_unexposed_claims(counted, problems, columns["exposure"])
            batch = batch.join(counted, on=KEY, how="semi") if definition.columns.claims else counted
        batch = succession.without_extensions(batch, before, problems, columns.get("end", ""))
        if self._options.mode == "merge":
            batch = succession.within_stored_terms(batch, before, problems, columns.get("end", ""))
        if spans is not None:
            if restating:
                spans = _with_first_day(spans, given).filter(pl.col("period") < pl.col("first"))
            most = self._checked.limits.periods_per_policy
            batch = matching.within_stored_limit(batch, spans, most, problems, columns["policy_id"])
            if definition.dated and not restating:
                batch = matching.without_stored_overlaps(
                    batch, spans, problems, columns["period"], end_inclusive=self._options.end_inclusive
                )
        if restating and batch.height < given.height:
            broken = given.join(batch, on=KEY, how="anti")["policy_id"]
            batch = matching.without_broken_policies(batch, broken, problems, columns["policy_id"])
        return batch

    def _cut(self, straddling: pl.DataFrame) -> None:
        """Cuts each stored period that straddles its policy's first day in the file, as a change would."""
        connection, portfolio = self._connection, self._portfolio
        self._fields.add("term_end")  # which both parts get
        for policy_id, start, day in straddling.select(*KEY, "first").iter_rows():
            life, told = (
                Life(*policies.read_whole(query_of(connection), portfolio, policy_id)),
                list[Notice](),
            )
            earlier, later = split(life, day, told)
            for period in (*earlier, *later):
                if period.period == start or life.starting(period.period) is None:
                    policies.put_period(connection, portfolio, policy_id, period)
            self._undated += [policy_id] if told and portfolio.definition.columns.claims else []

    def fitted(self, given: pl.DataFrame) -> tuple[pl.DataFrame, int]:
        """Makes room for a batch. Returns its rows as they are to be stored, and how many they replace."""
        connection, portfolio, mode = self._connection, self._portfolio, self._options.mode
        definition, ids = portfolio.definition, given["policy_id"]
        counting = self.has_claims and definition.columns.claims is None
        claimants = ids if counting else self._live.filter(self._live.is_in(ids.implode()))
        listed = claims.of_policies(connection, portfolio, claimants) if len(claimants) else None
        spans = bulk.spans(connection, portfolio, ids) if self.compares and mode != "replace" else None
        before = self._giving_way(given)
        batch, replaced = self._admitted(given, spans, before, listed), 0
        if spans is not None and "cancelled" in self._fields:
            cancelled = superseded.notable(connection, portfolio, ["cancelled"], ids)
            self._revived += succession.revived(batch, cancelled, spans)
        if spans is not None and mode == "restate":
            dated = _with_first_day(spans, batch).filter(pl.col("end") >= pl.col("first"))
            replaced = dated.height
            if (straddling := dated.filter(pl.col("period") < pl.col("first"))).height:
                self._cut(straddling)
                dated = _with_first_day(bulk.spans(connection, portfolio, ids), batch)
            if straddling.height or batch.height < given.height:
                before = self._giving_way(batch)
            superseded.delete(connection, portfolio, dated.filter(pl.col("period") >= pl.col("first")))
        elif spans is not None:
            replaced = spans.join(batch, on=KEY, how="semi").height
            before = before.join(batch, on=KEY, how="semi")
        self._cleared = self._cleared.join(given, on="policy_id", how="anti")
        batch = succession.with_kept_fields(batch, before)
        if listed is not None and definition.columns.claims:
            types = {name: type_column(name) for name in definition.type_columns}
            batch, raised = succession.with_live_claims(batch, before, listed, types)
            self._raised.append(raised.select(*KEY, "claims", "sent"))
        succession.note_losses(batch, before, self._compared, self.losses)
        return batch, replaced

    def warnings(self) -> list[Notice]:
        """Ends the comparison, and tells what it found."""
        succession.note_losses(self._cleared.clear(), self._cleared, self._compared, self.losses)
        found = self.losses.warnings()
        if self._raised and (raised := pl.concat(self._raised)).height:
            policy_id, period, count, sent = raised.row(0)
            message = (
                f"{raised.height:,} period(s) keep a count above the file's, because a claim that was sent "
                f"on its own counts until it is withdrawn: policy {policy_id!r} counts {count} in {period}, "
                f"not {sent}. To lower the count, withdraw the claim."
            )
            found.append(Notice(code="count_below_claims", message=message))
        if self._undated:
            message = (
                f"In {len(self._undated):,} policies, such as {self._undated[0]!r}, a stored period was cut, "
                "and its claims with no date stay with the part before the file's rows. If those rows count "
                "them too, restate the policy from that period's start."
            )
            found.append(Notice(code="undated_claims", message=message))
        if self._revived:
            message = (
                f"{len(self._revived):,} cancelled policies, such as {self._revived[0]!r}, have a later "
                "period in the file. They are in force again, and will be renewed. If one is not, cancel it."
            )
            found.append(Notice(code="cover_after_cancellation", message=message))
        return found


def _years(batch: pl.DataFrame) -> float:
    """Adds up the exposure, of which an open period gives that of one year."""
    exposure = pl.col("exposure")
    if "end" in batch.columns:
        exposure = pl.when(IS_OPEN).then(exposure / default_exposure(True)).otherwise(exposure)
    return float(batch.select(exposure.sum()).item())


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
    merger = _Merger(connection, portfolio, checked, options)
    # Only the comparison with stored claims needs the rows to be written.
    writing = merger.has_claims or not options.dry_run
    replaced = bulk.count(connection, portfolio) if options.mode == "replace" else 0
    if replaced:
        check_replacement(checked)
        if writing:
            stored.clear(connection, portfolio, "periods")
    batches = checked.batches()
    if options.mode == "append":
        batches = _numbered_after(checked, bulk.last_row_number(connection, portfolio))
    levels = [factor_column(name) for name, kind in definition.factors.items() if kind == "categorical"]

    rows = policy_count = count = 0
    exposures = []
    for given in batches:
        progress("storing", rows / checked.rows)
        batch, superseding = merger.fitted(given)
        if writing and batch.height:
            fresh = not superseding or options.mode == "restate"
            bulk.put_periods(
                connection, portfolio, respelt(connection, portfolio, batch, levels), fresh=fresh
            )
        rows, replaced = rows + batch.height, replaced + superseding
        policy_count += batch["policy_id"].n_unique()
        count += int(batch["claims"].sum())
        exposures.append(_years(batch))
    if not options.dry_run:
        bulk.refresh_statistics(connection, "periods")
    figures = {"rows": rows, "policies": policy_count, "claims": count, "exposure": math.fsum(exposures)}
    warnings = merger.warnings()
    if merger.has_claims:  # beside a stored history, they may be only those that came live
        warnings += claim_files.reconcile(connection, portfolio, complete=not (merging or replaced))[1]
    elif definition.columns.claims is None and definition.columns.amount is None:
        message = (
            "The portfolio counts its stored claims, and has none yet, so every policy looks claim-free. "
            "Import the file of claims before you train or quote."
        )
        warnings.append(Notice(code="no_claims_yet", message=message))
    figures |= {"replaced": replaced}
    return Outcome(PeriodImportReport, figures, merger.problems.table(), warnings, merger.losses)
