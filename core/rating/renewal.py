"""The rating pipeline for a table: a renewal, or each period of a history predicted from those before it."""

import datetime as dt
from collections.abc import Sequence

import numpy as np
import polars as pl

from core.history.amounts import period_amounts
from core.history.calendar import Due, Window, day_observed, located, renewing
from core.history.earning import earned
from core.history.factors import picked
from core.history.periods import History, When
from core.history.reading import read_rows
from core.history.rows import Rows, rows_of
from core.history.timing import TREND_HELD
from core.history.volume import renewing_volumes
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.shards import total
from core.rating.answers import RenewalSummary
from core.rating.billing.notices import faultless_notes
from core.rating.billing.tables import bill, held_by, previous_coefficients
from core.rating.billing.windows import windowed
from core.rating.costs import cost_columns
from core.rating.referrals.history import history_notes
from core.rating.referrals.values import value_notes
from core.risk.batch import Batch
from core.risk.outcome import AMOUNT_INCOMPLETE
from core.risk.prior import PriorRows
from core.rules.premium import premiums
from core.tariff.evaluation import notes

RECORDED = "others", "standing"  # columns for a recorded quote's inputs, and not for users


def renew(
    model: Model,
    history: History | Rows,
    *,
    period: When | None = None,
    window: Window | None = None,
    as_of: dt.date | None = None,
    look_back: bool = True,
    next_only: bool = False,
    with_others: bool = False,
    with_steps: bool = False,
    with_previous: bool = False,
) -> pl.DataFrame:
    """Rates each policy with a row in `period` or the one before; if dated, each that renews in `window`.

    `as_of` stops the earning of exposure and, with `look_back`, hides the claims that came after it.
    With `next_only`, a window takes a policy at its next renewal and on no other day.
    `with_others` keeps the column `others` of a model with groups: each quote's `GroupEvidence`; and
    with limits, its `standing`. `with_steps` adds a column `step:<name>` for each of a quote's `steps`.
    `with_previous` adds `previous_coefficient` where no rule has needed it.
    If exposure is a volume, the column `volume` is there for `weighed`.
    """
    look_back, as_of = look_back and as_of is not None, day_observed(model.definition, as_of)
    stored = history if isinstance(history, Rows) else rows_of(history)
    taken = renewing(stored, model.definition, period, window, as_of, next_only)
    rows = counted_rows(model, stored, as_of, look_back)
    priors, due = model.prior.many(rows, as_of), located(rows, taken)
    table = _rate(model, stored, priors, due, with_steps)
    if with_previous and not model.contract.remembers:
        previous = _column("previous_coefficient", previous_coefficients(model, priors, due))
        table = table.with_columns(pl.when(pl.col("error").is_null()).then(previous))
    if model.definition.exposure_kind == "volume":
        table = table.with_columns(volume=pl.Series(renewing_volumes(stored, rows, due)))
    hidden = {"standard_error", "past_expected", *(() if with_others else RECORDED)}
    return pl.DataFrame([column for column in table if column.name not in hidden])


def weighed(table: pl.DataFrame, rate: str = "prior_frequency") -> Floats:
    """What each policy of a renewal weighs in the book's income: its rate, times any volume."""
    return (table[rate] * table["volume"] if "volume" in table.columns else table[rate]).to_numpy()


def counted_rows(model: Model, stored: Rows, as_of: dt.date | None, look_back: bool = True) -> Rows:
    """The rows as a quote reads them, with only the claims that the model counts."""
    rows = read_rows(stored, as_of, look_back)
    if model.counted is None:
        return rows
    counted = model.counted.many(History(rows.table, rows.claims))
    return Rows(counted.periods, counted.claims, rows.firsts)


def one_step_ahead(
    model: Model, history: History, where: pl.Expr | None = None, *, as_of: dt.date | None = None
) -> pl.DataFrame:
    """Rates each row that meets `where` from earlier rows only, beside its earned exposure and claims.

    `prior` is what the model expects of those claims before it sees a history.
    Those claims are the ones observed: a waived claim is among them, though no rating counts it.
    """
    as_of, stored = day_observed(model.definition, as_of), rows_of(history)
    rows = counted_rows(model, stored, as_of)
    seen = earned(History(stored.table, stored.claims), model.definition, as_of)
    seen = model.counted.many(seen) if model.counted else seen
    observed = Rows(seen.periods, seen.claims, rows.firsts)
    numbered = observed.table.with_row_index("row")
    chosen = (numbered if where is None else numbered.filter(where)).select(
        "row", "period", "exposure", "claims"
    )
    own = chosen["row"].to_numpy().astype(np.intp)
    due = Due(chosen["period"], rows.policy.take(own), own, own)
    priors = model.prior.many(rows, as_of)
    table = _rate(model, stored, priors, due)
    claims = (
        pl.Series("claims", model.outcome.many(observed).take(own))
        if model.outcome.is_amount
        else chosen["claims"]
    )
    prior = pl.Series(priors.expected.take(own))
    return table.drop("premium", *RECORDED, strict=False).with_columns(
        chosen["exposure"], claims, prior=pl.when(pl.col("error").is_null()).then(prior)
    )


