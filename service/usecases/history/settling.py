"""What belongs to a term and not to one period: its bill, that bill's scale, and the length of its year.

Every write of periods ends here, with the policies as they are about to be stored: a file's as a table, and
a live call's as a table of one policy.
"""

import datetime as dt
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

import polars as pl

from core.errors import Notice
from core.history.definition import Definition
from core.history.life.terms import exposure_by_dates, with_terms
from core.history.periods import OPTIONAL_PERIOD_SCHEMA, Period, When
from service.ingest.rows.matching import KEY, last_begun
from service.ingest.rows.terms import IS_OPEN

BILL = ("billed_coefficient", "billed_level")
SETTLED = ("exposure", *BILL, "scale_version")
# The scheduled models that have a scale, in order, each with the start of the next entry, if any.
Scales = Sequence[tuple[int, When | None]]

_TERM = ("policy_id", "term")
_EXPOSURE, _LEVEL = pl.col("exposure"), pl.col("billed_level")
_DAILY = _EXPOSURE / ((pl.col("end") - pl.col("period")).dt.total_days() + 1)


def said(name: str) -> str:
    """The column that marks the rows in which the write gave this field. It is null in rows that it left."""
    return f"said:{name}"


def _is_near(value: pl.Expr, other: pl.Expr | float, share: float = 1e-12) -> pl.Expr:
    return (value - other).abs() <= share * value


def has_default_exposure(stored: pl.DataFrame, definition: Definition) -> pl.Series:
    """Marks the periods, of whole policies in order, whose exposure is what they would get with none sent."""
    default = exposure_by_dates() if definition.dated else 1.0
    return with_terms(stored).select(_is_near(_EXPOSURE, default)).to_series()


def _with_exposures(periods: pl.DataFrame, stored: pl.DataFrame, definition: Definition) -> pl.DataFrame:
    """Lets the dates give each exposure that was left to them, in this write or in an earlier one."""
    left = pl.col(said("exposure")).eq_missing(False)
    if stored.height and not periods.select(left.all()).item():
        spans = stored.filter(has_default_exposure(stored, definition))
        old = last_begun(periods.select(KEY), "period", spans.select(*KEY, "end", daily=_DAILY, open=IS_OPEN))
        # A part that is cut off a period earns what that did in a day; off an open one, a year in each year.
        same = _is_near(_DAILY, pl.lit(old["daily"])) | (
            pl.lit(old["open"]) & _is_near(_DAILY, 1 / 365.5, 0.002)
        )
        left |= (pl.col("period") <= pl.lit(old["end"])) & same
    return periods.with_columns(exposure=pl.when(left).then(exposure_by_dates()).otherwise(_EXPOSURE))


