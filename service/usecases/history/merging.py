"""Fitting a file's batches of periods into the stored policies, and counting what that changes there."""

from collections.abc import Iterator
from functools import cache, partial

import polars as pl

from core.errors import Notice
from core.history.fields import PERIOD_FIELDS, SENT_BILL, roles
from core.history.life.changes import split
from core.history.life.record import Life
from core.history.periods import factor_column, period_schema, type_column
from service.ingest.rows import matching, succession
from service.ingest.rows.checked import Checked
from service.ingest.rows.losses import Losses
from service.ingest.rows.matching import KEY
from service.ingest.rows.problems import Problems
from service.store import bulk
from service.store.database import Connection, query_of
from service.store.tables import claims, models, periods, policies
from service.store.tables import portfolios as stored_portfolios
from service.usecases.history.accepted_terms import Touched, spared, with_long_rows_cut
from service.usecases.history.imports import ImportOptions
from service.usecases.history.settling import (
    SETTLED,
    Overruled,
    bills_disagree,
    has_default_exposure,
    mark,
    settled_table,
)
from service.usecases.portfolios import Portfolio

_FROM_FIRST = pl.col("end") >= pl.col("first")


def _with_first_day(stored: pl.DataFrame, batch: pl.DataFrame) -> pl.DataFrame:
    """The stored periods of the batch's policies, each with the `first` day that the batch has for it."""
    firsts = batch.group_by("policy_id").agg(first=pl.col("period").min())
    return stored.join(firsts, on="policy_id", maintain_order="left")


