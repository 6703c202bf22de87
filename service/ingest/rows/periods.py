"""This module reads and checks a file of policy periods."""

import datetime as dt
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import polars as pl

from core.errors import Notice
from core.history.definition import Definition
from core.history.fields import PERIOD_FIELDS
from core.history.periods import OPTIONAL_PERIOD_SCHEMA, factor_column, period_schema, type_column
from core.history.terms import is_open
from service.ingest.fields import period_fields
from service.ingest.formats.totals import doubtful_total
from service.ingest.options import Limits, ReadOptions
from service.ingest.rows.ages import ENOUGH_ROWS, rising_numbers, with_possible_ages
from service.ingest.rows.checked import Checked, Progress, collect
from service.ingest.rows.convert import Converter
from service.ingest.rows.duplicates import Duplicates, Recoveries, added_up
from service.ingest.rows.exposure import Exposures
from service.ingest.rows.matching import (
    ONE_DAY_HINT,
    OPEN_HINT,
    without_broken_policies,
    without_unexposed_claims,
)
from service.ingest.rows.problems import Problems
from service.ingest.rows.terms import TermSurvey, with_last_days
from service.ingest.scratch import Scratch, Sorter


def read_periods(
    path: Path,
    definition: Definition,
    options: ReadOptions,
    limits: Limits,
    *,
    levels: Mapping[str, Sequence[str]],
    workdir: Path,
    progress: Progress = lambda stage, fraction: None,
    observed_until: dt.date | None = None,
    whole_policies: bool = False,
) -> Checked:
    """Reads a file of periods. An unreadable file is refused; a bad row is only left out and listed.

    With `whole_policies`, a bad row takes the other rows of its policy with it.
    """
    options.check(definition, observed_until)
    progress("reading", 0.0)
    scratch = Scratch(workdir)
    wanted = period_fields(
        definition, signed=options.on_duplicate == "sum", gaps=options.on_missing == "keep"
    )
    converter = Converter(path, wanted, options, limits, levels, scratch)
    fields, problems = converter.fields, converter.problems
    exposures = Exposures(fields["exposure"], definition, options, observed_until, problems)
    sorter = Sorter("policy_id", fields["policy_id"].column, scratch)
    done = anniversaries = 0
    # Where there are ids, a total in the midst of the table has its label there, or no id at all.
    has_ids = bool(fields["policy_id"].columns)
    labels = ["policy_id"] if has_ids else [name for name, field in fields.items() if field.kind == "level"]
    total, undated = None, [pl.Series(dtype=pl.String)]
    for frame in converter.frames():
        total = total or doubtful_total(frame.filter(~pl.col("bad")), labels)
        frame = _with_defaults(frame, converter, definition, done)
        if definition.dated:
            frame = with_last_days(frame, fields, options.end_inclusive, problems)
            anniversaries += frame.select((pl.col("end") == pl.col("period").dt.offset_by("1y")).sum()).item()
        frame = with_possible_ages(frame, definition.ages, problems)
        sorter.add(exposures.in_years(frame).drop_nulls(["policy_id", "period"]))
        undated.append(frame["policy_id"].filter(frame["period"].is_null()))
        done += frame.height
        progress("reading", 0.3 + 0.4 * done / converter.table.rows)
    exposures.check_unit()
    converter.warnings += [total] if total else []
    if options.end_inclusive and 2 * anniversaries > done:
        message = (
            "Most periods end on the anniversary of their start, and so cover a year and a day. "
            "If `end` is the first day not covered, set `end_inclusive=false`."
        )
        converter.warnings.append(Notice(code="ends_on_anniversary", message=message))

    def batches() -> Iterator[pl.DataFrame]:
        id_column = fields["policy_id"].column
        subject = pl.format("Policy '{}', period {},", "policy_id", "period")
        duplicates = Duplicates(("policy_id", "period"), options.on_duplicate, problems, id_column, subject)
        sums = [pl.col(name).sum() for name in ("claims", *map(type_column, definition.type_columns))]
        # Without a column of its own, exposure is the time covered, which two rows do not double.
        sums.append(pl.col("exposure").sum() if fields["exposure"].columns else pl.col("exposure").max())
        sums += [pl.col("end").max()] if definition.dated else []
        kept = [name for name in OPTIONAL_PERIOD_SCHEMA if name in fields]
        sums += added_up(PERIOD_FIELDS, fields)
        recoveries, terms, checked = Recoveries("amount"), TermSurvey(), 0
        numbers = [name for name, kind in definition.factors.items() if kind == "numeric"]
        gaps = Counter[str]()
        for given in sorter.batches("period", "row"):
            checked += given.height
            batch = duplicates.settle(given, sums)
            if batch["bad"].any():
                batch = batch.filter(~pl.col("bad"))
            batch = recoveries.settle(exposures.for_whole_periods(batch))
            batch = without_unexposed_claims(batch, problems, fields["exposure"].column)
            if definition.dated:
                batch = _without_overlaps(batch, options.end_inclusive, problems, fields["period"].column)
            batch = _within_period_limit(batch, limits.periods_per_policy, problems, id_column)
            if whole_policies:
                broken = given.join(problems.table().cast({"row": given["row"].dtype}), on="row", how="semi")
                ids = pl.concat([broken["policy_id"], *undated])
                batch = without_broken_policies(batch, ids, problems, id_column)
            if definition.dated:
                terms.see(batch)
            if checked == given.height:  # the first batch is enough to tell
                converter.warnings += rising_numbers(batch.head(ENOUGH_ROWS), numbers)
            for name in numbers + list(definition.ages):
                gaps[name] += batch[factor_column(name)].null_count()
            yield batch.select("row", *period_schema(definition), *kept)
            progress("reading", 0.7 + 0.3 * checked / sorter.rows)
        for part in (exposures, duplicates, recoveries, terms):
            converter.warnings += part.warnings()
        converter.warnings += [_gaps_kept(name, rows) for name, rows in gaps.items() if rows]

    return collect(batches(), converter, scratch)