def _with_one_bill(periods: pl.DataFrame, name: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Gives a term's periods the last value that the write gave them, or else the last that they have.

    It also returns the values that were overruled.
    """
    written = pl.col(said(name)).fill_null(False)
    periods = periods.with_columns(before=pl.when(written | ~written.any().over(_TERM)).then(name))
    periods = periods.with_columns(pl.col("before").drop_nulls().last().over(_TERM).alias(name))
    overruled = periods.filter(pl.col("before") != pl.col(name))
    shown = overruled.select(*_TERM, pl.col("before").cast(pl.String), after=pl.col(name).cast(pl.String))
    return periods.drop("before"), shown


def first_scale(scales: Scales) -> pl.Expr:
    """The first model with a scale that is scheduled for each row's `term`, or for a later one."""
    found = [pl.when(until is None or pl.col("term") < until).then(version) for version, until in scales]
    return pl.coalesce(*found, pl.lit(None)).cast(pl.Int64)


def _with_scales(periods: pl.DataFrame, stored: pl.DataFrame, scales: Callable[[], Scales]) -> pl.DataFrame:
    """Gives each level the scale that it was stored with for the same days, or else `first_scale`."""
    version, end = pl.lit(None, pl.Int64), pl.col("end")
    if "scale_version" in stored.columns:
        if stored.schema["end"] == pl.Date:  # what an open period was billed was billed for its first term
            stored = stored.with_columns(
                end=pl.when(IS_OPEN).then(pl.col("period") + dt.timedelta(364)).otherwise(end)
            )
        same = ["policy_id", "billed_level"]
        spans = stored.drop_nulls("scale_version").select(*same, "period", "end", "scale_version")
        old = last_begun(periods.select(*same, "period", "end"), "end", spans, same)
        kept = old.select(pl.when(pl.col("end_stored") >= pl.col("period")).then("scale_version")).to_series()
        periods, version = periods.with_columns(scale_version=kept), pl.col("scale_version").max().over(_TERM)
    periods = periods.with_columns(scale_version=version)
    if periods.select((_LEVEL.is_not_null() & pl.col("scale_version").is_null()).any()).item():
        default = pl.when(_LEVEL.is_not_null()).then(first_scale(scales()))
        periods = periods.with_columns(pl.col("scale_version").fill_null(default))
    return periods


def settled(
    periods: pl.DataFrame, stored: pl.DataFrame, definition: Definition, scales: Callable[[], Scales]
) -> tuple[pl.DataFrame, list[pl.DataFrame]]:
    """Sets the `SETTLED` columns of whole policies, in order, and lists the bills that were overruled.

    `stored` has the same policies before the write. In both tables, a numbered period is its own `end`.
    """
    periods, overruled = with_terms(periods), []
    if "term_end" in periods.columns:  # without it, each period is a term
        if definition.exposure_kind == "time":
            periods = _with_exposures(periods, stored, definition)
        for name in BILL:
            if name in periods.columns:
                periods, lost = _with_one_bill(periods, name)
                overruled.append(lost)
    if "billed_level" in periods.columns:
        periods = _with_scales(periods, stored, scales)
    return periods.drop("term"), overruled


def bills_disagree(overruled: Sequence[pl.DataFrame]) -> list[Notice]:
    """Warns of the terms that were given two bills."""
    if not overruled or (rows := pl.concat(overruled)).is_empty():
        return []
    policy_id, term, before, after = rows.row(0)
    whose = f" of policy {policy_id!r}" if policy_id else ""
    message = (
        f"{rows.n_unique(_TERM):,} term(s) were given two bills, such as that from {term}{whose}: {before} "
        f"and {after}. A term has one, so the later period's holds. If that is wrong, send the right one."
    )
    return [Notice(code="bills_disagree", message=message)]


def settled_policy(
    periods: Sequence[Period],
    stored: Sequence[Period],
    given: Mapping[When, Collection[str]],
    definition: Definition,
    scales: Callable[[], Scales] = tuple,
) -> tuple[list[Period], list[Notice]]:
    """Does `settled` for one policy. `given` has the fields that the write gave, by each period's start."""
    both = (*periods, *stored)
    names = [name for name in ("term_end", *BILL) if any(getattr(each, name) is not None for each in both)]
    if not periods or not {"term_end", "billed_level"}.intersection(names):
        return list(periods), []
    names += ["scale_version"] * ("billed_level" in names)
    when = pl.Date if definition.dated else pl.Int64
    schema = {"policy_id": pl.String, "period": when, "end": when, "exposure": pl.Float64}

    def table(rows: Sequence[Period]) -> pl.DataFrame:
        cells = [("", x.period, x.end or x.period, x.exposure, *(getattr(x, y) for y in names)) for x in rows]
        return pl.DataFrame(
            cells, schema | {name: OPTIONAL_PERIOD_SCHEMA[name] for name in names}, orient="row"
        )

    marks = [
        pl.Series(
            said(name), [name in given[x.period] if x.period in given else None for x in periods], pl.Boolean
        )
        for name in ("exposure", *BILL)
    ]
    found, overruled = settled(table(periods).hstack(marks), table(stored), definition, scales)
    rows = found[[name for name in SETTLED if name in found.columns]].to_dicts()
    return [replace(each, **row) for each, row in zip(periods, rows, strict=True)], bills_disagree(overruled)