def published(table: pl.DataFrame, model: Model) -> pl.DataFrame:
    """A renewal's table as users get it. With amounts, what it calls frequencies are given as rates."""
    table = table.drop("volume", strict=False)
    if not model.outcome.is_amount:
        return table
    prior, posterior = table["prior_frequency"], table["posterior_frequency"]
    place, empty = table.get_column_index(posterior.name) + 1, pl.lit(None, pl.Float64)
    return (
        table.with_columns(prior_frequency=empty, posterior_frequency=empty)
        .insert_column(place, prior.alias("prior_rate"))
        .insert_column(place + 1, (model.excess_load * posterior).alias("posterior_rate"))
    )


def _rate(model: Model, stored: Rows, priors: PriorRows, due: Due, with_steps: bool = False) -> pl.DataFrame:
    """Predicts each quote's hidden risk and applies the rules, as `quote` does for one.

    `priors` are those of the `stored` rows, as a quote reads them.
    """
    batch, rows = windowed(model, priors, due), priors.rows
    prediction, further, warnings, errors = model.risk.many(batch, model.contract)
    bills = bill(model, priors, due, prediction.coefficient)
    prior, coefficient = batch.priors.frequency.take(batch.source), bills.coefficient
    if "group" in further:  # which a window's copies have under another name
        further = {**further, "group": rows.table["group"].gather(due.source)}
    posterior = model.calibration * prior * batch.trend * coefficient
    premium = np.full(batch.size, np.nan)
    if "base_premium" in rows.table.columns:
        premium = premiums(rows["base_premium"].take(due.source), coefficient)
    warnings = [
        *warnings,
        *_incomplete_amounts(model, batch),
        *faultless_notes(model, batch),
        *bills.warnings,
        *history_notes(stored, rows, due, priors.as_of),
        *value_notes(model, stored, batch, due.policy, coefficient),
    ]
    if model.trend:
        held, further = batch.quoted_trend[1], {"trend": batch.trend, **further}
        warnings = [*notes(held, held, lambda _: TREND_HELD), *warnings]
    if model.costs:
        costs, unrated = cost_columns(model.costs, batch, coefficient, posterior)
        further, errors = {**further, **costs}, [*errors, unrated]
    columns: dict[str, Floats | pl.Series] = {
        "policy_id": picked(rows.table["policy_id"], due.source),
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
        **bills.columns,
        **{f"step:{name}": values for name, values in bills.steps.items() if with_steps},
    }
    warned, failed = map(
        batch.notes_by_quote, (batch.priors.warnings, pl.concat([batch.priors.errors, *errors]))
    )
    every = np.ones(batch.size, bool)
    general = [
        note for each in model.quote_warnings for note in notes(every, every, {True: each}.__getitem__)
    ]
    table = pl.DataFrame([_column(name, values) for name, values in columns.items()])
    return _annotated(table, pl.concat([*general, warned, *warnings]), pl.concat([failed, *bills.errors]))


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
    """Adds the notes as text, and `refer`. A quote that fails has its first error, and nothing else."""
    text = pl.concat_str("code", "message", separator=": ").alias("text")
    for name, found, merged in (
        ("warnings", warnings, text.unique(maintain_order=True).str.join(" | ")),
        ("error", errors, text.first()),
    ):
        column = pl.Series(name, [None], pl.String).new_from_index(0, table.height)
        if not found.is_empty():
            # Grouping text is slow, and most quotes have one note at most.
            alone = np.bincount(row := found["row"].to_numpy()).take(row) == 1
            several = found.filter(~alone).group_by("row").agg(merged)
            said = pl.concat([found.filter(alone).select("row", text), several])
            place = np.full(table.height, said.height, np.uint32)
            place[said["row"].to_numpy()] = np.arange(said.height)
            column = said["text"].alias(name).extend_constant(None, 1).gather(place)
        table = table.hstack([column])
    refer = np.zeros(table.height, bool)
    refer[warnings["row"].to_numpy()[warnings["refer"].to_numpy()]] = True
    table = table.hstack([pl.Series("refer", refer)])
    if errors.is_empty():
        return table
    rated = pl.when(pl.col("error").is_null())
    return table.with_columns(
        rated.then(pl.col(pl.Float64)), rated.then(pl.col("warnings", "refer", "^level$"))
    )


def renewal_totals(table: pl.DataFrame, model: Model, cancelled: int = 0) -> Floats:
    """Sums one shard's table for `renewal_summary`, with the `cancelled` policies that it passed over."""
    rated = table.filter(pl.col("error").is_null())
    prior, billed = weighed(rated), rated["coefficient"].to_numpy()
    held = (count for step in ("bounds", "change_limits") for count in held_by(step, model.contract, rated))
    counts = len(table), len(rated), rated["refer"].sum(), cancelled, *held
    return np.array([*counts, prior.sum(), prior @ billed])


def renewal_summary(totals: Sequence[Floats], model: Model) -> RenewalSummary:
    """Adds up the shards' totals."""
    policies, rated, referred, cancelled, low, high, fall, rise, prior, weighted = total(totals).tolist()
    has_limits = model.rules and model.rules.change_limits
    return RenewalSummary(
        policies=round(policies),
        errors=round(policies - rated),
        referred=round(referred),
        cancelled=round(cancelled),
        bounds=model.bounds,
        share_at_lower_bound=low / max(rated, 1),
        share_at_upper_bound=high / max(rated, 1),
        share_at_lower_limit=fall / max(rated, 1) if has_limits else None,
        share_at_upper_limit=rise / max(rated, 1) if has_limits else None,
        off_balance=weighted / prior if prior else None,
    )
