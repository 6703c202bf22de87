"""Tables of quotes: a renewal, and every period of a history predicted from the ones before it."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from core.credibility.rows import Rows, rows_of
from core.earning import check_when, earned
from core.errors import InputError
from core.history import History, When
from core.model import Model
from core.rating import process
from core.rating.batch import batches, book_of
from core.rating.case import day_observed
from core.rating.claim_types import Types
from core.rating.costs import Paid
from core.rating.groups import Members
from core.rating.premium import all_bounded, premiums
from core.shards import total
from core.tariff.arrays import Floats, Ints

_EPOCH = dt.date(1970, 1, 1)


def renew(
    model: Model,
    history: History,
    *,
    period: When | None = None,
    window: tuple[dt.date, dt.date] | None = None,
    as_of: dt.date | None = None,
) -> pl.DataFrame:
    """A row for each policy with a row in `period` or the one before; if dated, due to start in `window`."""
    as_of = day_observed(model, as_of)
    rows = rows_of(earned(history, model.definition, as_of))
    starts, firsts = rows["period"], rows.firsts[:-1]
    if as_of is not None:
        if window is None or period is not None:
            raise InputError("window_needed", "This portfolio is dated: give a `window`, and no `period`.")
        first, last, today = ((day - _EPOCH).days for day in (*window, as_of))
        begun = rows.count(starts <= today)
        quoted = np.where(begun > 0, rows["end"].take(firsts + begun - 1) + 1, starts.take(firsts))
        due = (first <= quoted) & (quoted <= last)
    elif window is not None:
        raise InputError("not_dated", "This portfolio has numbered periods: give `period`, not a `window`.")
    elif period is None:
        raise InputError("no_history", "No period has exposure yet, so give the `period` to renew.")
    else:
        check_when(period, model.definition)
        quoted = np.full(rows.policies, period)
        due = rows.count((starts == quoted[:1]) | (starts == quoted[:1] - 1)) > 0
    stop = (firsts + rows.count(starts < quoted.take(rows.policy)))[due]
    quoted = quoted[due]
    stored = (stop < rows.firsts[1:][due]) & (starts.take(stop, mode="clip") == quoted)
    periods = pl.Series(quoted).cast(rows.table.schema["period"])
    table = _rate(model, rows, as_of, periods, stop - 1 + stored, stop)
    return table.drop("standard_error", "past_expected")


def one_step_ahead(
    model: Model, history: History, where: pl.Expr | None = None, *, as_of: dt.date | None = None
) -> pl.DataFrame:
    """Each row that meets `where`, with its earned exposure and claims, rated from earlier rows only."""
    as_of = day_observed(model, as_of)
    rows = rows_of(earned(history, model.definition, as_of))
    numbered = rows.table.with_row_index("row")
    chosen = (numbered if where is None else numbered.filter(where)).select(
        "row", "period", "exposure", "claims"
    )
    own = chosen["row"].to_numpy().astype(np.intp)
    table = _rate(model, rows, as_of, chosen["period"], own, own)
    return table.drop("premium").with_columns(chosen["exposure"], chosen["claims"])


def _rate(
    model: Model, rows: Rows, as_of: dt.date | None, periods: pl.Series, source: Ints, stop: Ints
) -> pl.DataFrame:
    book = book_of(model, rows, as_of)
    members = Members(book, model.groups) if model.groups else None
    types = Types(book, model.claim_types) if model.claim_types else None
    paid = Paid(book, model.costs) if model.costs else None
    errors = pl.concat([book.errors, *(each.errors for each in (types, paid) if each)])
    tables = []
    for batch in batches(rows, periods, source, stop):
        expected = batch.total(book.expected)
        if members:
            prediction, further, warnings = members.predict(batch, expected)
        elif types:
            prediction, further, warnings = types.predict(batch)
        else:
            prediction, further, warnings = process.predict(book, batch, expected), {}, []
        prior, coefficient = book.frequency.take(batch.source), all_bounded(model, prediction.coefficient)
        posterior = model.calibration * prior * coefficient
        premium = np.full(batch.size, np.nan)
        if "base_premium" in rows.table.columns:
            premium = premiums(rows["base_premium"].take(batch.source), coefficient)
        columns = {
            "policy_id": rows.table["policy_id"].gather(batch.source),
            "period": batch.period,
            "prior_frequency": prior,
            "coefficient": coefficient,
            "unbounded_coefficient": prediction.coefficient,
            "credibility": prediction.credibility,
            "posterior_frequency": posterior,
            "premium": premium,
            "standard_error": np.sqrt(np.maximum(prediction.error_variance, 0.0)),
            "past_expected": expected,
            **further,
            **(paid.columns(batch, coefficient, posterior) if paid else {}),
        }
        table = pl.DataFrame(columns, nan_to_null=True)
        tables.append(
            _annotated(table, pl.concat([batch.said(book.warnings), *warnings]), batch.said(errors))
        )
    return pl.concat(tables)


def _annotated(table: pl.DataFrame, warnings: pl.DataFrame, errors: pl.DataFrame) -> pl.DataFrame:
    """A quote that fails has its first error, and no number or warning."""
    text = pl.concat_str("code", "message", separator=": ").alias("text")
    for name, found, merged in (
        ("warnings", warnings, text.unique(maintain_order=True).str.join(" | ")),
        ("error", errors, text.first()),
    ):
        if found.is_empty():
            table = table.with_columns(pl.lit(None, pl.String).alias(name))
        else:
            said = found.group_by("row").agg(merged.alias(name))
            numbered = table.with_row_index("row").cast({"row": pl.Int64})
            table = numbered.join(said, on="row", how="left", maintain_order="left").drop("row")
    if errors.is_empty():
        return table
    rated = pl.when(pl.col("error").is_null())
    return table.with_columns(rated.then(pl.col(pl.Float64)), rated.then(pl.col("warnings")))


def renewal_totals(table: pl.DataFrame, model: Model) -> Floats:
    """One shard's part of `renewal_summary`."""
    rated = table.filter(pl.col("error").is_null())
    prior, held, free = (
        rated[name].to_numpy() for name in ("prior_frequency", "coefficient", "unbounded_coefficient")
    )
    low, high = model.bounds or (-np.inf, np.inf)
    return np.array(
        [len(table), len(rated), (free < low).sum(), (free > high).sum(), prior.sum(), prior @ held]
    )


def renewal_summary(totals: Sequence[Floats], model: Model) -> dict[str, Any]:
    """Shares and `off_balance` are of the policies that were rated."""
    policies, rated, low, high, prior, weighted = total(totals).tolist()
    return {
        "policies": round(policies),
        "errors": round(policies - rated),
        "bounds": model.bounds,
        "share_at_lower_bound": low / max(rated, 1),
        "share_at_upper_bound": high / max(rated, 1),
        "off_balance": weighted / prior if rated else None,
    }
