"""Applying a checked file of claims to the stored history, within the caller's transaction."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from core.errors import Notice
from core.history.definition import Definition
from core.history.fields import CLAIM_FIELDS
from service.errors import Conflict
from service.ingest.results import ClaimImportReport
from service.ingest.rows import matching
from service.ingest.rows.checked import Checked, Progress
from service.ingest.rows.losses import Losses
from service.ingest.rows.pairing import paired
from service.ingest.rows.problems import Problems
from service.store import bulk, totals
from service.store.database import Connection, query_of
from service.store.tables import claims, policies
from service.store.tables import portfolios as stored
from service.usecases.history.accepted_terms import claims_before_bills
from service.usecases.history.imports import (
    ImportOptions,
    Outcome,
    check_replacement,
    is_large,
    newer_policies,
    passed_over,
    respelt,
)
from service.usecases.portfolios import Portfolio

_LISTED = 100
_AT_ONCE = 500_000
_ANONYMOUS = pl.col("claim_id").is_null()
# A claim that matches no period stands for itself, so that sending it again doubles nothing.
_PLACED = ["policy_id", "place"]
_PLACE = pl.coalesce("period", "moment").alias("place")

# What an import may have to tell: the count and the first row fill the gaps.
_FINDINGS = {
    "claims_moved": "{} claim id(s), the first on row {}, were stored under another policy, and have moved.",
    "claims_without_ids_kept": (
        "{} claim(s) with an id, the first on row {}, fall in a period that also has stored claims with "
        "none. Both count. If they are the same claims, send all of them with `mode=replace`."
    ),
    "live_claims_kept": (
        "{} claim(s) with no id, the first on row {}, fall in a period that also has a claim which was sent "
        "on its own, with another date. Both count. If they are the same claim, withdraw that one."
    ),
    "claim_outside_its_period": (
        "{} claim(s), the first on row {}, have a date outside the period that they name. The date was used."
    ),
    "affects_billed_term": (
        "{} new or changed claim(s), the first on row {}, are dated before an accepted term, whose "
        "coefficient stays. A correction's dry run shows what would be owed."
    ),
    "unknown_claim_type": (
        "{} claim(s), the first on row {}, have a type that is none of the `claims` columns."
    ),
}


def reconcile(
    connection: Connection, portfolio: Portfolio, *, complete: bool = True
) -> tuple[dict[str, Any], list[Notice]]:
    """Where the stored claims and periods do not agree.

    Unless the claims are meant to be `complete`, a count may be higher than the number of them.
    """
    totals.settle(connection, portfolio)
    unmatched, listed, warnings = totals.total(query_of(connection), portfolio, "unmatched"), [], []
    if unmatched:
        first = claims.first_unmatched(connection, portfolio, _LISTED)
        listed = first.select("policy_id", "claim_id", "date", period="moment").to_dicts()
        message = (
            f"{unmatched:,} stored claim(s) match no period, such as one of policy "
            f"{listed[0]['policy_id']!r} in {listed[0]['period']}. They are kept, and are matched once their "
            "period is stored."
        )
        warnings.append(Notice(code="unmatched_claims", message=message))
    figures = {"unmatched": unmatched, "unmatched_claims": listed, "disagreeing": 0, "disagreements": []}
    total, found = claims.disagreements(connection, portfolio, _LISTED, complete=complete)
    if total:
        policy_id, period, count, stored_count = found.row(0)
        figures |= {"disagreeing": total, "disagreements": found.to_dicts()}
        message = (
            f"In {total:,} period(s) the count differs from the number of stored claims: policy "
            f"{policy_id!r} has {count} in {period}, and {stored_count} claim(s). The counts of the `claims` "
            "column are used."
        )
        warnings.append(Notice(code="counts_disagree", message=message))
    return figures, warnings


def _placed(
    batch: pl.DataFrame, spans: pl.DataFrame, portfolio: Portfolio, problems: Problems, column: str
) -> pl.DataFrame:
    batch = batch.with_columns(moment=matching.moment(portfolio.definition)).rename({"period": "named"})
    batch = matching.placed(batch, spans)
    unexposed = (pl.col("exposure") == 0).fill_null(False)
    message = pl.format(
        "The claim falls in period {} of policy '{}', which has no exposure. Store its exposure first.",
        "period",
        "policy_id",
    )
    problems.add(batch.filter(unexposed), "claims_without_exposure", column, pl.col("moment"), message)
    return batch.filter(~unexposed).with_columns(_PLACE)


def _without_taken(batch: pl.DataFrame, twins: pl.DataFrame, problems: Problems, column: str) -> pl.DataFrame:
    """Refuses a row that would take a live claim from another policy, whose count would stay raised."""
    owners = twins.filter("live").select("claim_id", owner="policy_id")
    taken = batch.join(owners, on="claim_id").filter(pl.col("owner") != pl.col("policy_id"))
    message = pl.format("This claim was sent for policy '{}'. Withdraw it there first.", "owner")
    problems.add(taken, "claim_of_another_policy", column, pl.col("claim_id"), message)
    return batch.filter(~pl.col("row").is_in(taken["row"].implode()))


def _succeeding(
    batch: pl.DataFrame, old: pl.DataFrame, definition: Definition, columns: Mapping[str, str], losses: Losses
) -> pl.DataFrame:
    """Gives rows what they leave unsaid of their stored claims, which `old` has by `row`.

    A field with no column keeps its value. An empty cell clears it, unless the field is `kept`.
    """
    old = batch.select("row").join(old, on="row", how="left", maintain_order="left")
    moment, was = pl.col("moment"), pl.lit(old["moment"])
    # A row with no id is only likely to be the live claim, so it takes nothing away from it.
    likely, filled = _ANONYMOUS & pl.lit(old["live"]), {"live": pl.lit(old["live"])}
    for name, field in CLAIM_FIELDS.items():
        keeps = pl.lit(True) if field.kept or name == "claim_id" or not columns.get(name) else likely
        if name == "date":  # which must lie in the period that the row names
            until = pl.coalesce("end", moment.dt.offset_by("364d")) if definition.dated else moment
            keeps &= was.is_between(pl.coalesce("period", moment), until)
        filled[name] = pl.coalesce(*[name] * (name in batch.columns), pl.when(keeps).then(pl.lit(old[name])))
    batch = batch.with_columns(**filled)
    if definition.dated:
        batch = batch.with_columns(moment=pl.coalesce("date", moment))
    elif definition.columns.period and not columns["period"]:  # a period that was named beside the date stays
        is_named = was.ne_missing(pl.lit(old["date"]).dt.year())
        batch = batch.with_columns(moment=pl.coalesce(pl.when(is_named).then(was), moment))
    for name in CLAIM_FIELDS:
        values = batch.select("policy_id", "claim_id", period="moment", before=old[name], after=name)
        if name == "cost":
            losses.add("lowered", name, values.filter(pl.col("after").fill_null(0) < pl.col("before")))
        else:
            losses.add_cleared(name, values)
    return batch


def _note_removed(gone: pl.DataFrame, losses: Losses) -> None:
    rows = gone.select("policy_id", "claim_id", period="moment", before="cost", after=None)
    losses.add("removed", "cost", rows)


def _claimed(
    batch: pl.DataFrame, twins: pl.DataFrame, before: pl.DataFrame, *, replacing: bool, has_ids: bool
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Finds the stored claim of each `row` that has one, and the stored claims that the rows leave out.

    `twins` have the ids of rows. `before` are the claims of the batch's policies, each with its `place`.
    Where the file has ids, a row with none stands only for a claim with none.
    """
    old = twins.join(batch.select("row", "claim_id"), on="claim_id")
    rows = batch.join(old, on="row", how="anti") if replacing else batch.filter(_ANONYMOUS)
    before = before.filter(_ANONYMOUS if has_ids else True).join(rows, on=_PLACED, how="semi")
    pairs = paired(rows, before)
    left_out = before.join(pairs, on="id", how="anti")
    return pl.concat([old, before.join(pairs, on="id").select(old.columns)]), left_out


