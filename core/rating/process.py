"""A policy rated on its own count of claims: the gamma process, with or without decay."""

import numpy as np

from core.history.rows import column_years, years_of
from core.model import Model
from core.numerics.arrays import Floats
from core.rating.batch import Batch, Book
from core.rating.case import Explained, Past, Risk, by_period
from core.risk import lognormal
from core.risk.solver import Prediction, predict_constant, predict_process

_CELLS_AT_ONCE = 200_000  # of the stacked matrices, so that they stay in the cache


def _is_lognormal(model: Model) -> bool:
    return model.estimator == "panel_lognormal" and bool(model.constant_variance)


def explain(model: Model, past: Past, quoted: Risk, years: float) -> Explained:
    """`years` is the start of the quoted period."""
    claims = [row.claims for row in past.periods]
    variances = [risk.variance for risk in past.risks]
    if _is_lognormal(model):
        mean, error, claim_free = map(
            float, lognormal.posterior(sum(claims), sum(past.expected), quoted.variance)
        )
        weights, contributions = lognormal.explain(claims, past.expected, quoted.variance)
        return Explained(Prediction(mean, 1 - claim_free, error**2), weights, contributions, {})
    if not claims:
        return Explained(Prediction(1.0, 0.0, quoted.variance), [], [], {})
    if model.decay is None and variances.count(variance := variances[0]) == len(variances):
        per_claim, prediction = predict_constant(
            sum(past.expected), float(sum(claims)), variance, min(variance, quoted.variance), quoted.variance
        )
        return by_period(prediction, [per_claim] * len(claims), past)
    times = [*(years_of(row.period) for row in past.periods), years] if model.decay else []
    found, stacked = predict_process(
        np.array([past.expected]),
        np.array([claims], np.float64),
        np.array([[*variances, quoted.variance]]),
        np.array([times]),
        model.decay,
    )
    return by_period(Prediction(*(each.item() for each in stacked)), found[0].tolist(), past)


def predict(book: Book, batch: Batch, expected: Floats) -> Prediction[Floats]:
    """`expected` is each history's total."""
    model, claims, quoted = book.model, batch.count(book.rows["claims"]), book.variance.take(batch.source)
    if _is_lognormal(model):
        mean, error, claim_free = lognormal.posterior(claims, expected, model.constant_variance or 0.0)
        return Prediction(mean, 1 - claim_free, error**2)
    first = np.zeros(batch.size)  # of no account without a history
    if len(batch.past):
        first = book.variance.take(batch.past.take(batch.offsets, mode="clip"))
    _, prediction = predict_constant(expected, claims, first, np.minimum(first, quoted), quoted)
    if model.decay:
        unsolved, years, quoted_years = batch.lengths > 0, book.rows.years, column_years(batch.period)
    else:
        unsolved = batch.varies(book.variance)
    for length in np.flatnonzero(np.bincount(batch.lengths[unsolved])).tolist():
        alike = np.flatnonzero(unsolved & (batch.lengths == length))
        step = max(_CELLS_AT_ONCE // length**2, 1)
        for start in range(0, len(alike), step):
            quotes = alike[start : start + step]
            rows = batch.past.take(batch.offsets.take(quotes)[:, None] + np.arange(length))
            _, solved = predict_process(
                book.expected.take(rows),
                book.claims.take(rows),
                np.column_stack([book.variance.take(rows), quoted.take(quotes)]),
                np.column_stack([years.take(rows), quoted_years.take(quotes)])
                if model.decay
                else np.empty(0),
                model.decay,
            )
            for whole, part in zip(prediction, solved, strict=True):
                whole[quotes] = part
    return prediction