class Merger:
    """Takes a file's batches in order, makes room for each, and gives its rows as they are to be stored."""

    def __init__(
        self,
        connection: Connection,
        portfolio: Portfolio,
        checked: Checked,
        options: ImportOptions,
        newer: pl.Series,
        *,
        whole: bool,
    ) -> None:
        """Unless it may look at the `whole` history, it reads only the file's own policies."""
        self._connection, self._portfolio, self._checked, self._options = (
            connection,
            portfolio,
            checked,
            options,
        )
        definition, self._newer = portfolio.definition, newer
        self.problems, self.losses, self.replaced = Problems(), Losses(), 0
        self.cut_off = 0  # the periods that were cut off a row, and are no rows of the file
        self.has_claims = stored_portfolios.has(connection, portfolio, "claims")
        # Only the comparison with stored claims needs the rows of a dry run to be written.
        self.writing = self.has_claims or not options.dry_run
        # With no ids, nothing tells which stored period a row stands for.
        self._compares = bool(definition.columns.policy_id) and stored_portfolios.has(
            connection, portfolio, "periods"
        )
        own = None if whole else pl.concat([newer.clear(), *(x["policy_id"] for x in checked.batches())])
        self._live = periods.with_live_claims(connection, portfolio, own)
        self._names = {"claims", *map(type_column, definition.type_columns), "prior_frequency", "changed"}
        self._names |= bulk.in_use(connection, portfolio, "periods", own).keys() if self._compares else set()
        self._names |= self._with_empty_cells() if self._compares else set()
        self._compared = [
            x for x in ("claims", "amount") if getattr(definition.columns, x) and x in self._names
        ]
        self._scales = cache(partial(models.scales_scheduled, connection, portfolio))
        self._waiting = self._none = self._read(newer.clear())  # what `replace` has deleted, and not come to
        self._ranges: Iterator[tuple[bulk.PolicyRange, pl.DataFrame]] = iter(())
        self._reached: str | None = None  # the last policy that `replace` has deleted, while any are left
        if self._compares and options.mode == "replace":
            self._ranges, self._reached = periods.in_ranges(connection, portfolio, self._names), ""
        self._raised: list[pl.DataFrame] = []
        self._overruled: list[Overruled] = []
        self._tariff_changes: list[pl.Series] = []
        self._undated: list[str] = []
        self._revived: list[str] = []
        self._columns = partial(periods.of_policies, connection, portfolio)
        self._touched = Touched(definition, self._columns)

    def _with_empty_cells(self) -> set[str]:
        """The columns in which the file may clear a stored value."""
        names = period_schema(self._portfolio.definition).keys()
        return {
            column.name for batch in self._checked.batches() for column in batch if column.has_nulls()
        } & names

    def _read(self, policy_ids: pl.Series) -> pl.DataFrame:
        return periods.of_policies(self._connection, self._portfolio, self._names, policy_ids)

    def _deleted(self, policy_ids: pl.Series | None) -> pl.DataFrame:
        """Deletes for `replace` up to these policies, or to the end. Returns their stored periods."""
        last, found = None if policy_ids is None else str(policy_ids.max()), []
        own = (
            pl.lit(False) if policy_ids is None else pl.col("policy_id").is_in(policy_ids.unique().implode())
        )
        passed = pl.lit(True) if last is None else pl.col("policy_id") <= last
        while True:
            found.append(self._waiting.filter(own))
            lost, self._waiting = self._waiting.filter(passed & ~own), self._waiting.filter(~passed)
            succession.note_losses(lost.clear(), lost, self._compared, self.losses)
            if self._reached is None or (last is not None and self._reached >= last):
                return pl.concat(found)
            policies_in, rows = next(self._ranges)
            self._waiting = rows.filter(~pl.col("policy_id").is_in(self._newer.implode()))
            self._reached, self.replaced = policies_in.last, self.replaced + self._waiting.height
            if self.writing:
                periods.delete_range(self._connection, self._portfolio, policies_in, self._newer)

    def _giving_way(self, batch: pl.DataFrame, stored: pl.DataFrame) -> pl.DataFrame:
        """The stored periods that the batch takes the place of."""
        if self._options.mode == "restate":
            return (
                _with_first_day(stored.filter(~spared(batch, stored)), batch)
                .filter(_FROM_FIRST)
                .drop("first")
            )
        if self._options.mode == "replace":
            return stored
        return stored.join(batch, on=KEY, how="semi", maintain_order="left")

    def _admitted(
        self, given: pl.DataFrame, stored: pl.DataFrame, listed: pl.DataFrame | None
    ) -> pl.DataFrame:
        """Returns the rows that the stored periods and claims leave room for."""
        columns, problems, batch = self._checked.columns, self.problems, given
        definition, mode = self._portfolio.definition, self._options.mode
        if listed is not None:
            counted = matching.with_counts(
                batch, listed.filter("live") if definition.columns.claims else listed
            )
            counted = matching.without_unexposed_claims(counted, problems, columns["exposure"])
            batch = (
                batch.join(counted, on=KEY, how="semi", maintain_order="left")
                if definition.columns.claims
                else counted
            )
        if "cancelled" in stored.columns:
            batch = succession.without_extensions(
                batch, self._giving_way(given, stored), problems, columns.get("end", "")
            )
        if mode == "merge":
            batch = succession.within_stored_terms(batch, stored, problems, columns.get("end", ""))
        if self._compares and mode != "replace":
            spans = stored.select(*KEY, "end")
            if mode == "restate":
                spans = _with_first_day(spans, given).filter(pl.col("period") < pl.col("first"))
            most = self._checked.limits.periods_per_policy
            batch = matching.within_stored_limit(batch, spans, most, problems, columns["policy_id"])
            if definition.dated and mode != "restate":
                batch = matching.without_stored_overlaps(
                    batch, spans, problems, columns["period"], end_inclusive=self._options.end_inclusive
                )
        if mode == "restate" and batch.height < given.height:
            broken = given.join(batch, on=KEY, how="anti")["policy_id"]
            batch = matching.without_broken_policies(batch, broken, problems, columns["policy_id"])
        return batch

    def _with_stated(self, stored: pl.DataFrame) -> pl.DataFrame:
        """Marks the stored exposures that were `stated`, if the file has none to put in their place."""
        if self._checked.columns["exposure"]:
            return stored.with_columns(stated=False)
        return stored.with_columns(stated=~has_default_exposure(stored, self._portfolio.definition))

    def _cut(self, batch: pl.DataFrame, stored: pl.DataFrame) -> bool:
        """Cuts each stored period that straddles its policy's first day in the file. Says if any did."""
        connection, portfolio = self._connection, self._portfolio
        straddling = _with_first_day(stored, batch).filter(_FROM_FIRST, pl.col("period") < pl.col("first"))
        if straddling.is_empty():
            return False
        self._names.add("term_end")  # which both parts get
        for policy_id, start, day in straddling.select(*KEY, "first").iter_rows():
            life, told = (
                Life(*policies.read_whole(query_of(connection), portfolio, policy_id)),
                list[Notice](),
            )
            earlier, later = split(life, day, told)
            for period in (*earlier, *later):
                if period.period == start or life.starting(period.period) is None:
                    policies.put_periods(connection, portfolio, {policy_id: [period]})
            self._undated += [policy_id] if told and portfolio.definition.columns.claims else []
        return True

    def _settled(self, batch: pl.DataFrame, stored: pl.DataFrame, before: pl.DataFrame) -> pl.DataFrame:
        """Settles the terms of the batch's policies. That may change stored periods that the file leaves."""
        present = {*batch.columns, *stored.columns}
        if present.isdisjoint(("term_end", "billed_level", "accepted")):
            return batch
        shared = (*KEY, "end", "term_end", "cancelled", *SETTLED, *map(mark, SETTLED))
        own = batch.select(pl.selectors.by_name(shared, require_all=False)).with_columns(sent=True)
        own = own if "end" in own.columns else own.with_columns(end="period")
        staying = stored.join(batch, on="policy_id", how="semi").join(before, on=KEY, how="anti")
        staying = staying.select(pl.selectors.by_name(shared, require_all=False)).with_columns(sent=False)
        whole = pl.concat([own, staying], how="diagonal")
        whole = whole.sort(KEY) if staying.height else whole
        after, overruled = settled_table(whole, stored, self._portfolio.definition, self._scales)
        self._overruled += overruled
        names = [name for name in SETTLED if name in after.columns]
        if staying.height and self.writing:
            differs = pl.any_horizontal(
                pl.col(x).ne_missing(whole.get_column(x, default=None)) for x in names
            )
            periods.update(self._connection, self._portfolio, after.filter(~pl.col("sent") & differs), names)
        return batch.with_columns(after.filter("sent").select(names))

    def fitted(self, given: pl.DataFrame) -> tuple[pl.DataFrame, bool]:
        """Makes room for a batch. Returns its rows as they are to be stored, and whether all are then new."""
        connection, portfolio, mode = self._connection, self._portfolio, self._options.mode
        definition, ids = portfolio.definition, given["policy_id"]
        counting = self.has_claims and definition.columns.claims is None
        claimants = ids if counting else self._live.filter(self._live.is_in(ids.implode()))
        listed = claims.of_policies(connection, portfolio, claimants) if len(claimants) else None
        stored = (
            self._none if not self._compares else self._deleted(ids) if mode == "replace" else self._read(ids)
        )
        claims_of = partial(claims.of_policies, connection, portfolio)
        cut = with_long_rows_cut(
            given, stored, definition, claims_of, self._columns, restates=mode != "merge"
        )
        batch = self._admitted(cut, stored, listed)
        if cut is not given:
            self.cut_off += batch.join(given, on=KEY, how="anti").height
        before = self._giving_way(batch, stored := self._with_stated(stored))
        self._touched.see(batch, stored, before)
        if mode != "replace":
            self.replaced += before.height
            self._revived += succession.revived(batch, stored) if "cancelled" in stored.columns else []
        if mode == "restate":
            if self._cut(batch, before):
                before = self._giving_way(batch, stored := self._with_stated(self._read(ids)))
            periods.delete(connection, portfolio, before.join(batch, on=KEY, how="anti"))
        has_exposure = bool(self._checked.columns["exposure"])
        marks = {mark(x): pl.col(x).is_not_null() if x in batch.columns else False for x in SENT_BILL}
        batch = batch.with_columns(**marks, **{mark("exposure"): not has_exposure})
        if before.height:
            batch = succession.with_kept_fields(batch, before)
            batch = (
                batch if has_exposure else succession.with_stated_exposures(batch, before, mark("exposure"))
            )
        batch = self._settled(batch, stored, before)
        if listed is not None and (definition.columns.claims or definition.columns.amount):
            batch, raised = succession.with_live_claims(batch, before, listed, definition)
            self._raised.append(raised)
        if before.height:
            self._note(batch, before)
        return batch, mode == "replace" or before.is_empty()

    def _note(self, batch: pl.DataFrame, before: pl.DataFrame) -> None:
        """Notes what the rows, as they are to be stored, take away from the periods that give way."""
        factors = map(factor_column, self._portfolio.definition.factors)
        names = [x for x in (*roles(PERIOD_FIELDS), *factors) if x in before.columns and x in batch.columns]
        twins = before.join(batch, on=KEY, how="left", suffix=":new", maintain_order="left")
        compared = [*self._compared, *["end"] * self._portfolio.definition.dated]
        differs = pl.any_horizontal(
            pl.col("row").is_null(), *(pl.col(x).ne_missing(pl.col(f"{x}:new")) for x in compared)
        )
        succession.note_losses(
            batch, twins.filter(differs).select(before.columns), self._compared, self.losses
        )
        twins = twins.drop_nulls("row")
        for name in names:
            self.losses.add_cleared(
                name.removeprefix("factor:"), twins.select(*KEY, before=name, after=f"{name}:new")
            )
        lost = pl.col("stated") & pl.col(mark("exposure")) & (pl.col("exposure") != pl.col("exposure:new"))
        self.losses.add(
            "cleared", "exposure", twins.filter(lost).select(*KEY, before="exposure", after="exposure:new")
        )
        if "prior_frequency" in names:
            change = twins["prior_frequency:new"] / twins["prior_frequency"] - 1
            self._tariff_changes.append(change.filter(change.abs() > 1e-9))

    def finish(self) -> list[Notice]:
        """Ends the comparison, and tells what it found."""
        self._deleted(None)
        found = self.losses.warnings() + bills_disagree(self._overruled) + self._touched.warnings()
        raised = (
            pl.concat(self._raised).partition_by("field", include_key=False, as_dict=True)
            if self._raised
            else {}
        )
        for (noun,), rows in raised.items():
            policy_id, period, kept, sent = rows.row(0)
            message = (
                f"{rows.height:,} period(s) keep their {noun} above the file's, because a claim that was "
                f"sent on its own counts until it is withdrawn: policy {policy_id!r} counts {kept:.10g} in "
                f"{period}, not {sent:.10g}. To lower the {noun}, withdraw the claim."
            )
            found.append(Notice(code=f"{noun}_below_claims", message=message))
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
        if (
            self._portfolio.active_version
            and self._tariff_changes
            and len(changes := pl.concat(self._tariff_changes))
        ):
            message = (
                f"The file changes the stored `prior_frequency` of {len(changes):,} period(s), by "
                f"{changes.sum() / len(changes):+.1%} on average. Model {self._portfolio.active_version} was "
                "calibrated on the old values, and its quotes now read the new ones. Train a model on them."
            )
            found.append(Notice(code="tariff_replaced", message=message))
        return found
