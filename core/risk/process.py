"""The gamma process, which rates a policy on its own count of claims, with or without decay."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from core.history.calendar import column_years, years_of
from core.numerics.arrays import Bools, Floats
from core.risk.base import Bounding, Case, Explained, Predicted, RiskModel, by_period
from core.risk.batch import Batch
from core.risk.parameters import Decay
from core.risk.prior import Past
from core.risk.running import LONG_HISTORY, predict_running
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

    def along(self, past: Past, stretches: Sequence[tuple[int, int]]) -> list[float]:
        """Takes running totals while the variance is constant, and one factorisation for a long history."""
        (expected, claims), variances = self.counts(past), [prior.variance for prior in past.priors]
        if self.decay is None and variances.count(v := variances[0]) == len(variances):
            mu, n = [0.0, *accumulate(expected)], [0.0, *accumulate(claims)]
            return [(1 + v * (n[high] - n[low])) / (1 + v * (mu[high] - mu[low])) for low, high in stretches]
        if len(stretches) < LONG_HISTORY or stretches[-1][0] > 0:
            return super().along(past, stretches)
        times = [years_of(row.period) for row in past.periods]
        holds, found = predict_running(
            np.array(expected), np.array(claims, np.float64), np.array(variances), np.array(times), self.decay
        )
        others = iter(super().along(past, [each for each in stretches if not holds[each[1]]]))
        return [found.coefficient.item(high) if holds[high] else next(others) for _, high in stretches]

    def _solve_running(self, batch: Batch, unsolved: Bools, prediction: Prediction[Floats]) -> None:
        """Solves together the quotes for many periods of one long history, and marks them as solved."""
        long, priors = np.flatnonzero(unsolved & (batch.lengths >= LONG_HISTORY)), batch.priors
        if len(long) < LONG_HISTORY:
            return
        own = batch.past.take(batch.offsets[long] + batch.lengths[long], mode="clip")
        starts, unit = priors.rows.table["period"], self.prior.outcome.dispersion
        long = long[
            (own == batch.source[long]) & (starts.gather(own) == batch.period.gather(long)).to_numpy()
        ]
        long = long[batch.offsets[long] + batch.lengths[long] < len(batch.past)]
        long = long[np.argsort(batch.offsets[long], kind="stable")]
        _, firsts, counts = np.unique(batch.offsets[long], return_index=True, return_counts=True)
        for first, count in zip(firsts[counts > 1].tolist(), counts[counts > 1].tolist(), strict=True):
            quotes = long[first : first + count]
            places, offset = batch.lengths[quotes], batch.offsets[quotes[0]]
            rows = batch.past[offset : offset + places.max() + 1]
            holds, found = predict_running(
                priors.expected[rows] / unit,
                priors.claims[rows] / unit,
                priors.variance[rows],
                column_years(starts.gather(rows)),
                self.decay,
            )
            for whole, part in zip(prediction, found, strict=True):
                whole[quotes] = part[places]
            unsolved[quotes] = ~holds[places]

    def many(self, batch: Batch, rules: Bounding) -> Predicted:
        """Takes the closed form for all, then solves the histories that it does not suit, by length."""
        priors, unit = batch.priors, self.prior.outcome.dispersion
        totals, quoted = self.total_counts(batch), priors.variance.take(batch.source)
        first = np.zeros(batch.size)  # of no account without a history
        if len(batch.past):
            first = priors.variance.take(batch.past.take(batch.offsets, mode="clip"))
        _, prediction = predict_constant(*totals, first, np.minimum(first, quoted), quoted)
        unsolved = batch.lengths > 0 if self.decay else batch.varies(priors.variance)
        self._solve_running(batch, unsolved, prediction)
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
