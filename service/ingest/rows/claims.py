"""This module reads and checks a file of claims, one to a row. It does not match them to periods."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import polars as pl

from core.errors import InputError, Notice
from core.history.checks import REPORTED
from core.history.definition import Definition
from core.history.fields import CLAIM_FIELDS
from core.history.periods import CLAIM_SCHEMA, OPTIONAL_CLAIM_SCHEMA
from service.ingest.fields import claim_fields
from service.ingest.options import Limits, ReadOptions
from service.ingest.rows.checked import Checked, Progress, collect
from service.ingest.rows.convert import Converter
from service.ingest.rows.duplicates import Duplicates, Recoveries, added_up
from service.ingest.scratch import Scratch, Sorter


def read_claims(
    path: Path,
    definition: Definition,
    options: ReadOptions,
    limits: Limits,
    *,
    levels: Mapping[str, Sequence[str]],
    workdir: Path,
    progress: Progress = lambda stage, fraction: None,
) -> Checked:
    """Reads a file of claims. An unreadable file is refused; a bad row is only left out and listed."""
    progress("reading", 0.0)
    scratch = Scratch(workdir)
    # A type that has a count column is spelt as that column is.
    known = {"type": [*definition.type_columns, *levels.get("type", ())]}
    wanted = claim_fields(definition, signed=options.on_duplicate == "sum")
    try:
        converter = Converter(path, wanted, options, limits, known, scratch)
    except InputError as error:
        if definition.claim_columns or error.code != "missing_column":
            raise
        raise InputError(
            "no_claim_columns",
            "The portfolio does not say how to read a file of claims. Add `claim_columns` to its definition.",
        ) from None
    fields = converter.fields
    by_id, by_policy = (Sorter(key, fields[key].column, scratch) for key in ("claim_id", "policy_id"))
    unplaced = pl.col("date").is_null() & pl.col("period").is_null() & ~pl.col("bad")
    message = pl.lit("The claim has no date and no period. Fill one in.")
    when = fields["date"].column or fields["period"].column
    done = 0
    for frame in converter.frames():
        converter.problems.add(frame.filter(unplaced), "missing_value", when, pl.lit(None), message)
        frame = _without_contradictions(frame.with_columns(bad=pl.col("bad") | unplaced), converter)
        by_id.add(frame.filter(pl.col("claim_id").is_not_null()))
        by_policy.add(frame.filter(pl.col("claim_id").is_null() & ~pl.col("bad")))
        done += frame.height
        progress("reading", 0.3 + 0.4 * done / converter.table.rows)
    for batch in _one_row_for_each_id(by_id, converter, options):
        by_policy.add(batch)
    batches = by_policy.batches("period", "date", "row")
    names = ["row", *CLAIM_SCHEMA, *(name for name in OPTIONAL_CLAIM_SCHEMA if name in fields), "period"]
    return collect((batch.select(names) for batch in batches), converter, scratch)


def _without_contradictions(frame: pl.DataFrame, converter: Converter) -> pl.DataFrame:
    """Marks as bad a recovery that belongs to no claim, and a claim reported before it occurred."""
    lone = "A cost of {} is a recovery, but the row has no claim id by which to add it up. Give one."
    is_lone = ((frame["cost"] < 0) & frame["claim_id"].is_null()).fill_null(False)
    headers, problems = {name: field.column for name, field in converter.fields.items()}, converter.problems
    problems.add(
        frame.filter(is_lone), "out_of_range", headers["cost"], pl.col("cost"), pl.format(lone, "cost")
    )
    return frame.with_columns(bad=pl.col("bad") | is_lone | problems.check([REPORTED], frame, headers))


def _one_row_for_each_id(by_id: Sorter, converter: Converter, options: ReadOptions) -> Iterator[pl.DataFrame]:
    column = converter.fields["claim_id"].column
    subject = pl.format("Claim '{}'", "claim_id")
    duplicates = Duplicates(("claim_id",), options.on_duplicate, converter.problems, column, subject)
    sums, recoveries = added_up(CLAIM_FIELDS, converter.fields), Recoveries("cost")
    remedy = "take `claim_id` out of `claim_columns`"
    hint = f" The rows differ; if {column!r} does not identify a claim, {remedy}."
    repeated = 0
    for batch in by_id.batches("row"):
        if options.on_duplicate != "sum":  # two equal payments on one claim are both to be added
            distinct = batch.unique(batch.drop("row").columns, keep="first", maintain_order=True)
            repeated += batch.height - distinct.height
            batch = distinct
        yield recoveries.settle(duplicates.settle(batch, sums, hint).filter(~pl.col("bad")))
    converter.warnings += duplicates.warnings() + recoveries.warnings()
    if repeated:
        message = (
            f"{repeated:,} row(s) repeat another claim exactly, its id included. Each claim counts once."
        )
        converter.warnings.append(Notice(code="repeated_claims", message=message))
