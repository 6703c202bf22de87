"""The rating pipeline for a table: a renewal, or each period of a history predicted from those before it."""

import datetime as dt
from collections.abc import Sequence

import numpy as np
import polars as pl

from core.history.amounts import period_amounts
from core.history.calendar import Due, Window, day_observed, due_for_renewal
from core.history.earning import earned
from core.history.factors import picked
from core.history.periods import History, When
from core.history.rows import Rows, rows_of
from core.history.timing import TREND_HELD
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.shards import total
from core.rating.answers import RenewalSummary
from core.rating.costs import cost_columns
from core.risk.batch import Batch, batch_of
from core.risk.outcome import AMOUNT_INCOMPLETE
from core.rules.premium import premiums
from core.tariff.evaluation import notes


def renew(
    model: Model,
    history: History | Rows,
    *,
    period: When | None = None,
    window: Window | None = None,
    as_of: dt.date | None = None,
    with_others: bool = False,
) -> pl.DataFrame:
    """Rates each policy with a row in `period` or the one before; if dated, each that renews in `window`.

    `with_others` keeps the column `others` of a model with groups: each quote's `GroupEvidence`.
    """
    as_of = day_observed(model.definition, as_of)
    rows = history if isinstance(history, Rows) else rows_of(history)
    lived = earned(History(rows.table, rows.claims), model.definition, as_of)
    rows = Rows(lived.periods, lived.claims, rows.firsts)
    due = due_for_renewal(rows, model.definition, period, window, as_of)
    table = _rate(model, batch_of(model.prior.many(rows, as_of), due))
    hidden = {"standard_error", "past_expected", *(() if with_others else ["others"])}
    return pl.DataFrame([column for column in table if column.name not in hidden])


def one_step_ahead(
    model: Model, history: History, where: pl.Expr | None = None, *, as_of: dt.date | None = None
) -> pl.DataFrame:
    """Rates each row that meets `where` from earlier rows only, beside its earned exposure and claims.

    `prior` is what the model expects of those claims before it sees a history.
    """
    as_of = day_observed(model.definition, as_of)
    rows = rows_of(earned(history, model.definition, as_of))
    numbered = rows.table.with_row_index("row")
    chosen = (numbered if where is None else numbered.filter(where)).select(
        "row", "period", "exposure", "claims"
    )
    own = chosen["row"].to_numpy().astype(np.intp)
    due = Due(chosen["period"], rows.policy.take(own), own, own)
    priors = model.prior.many(rows, as_of)
    table = _rate(model, batch_of(priors, due))
    claims = pl.Series("claims", priors.claims.take(own)) if model.outcome.is_amount else chosen["claims"]
    prior = pl.Series(priors.expected.take(own))
    return table.drop("premium", "others", strict=False).with_columns(
        chosen["exposure"], claims, prior=pl.when(pl.col("error").is_null()).then(prior)
    )


def published(table: pl.DataFrame, model: Model) -> pl.DataFrame:
    """A renewal's table as users get it. With amounts, what it calls frequencies are given as rates."""
    if not model.outcome.is_amount:
        return table
    prior, posterior = table["prior_frequency"], table["posterior_frequency"]
    place, empty = table.get_column_index(posterior.name) + 1, pl.lit(None, pl.Float64)
    return (
        table.with_columns(prior_frequency=empty, posterior_frequency=empty)
        .insert_column(place, prior.alias("prior_rate"))
        .insert_column(place + 1, (model.excess_load * posterior).alias("posterior_rate"))
    )


def _rate(model: Model, batch: Batch) -> pl.DataFrame:
    """Predicts each quote's hidden risk and applies the rules, as `quote` does for one."""
    priors, rows = batch.priors, batch.priors.rows
    prediction, further, warnings, errors = model.risk.many(batch, model.contract)
    prior, coefficient = priors.frequency.take(batch.source), model.contract.many(prediction.coefficient)
    posterior = model.calibration * prior * batch.trend * coefficient
    premium = np.full(batch.size, np.nan)
    if "base_premium" in rows.table.columns:
        premium = premiums(rows["base_premium"].take(batch.source), coefficient)
    warnings = [*warnings, *_incomplete_amounts(model, batch)]
    if model.trend:
        held, further = batch.quoted_trend[1], {"trend": batch.trend, **further}
        warnings = [*notes(held, held, lambda _: TREND_HELD), *warnings]
    if model.costs:
        costs, unrated = cost_columns(model.costs, batch, coefficient, posterior)
        further, errors = {**further, **costs}, [*errors, unrated]
    columns: dict[str, Floats | pl.Series] = {
        "policy_id": picked(rows.table["policy_id"], batch.source),
        "period": batch.period,
        "prior_frequency": prior,
        "coefficient": coefficient,
        "unbounded_coefficient": prediction.coefficient,
        "credibility": prediction.credibility,
        "posterior_frequency": posterior,
        "premium": premium,
        "standard_error": np.sqrt(np.maximum(prediction.error_variance, 0.0)),
        "past_expected": batch.expected,
        **further,
    }
    warned, failed = map(batch.notes_by_quote, (priors.warnings, pl.concat([priors.errors, *errors])))
    every = np.ones(batch.size, bool)
    general = [
        note for each in model.quote_warnings for note in notes(every, every, {True: each}.__getitem__)
    ]
    table = pl.DataFrame([_column(name, values) for name, values in columns.items()])
    return _annotated(table, pl.concat([*general, warned, *warnings]), failed)


def _incomplete_amounts(model: Model, batch: Batch) -> list[pl.DataFrame]:
    """The warning for each quote whose history has an amount that leaves some cost out."""
    if not model.outcome.is_amount:
        return []
    found = batch.count(period_amounts(batch.priors.rows, None).incomplete.astype(np.intp)) > 0
    return notes(found, found, lambda _: AMOUNT_INCOMPLETE)


def _column(name: str, values: Floats | pl.Series) -> pl.Series:
    """Makes a column, with null for NaN. Few have any, and looking is far quicker than converting."""
    return pl.Series(
        name, values, nan_to_null=isinstance(values, np.ndarray) and bool(np.isnan(values).any())
    )


def _annotated(table: pl.DataFrame, warnings: pl.DataFrame, errors: pl.DataFrame) -> pl.DataFrame:
    """Adds the notes as text. A quote that fails has its first error, and no number or warning."""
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
    """Sums one shard's table for `renewal_summary`."""
    rated = table.filter(pl.col("error").is_null())
    prior, held, free = (
        rated[name].to_numpy() for name in ("prior_frequency", "coefficient", "unbounded_coefficient")
    )
    low, high = model.bounds or (-np.inf, np.inf)
    return np.array(
        [len(table), len(rated), (free < low).sum(), (free > high).sum(), prior.sum(), prior @ held]
    )


def renewal_summary(totals: Sequence[Floats], model: Model) -> RenewalSummary:
    """Adds up the shards' totals."""
    policies, rated, low, high, prior, weighted = total(totals).tolist()
    return RenewalSummary(
        policies=round(policies),
        errors=round(policies - rated),
        bounds=model.bounds,
        share_at_lower_bound=low / max(rated, 1),
        share_at_upper_bound=high / max(rated, 1),
        off_balance=weighted / prior if rated else None,
    )