def _gaps_kept(name: str, rows: int) -> Notice:
    message = f"{rows:,} row(s) have no {name!r}. Training gives them a relativity of their own."
    return Notice(code="gaps_kept", message=message)


def _with_defaults(
    frame: pl.DataFrame, converter: Converter, definition: Definition, before: int
) -> pl.DataFrame:
    types = [type_column(name) for name in definition.type_columns]
    defaults = {
        "policy_id": pl.int_range(before + 1, before + frame.height + 1).cast(pl.String),
        "period": pl.lit(1, pl.Int64),
        "claims": pl.sum_horizontal(types) if types else pl.lit(0, pl.Int64),
    }
    absent = {name: value for name, value in defaults.items() if not converter.fields[name].columns}
    return frame.with_columns(**absent)


def _without_overlaps(batch: pl.DataFrame, inclusive: bool, problems: Problems, column: str) -> pl.DataFrame:
    """Rejects, of each two periods that overlap, the one that starts later."""
    same_policy = pl.col("policy_id") == pl.col("policy_id").shift()
    suspects = batch.filter(same_policy & (pl.col("period") <= pl.col("end").shift()))["policy_id"]
    if suspects.is_empty():
        return batch
    clashes = []
    kept = None
    rows = batch.filter(pl.col("policy_id").is_in(suspects.implode()))
    for policy, start, end, row in rows.select("policy_id", "period", "end", "row").iter_rows():
        if kept is None or kept[0] != policy or start > kept[2]:
            kept = (policy, start, end, row)
            continue
        by_a_day = start == kept[2] and inclusive
        remedy = OPEN_HINT if is_open(kept[1], kept[2]) else " Correct the dates of one."
        message = (
            f"Policy {policy!r} is covered twice: from {start} to {end} on row {row}, and from {kept[1]} to "
            f"{kept[2]} on row {kept[3]}.{ONE_DAY_HINT if by_a_day else remedy}"
        )
        clashes.append((row, start, "one_day_overlap" if by_a_day else "overlap", message))
    found = pl.DataFrame(clashes, schema=["row", "start", "code", "message"], orient="row")
    for code in ("overlap", "one_day_overlap"):
        problems.add(found.filter(code=code), code, column, pl.col("start"), pl.col("message"))
    return batch.filter(~pl.col("row").is_in(found["row"].implode()))


def _within_period_limit(batch: pl.DataFrame, most: int, problems: Problems, column: str) -> pl.DataFrame:
    crowded = batch["policy_id"].filter(batch["policy_id"] == batch["policy_id"].shift(most))
    if crowded.is_empty():
        return batch
    wrong = pl.col("policy_id").is_in(crowded.unique().implode())
    remedy = "Check its id, or join short periods."
    message = pl.format(f"Policy '{{}}' has more than the limit of {most:,} periods. {remedy}", "policy_id")
    problems.add(batch.filter(wrong), "too_many_periods", column, pl.col("policy_id"), message)
    return batch.filter(~wrong)
