"""The gamma process, which rates a policy on its own count of claims, with or without decay."""

from dataclasses import dataclass

import numpy as np

from core.history.calendar import column_years, years_of
from core.numerics.arrays import Floats
from core.risk.base import Bounding, Case, Explained, Predicted, RiskModel, by_period
from core.risk.batch import Batch
from core.risk.parameters import Decay
from core.risk.solver import Prediction, correlation, predict_constant, predict_process

_CELLS_AT_ONCE = 200_000  # of the stacked matrices, so that they stay in the cache


@dataclass(frozen=True)
class GammaProcess(RiskModel):
    """Two periods' hidden risks have the covariance `min(σ_s², σ_t²)`, times the decay between them."""

    decay: Decay | None = None

    def one(self, case: Case, rules: Bounding) -> Explained:
        past, quoted = case.past, case.quoted.variance
        (expected, claims), variances = self.counts(past), [prior.variance for prior in past.priors]
        if not claims:
            return Explained(Prediction(1.0, 0.0, quoted), [], [])
        if self.decay is None and variances.count(variance := variances[0]) == len(variances):
            per_claim, prediction = predict_constant(
                sum(expected), float(sum(claims)), variance, min(variance, quoted), quoted
            )
            return by_period(prediction, [per_claim] * len(claims), expected, claims)
        times = [*(years_of(row.period) for row in past.periods), case.start] if self.decay else []
        found, stacked = predict_process(
            np.array([expected]),
            np.array([claims], np.float64),
            np.array([[*variances, quoted]]),
            np.array([times]),
            self.decay,
        )
        return by_period(Prediction(*(each.item() for each in stacked)), found[0].tolist(), expected, claims)

    def many(self, batch: Batch, rules: Bounding) -> Predicted:
        """Takes the closed form for all, then solves the histories that it does not suit, by length."""
        priors, unit = batch.priors, self.prior.outcome.dispersion
        totals, quoted = self.total_counts(batch), priors.variance.take(batch.source)
        first = np.zeros(batch.size)  # of no account without a history
        if len(batch.past):
            first = priors.variance.take(batch.past.take(batch.offsets, mode="clip"))
        _, prediction = predict_constant(*totals, first, np.minimum(first, quoted), quoted)
        unsolved = batch.lengths > 0 if self.decay else batch.varies(priors.variance)
        if self.decay:
            years, quoted_years = column_years(priors.rows.table["period"]), column_years(batch.period)
        for length in np.flatnonzero(np.bincount(batch.lengths[unsolved])).tolist():
            alike = np.flatnonzero(unsolved & (batch.lengths == length))
            step = max(_CELLS_AT_ONCE // length**2, 1)
            for start in range(0, len(alike), step):
                quotes, times = alike[start : start + step], np.empty(0)
                rows = batch.past.take(batch.offsets.take(quotes)[:, None] + np.arange(length))
                if self.decay:
                    times = np.column_stack([years.take(rows), quoted_years.take(quotes)])
                variances = np.column_stack([priors.variance.take(rows), quoted.take(quotes)])
                _, solved = predict_process(
                    priors.expected.take(rows) / unit,
                    priors.claims.take(rows) / unit,
                    variances,
                    times,
                    self.decay,
                )
                for whole, part in zip(prediction, solved, strict=True):
                    whole[quotes] = part
        return Predicted(prediction)

    @property
    def method(self) -> tuple[str, ...]:
        if self.decay:
            return super().method
        one, identity = ("1", "I") if self.prior.outcome.dispersion == 1 else ("dispersion", "dispersion × I")
        return (
            f"With one variance v throughout: coefficient = ({one} + v × Σ claims) / ({one} + v × Σ μ), "
            "before the model's rules.",
            "Otherwise let C(s, t) be the smaller variance of periods s and t, and c the same between each "
            f"past period and the quoted one. Solve ({identity} + C diag μ) y = c; the coefficient is "
            "1 + Σ y × (claims − μ).",
        )

    def correlation(self, years: Floats) -> Floats:
        return correlation(self.decay, years) if self.decay else super().correlation(years)