def _oddities(batch: pl.DataFrame, portfolio: Portfolio) -> dict[str, pl.DataFrame]:
    definition, found = portfolio.definition, {}
    if definition.dated:
        inside = pl.col("named").is_between(pl.col("period"), pl.col("end"))
        found["claim_outside_its_period"] = batch.filter(pl.col("date").is_not_null() & ~inside)
    if definition.type_columns:
        found["unknown_claim_type"] = batch.filter(~pl.col("type").is_in(definition.type_columns))
    return found


def _policy_years(lost: int, placed_by_year: int) -> list[Notice]:
    """Warns when many of the claims that the year of their date placed match no period."""
    if lost < max(2, 0.05 * placed_by_year):
        return []
    message = (
        f"{lost:,} of {placed_by_year:,} claims match no period in the year of their date. The periods may "
        "be policy years, and then others are in the wrong one. Give each claim's `period` in "
        "`claim_columns`, or define the portfolio with `start` and `end`."
    )
    return [Notice(code="maybe_policy_years", message=message)]


def apply(
    connection: Connection, portfolio: Portfolio, checked: Checked, options: ImportOptions, progress: Progress
) -> Outcome:
    """The caller holds the history's lock, and rolls back a dry run."""
    problems, losses, columns = Problems(), Losses(), checked.columns
    has_claims, replacing = stored.has(connection, portfolio, "claims"), options.mode == "replace"
    newer = newer_policies(connection, portfolio, options)
    protected, spared = claims.of_policies(connection, portfolio, newer), newer.to_list() if replacing else []
    cleared = None  # what `replace` has deleted, less the claims that the file has given again
    if replacing and has_claims:
        check_replacement(checked)
        cleared = pl.concat(claims.scan(connection, portfolio, _AT_ONCE)).join(protected, on="id", how="anti")
        stored.clear(connection, portfolio, "claims")
        claims.add(connection, portfolio, protected)
    has_ids = any(batch["claim_id"].count() for batch in checked.batches())
    noted: dict[str, list[pl.Series]] = {code: [] for code in _FINDINGS}
    rows = count = replaced = by_year = lost = 0
    touched = set[str]()
    if whole := replacing or is_large(connection, portfolio, checked, "listed"):
        totals.touch_all(connection, portfolio)
    for batch in checked.batches():
        progress("storing", rows / checked.rows)
        if len(newer):
            spared += (
                batch["policy_id"].filter(is_newer := batch["policy_id"].is_in(newer.implode())).to_list()
            )
            spared += protected.join(batch, on="claim_id", how="semi")["policy_id"].to_list()
            batch = batch.filter(~is_newer).join(protected, on="claim_id", how="anti", maintain_order="left")
        spans = bulk.spans(connection, portfolio, batch["policy_id"])
        batch = _placed(batch, spans, portfolio, problems, columns["date"] or columns["period"])
        found = _oddities(batch, portfolio)
        if portfolio.definition.columns.period:
            periods = batch.filter(pl.col("named").is_null()).join(spans, on="policy_id", how="semi")[
                "period"
            ]
            by_year, lost = by_year + len(periods), lost + periods.null_count()
        if has_claims:
            if cleared is None:
                twins = claims.with_ids(connection, portfolio, batch["claim_id"])
                ids = batch["policy_id"] if options.mode == "merge" else batch["policy_id"].clear()
                before = claims.of_policies(connection, portfolio, ids)
            else:
                twins, before = (cleared.join(batch, on=x, how="semi") for x in ("claim_id", "policy_id"))
            if portfolio.definition.columns.claims:
                batch = _without_taken(batch, twins, problems, columns["claim_id"])
                twins = twins.join(batch, on="claim_id", how="semi")
            before = matching.placed(before, spans).with_columns(_PLACE)
            old, left_out = _claimed(batch, twins, before, replacing=replacing, has_ids=has_ids)
            found["live_claims_kept"] = batch.join(old, on="row", how="anti").join(
                left_out.filter("live"), on=_PLACED, how="semi"
            )
            if cleared is None:
                gone = pl.concat(x.select("id", "policy_id") for x in (old, left_out.filter(~pl.col("live"))))
                _check_mended_rows(checked, len(gone) - twins.height)
                staying = before.filter(_ANONYMOUS, ~pl.col("id").is_in(gone["id"].implode()))
                found["claims_without_ids_kept"] = batch.join(staying, on=_PLACED, how="semi")
                found["claims_moved"] = batch.join(old, on="row").filter(
                    pl.col("policy_id") != pl.col("policy_id_right")
                )
                _note_removed(left_out.filter(~pl.col("live")), losses)
                claims.delete(connection, portfolio, gone)
                touched.update(gone["policy_id"])
                replaced += len(gone)
            else:
                cleared, replaced = cleared.join(old, on="id", how="anti"), replaced + old.height
            batch = _succeeding(batch, old, portfolio.definition, columns, losses)
        claims.add(connection, portfolio, batch := respelt(connection, portfolio, batch, ["type"]))
        found["affects_billed_term"] = claims_before_bills(
            connection, portfolio, batch, old if has_claims else None
        )
        touched.update(() if whole else batch["policy_id"])
        for code, part in found.items():
            noted[code].append(part["row"])
        rows, count = rows + batch.height, count + batch["policy_id"].n_unique()
    listed, warnings = passed_over(spared)
    if cleared is not None:
        warnings += _restore_live(connection, portfolio, cleared.filter("live"))
        _note_removed(dropped := cleared.filter(~pl.col("live")), losses)
        replaced += dropped.height
    bulk.refresh_statistics(connection, portfolio, "claims", rows)
    policies.recount(connection, portfolio, None if whole else touched)
    figures, disagreements = reconcile(connection, portfolio)
    warnings += disagreements + _policy_years(lost, by_year) + losses.warnings()
    for code, parts in noted.items():
        if parts and len(numbers := pl.concat(parts)):
            warnings.append(
                Notice(code=code, message=_FINDINGS[code].format(f"{len(numbers):,}", numbers.min()))
            )
    counts = {"rows": rows, "policies": count, "claims": rows, "replaced": replaced}
    return Outcome(ClaimImportReport, counts | figures | listed, problems.table(), warnings, losses)


def _check_mended_rows(checked: Checked, superseded: int) -> None:
    if superseded and checked.table.is_rejected_rows:
        raise Conflict(
            "mode_needed",
            "These are the rejected rows of a file with no claim ids, and would replace the other "
            "claims of their periods. Send them with `mode=append`, or send the whole file again.",
        )


def _restore_live(connection: Connection, portfolio: Portfolio, live: pl.DataFrame) -> list[Notice]:
    """Puts back the claims that came live and are not in a file that replaces all others."""
    if live.is_empty():
        return []
    claims.add(connection, portfolio, live)
    message = (
        f"{live.height:,} claim(s) that were sent on their own, such as {live['claim_id'][0]!r}, are not in "
        "the file. They count until they are withdrawn."
    )
    return [Notice(code="live_claims_not_in_file", message=message)]
