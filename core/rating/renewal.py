"""Tables of quotes: a renewal, and every period of a history predicted from the ones before it."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from core.errors import InputError
from core.history.earning import check_when, earned
from core.history.factors import picked
from core.history.periods import History, When
from core.history.rows import Rows, rows_of
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.shards import total
from core.rating import process
from core.rating.batch import Batch, batch_of, book_of
from core.rating.case import day_observed
from core.rating.claim_types import Types
from core.rating.costs import Paid
from core.rating.groups import Members
from core.rules.premium import all_bounded, premiums

_EPOCH = dt.date(1970, 1, 1)


def renew(
    model: Model,
    history: History,
    *,
    period: When | None = None,
    window: tuple[dt.date, dt.date] | None = None,
    as_of: dt.date | None = None,
    with_others: bool = False,
) -> pl.DataFrame:
    """A row for each policy with a row in `period` or the one before; if dated, due to start in `window`.

    `with_others` keeps the column `others` of a model with groups: each quote's `Evidence`.
    """
    return renew_rows(rows_of(history), model, period, window, as_of, with_others)


def renew_rows(
    rows: Rows,
    model: Model,
    period: When | None,
    window: tuple[dt.date, dt.date] | None,
    as_of: dt.date | None,
    with_others: bool = False,
) -> pl.DataFrame:
    as_of = day_observed(model, as_of)
    lived = earned(History(rows.table, rows.claims), model.definition, as_of)
    rows = Rows(lived.periods, lived.claims, rows.firsts)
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
    stop = firsts + rows.count(starts < (period if as_of is None else quoted.take(rows.policy)))
    stored = (stop < rows.firsts[1:]) & (starts.take(stop, mode="clip") == quoted)
    if as_of is None:
        due = stored | ((stop > firsts) & (starts.take(stop - 1) == quoted - 1))
    periods = pl.Series(quoted[due]).cast(rows.table.schema["period"])
    batch = batch_of(rows, periods, np.flatnonzero(due), (stop - 1 + stored)[due], stop[due])
    table = _rate(model, rows, as_of, batch)
    hidden = {"standard_error", "past_expected", *(() if with_others else ["others"])}
    return pl.DataFrame([column for column in table if column.name not in hidden])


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
    table = _rate(model, rows, as_of, batch_of(rows, chosen["period"], rows.policy.take(own), own, own))
    return table.drop("premium", "others", strict=False).with_columns(chosen["exposure"], chosen["claims"])


def _rate(model: Model, rows: Rows, as_of: dt.date | None, batch: Batch) -> pl.DataFrame:
    book = book_of(model, rows, as_of)
    expected, errors = batch.total(book.expected), [book.errors]
    if model.groups:
        prediction, further, warnings = Members(book, model.groups).predict(batch, expected)
    elif model.claim_types:
        types = Types(book, model.claim_types)
        prediction, further, warnings = types.predict(batch)
        errors.append(types.errors)
    else:
        prediction, further, warnings = process.predict(book, batch, expected), {}, []
    prior, coefficient = book.frequency.take(batch.source), all_bounded(model, prediction.coefficient)
    posterior = model.calibration * prior * coefficient
    premium = np.full(batch.size, np.nan)
    if "base_premium" in rows.table.columns:
        premium = premiums(rows["base_premium"].take(batch.source), coefficient)
    if model.costs:
        paid = Paid(book, model.costs)
        further |= paid.columns(batch, coefficient, posterior)
        errors.append(paid.errors)
    columns = {
        "policy_id": picked(rows.table["policy_id"], batch.source),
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
    }
    warned, failed = (
        batch.said(found, rows.policy) if found.height else found
        for found in (book.warnings, pl.concat(errors))
    )
    general = [
        pl.DataFrame({"row": np.arange(batch.size), **warning.model_dump()}, warned.schema)
        for warning in model.quote_warnings
    ]
    table = pl.DataFrame([_column(name, values) for name, values in columns.items()])
    return _annotated(table, pl.concat([*general, warned, *warnings]), failed)


def _column(name: str, values: Any) -> pl.Series:
    """NaN becomes null. Few columns have any, and looking is far quicker than converting."""
    return pl.Series(
        name, values, nan_to_null=isinstance(values, np.ndarray) and bool(np.isnan(values).any())
    )


def _annotated(table: pl.DataFrame, warnings: pl.DataFrame, errors: pl.DataFrame) -> pl.DataFrame:
    """A quote that fails has its first error, and no number or warning."""
    text = pl.concat_str("code", "message", separator=": ").alias("text")
    for name, found, merged in (
        ("warnings", warnings, text.unique(maintain_order=True).str.join(" | ")),
        ("error", errors, text.first()),
    ):
        if found.is_empty():
            table = table.hstack([pl.Series(name, [None], pl.String).new_from_index(0, table.height)])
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
