"""Applying a checked file of claims to the stored history, within the caller's transaction."""

from typing import Any

import polars as pl

from core.errors import Notice
from service.errors import Conflict
from service.ingest.results import ClaimImportReport
from service.ingest.rows import matching
from service.ingest.rows.checked import Checked, Progress
from service.ingest.rows.problems import Problems
from service.store import bulk
from service.store.database import Connection
from service.store.tables import claims, policies
from service.store.tables import portfolios as stored
from service.usecases.history.imports import ImportOptions, Outcome, check_replacement, respelt
from service.usecases.portfolios import Portfolio

_LISTED = 100
_ANONYMOUS = pl.col("claim_id").is_null()
# A claim that matches no period stands for itself, so that sending it again doubles nothing.
_PLACE = pl.coalesce("period", "moment").alias("place")

# What an import may have to tell: the count and the first row fill the gaps.
_FINDINGS = {
    "claims_moved": "{} claim id(s), the first on row {}, were stored under another policy, and have moved.",
    "claims_without_ids_kept": (
        "{} claim(s) with an id, the first on row {}, fall in a period that also has stored claims with "
        "none. Both count. If they are the same claims, send all of them with `mode=replace`."
    ),
    "claim_outside_its_period": (
        "{} claim(s), the first on row {}, have a date outside the period that they name. The date was used."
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
    unmatched, listed, warnings = claims.count(connection, portfolio, unmatched=True), [], []
    if unmatched:
        first = claims.page(connection, portfolio, 0, _LISTED, matched=False)
        listed = first.select("policy_id", "claim_id", "date", period="moment").to_dicts()
        message = (
            f"{unmatched:,} stored claim(s) match no period, such as one of policy "
            f"{listed[0]['policy_id']!r} in {listed[0]['period']}. They are kept, and are matched once their "
            "period is stored."
        )
        warnings.append(Notice(code="unmatched_claims", message=message))
    figures = {"unmatched": unmatched, "unmatched_claims": listed, "disagreeing": 0, "disagreements": []}
    if (
        portfolio.definition.columns.claims
        and (found := claims.disagreements(connection, portfolio, _LISTED, complete=complete)).height
    ):
        policy_id, period, count, stored_count, total = found.row(0)
        figures |= {"disagreeing": total, "disagreements": found.drop("total").to_dicts()}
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


def _superseded(
    connection: Connection, portfolio: Portfolio, batch: pl.DataFrame, spans: pl.DataFrame, *, has_ids: bool
) -> tuple[pl.Series, pl.DataFrame]:
    """The stored claims that the rows with no id replace, and the rows that may repeat one that stays."""
    place = ["policy_id", "place"]
    before = matching.placed(claims.of_policies(connection, portfolio, batch["policy_id"]), spans)
    before = before.with_columns(_PLACE).filter(_ANONYMOUS if has_ids else True)
    gone = before.join(batch.filter(_ANONYMOUS), on=place, how="semi")
    return gone["id"], batch.join(before.join(gone, on="id", how="anti"), on=place, how="semi")


def _oddities(batch: pl.DataFrame, portfolio: Portfolio) -> dict[str, pl.DataFrame]:
    definition, found = portfolio.definition, {}
    if definition.dated:
        inside = pl.col("named").is_between(pl.col("period"), pl.col("end"))
        found["claim_outside_its_period"] = batch.filter(pl.col("date").is_not_null() & ~inside)
    if definition.type_columns:
        found["unknown_claim_type"] = batch.filter(~pl.col("type").is_in(definition.type_columns))
    return found


def apply(
    connection: Connection, portfolio: Portfolio, checked: Checked, options: ImportOptions, progress: Progress
) -> Outcome:
    """The caller holds the history's lock, and rolls back a dry run."""
    problems, columns = Problems(), checked.columns
    replaced = claims.count(connection, portfolio) if options.mode == "replace" else 0
    if replaced:
        check_replacement(checked)
        stored.clear(connection, portfolio, "claims")
    has_claims = stored.has(connection, portfolio, "claims")
    named = sum(batch["claim_id"].count() for batch in checked.batches())
    noted: dict[str, list[pl.Series]] = {code: [] for code in _FINDINGS}
    rows = count = 0
    for batch in checked.batches():
        progress("storing", rows / checked.rows)
        spans = bulk.spans(connection, portfolio, batch["policy_id"])
        batch = _placed(batch, spans, portfolio, problems, columns["date"] or columns["period"])
        found, gone = _oddities(batch, portfolio), []
        if has_claims:
            twins = claims.with_ids(connection, portfolio, batch["claim_id"])
            moved = batch.join(twins, on="claim_id").filter(pl.col("policy_id") != pl.col("policy_id_right"))
            found["claims_moved"], gone = moved, twins["id"].to_list()
        if has_claims and options.mode == "merge":
            ids, found["claims_without_ids_kept"] = _superseded(
                connection, portfolio, batch, spans, has_ids=named > 0
            )
            if len(ids) and checked.table.is_rejected_rows:
                raise Conflict(
                    "mode_needed",
                    "These are the rejected rows of a file with no claim ids, and would replace the other "
                    "claims of their periods. Send them with `mode=append`, or send the whole file again.",
                )
            gone += ids.to_list()
        claims.delete(connection, gone)
        claims.add(connection, portfolio, respelt(connection, portfolio, batch, ["type"]))
        for code, part in found.items():
            noted[code].append(part["row"])
        rows, count, replaced = (
            rows + batch.height,
            count + batch["policy_id"].n_unique(),
            replaced + len(gone),
        )
    bulk.refresh_statistics(connection, "claims")
    policies.recount(connection, portfolio)
    figures, warnings = reconcile(connection, portfolio)
    for code, parts in noted.items():
        if parts and len(numbers := pl.concat(parts)):
            warnings.append(
                Notice(code=code, message=_FINDINGS[code].format(f"{len(numbers):,}", numbers.min()))
            )
    totals = {"rows": rows, "policies": count, "claims": rows, "replaced": replaced}
    return Outcome(ClaimImportReport, totals | figures, problems.table(), warnings)
