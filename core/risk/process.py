"""The gamma process, which rates a policy on its own count of claims, with or without decay."""

from dataclasses import dataclass

import numpy as np

from core.numerics.arrays import Floats
from core.numerics.masks import anywhere, least, stacked, unstacked
from core.risk.base import Case, Explained, Predicted, RiskModel, by_period
from core.risk.parameters import Decay
from core.risk.solver import (
    Prediction,
    correlation,
    predict_changing,
    predict_constant,
    predict_process,
    weights_of_changing,
)

_CELLS_AT_ONCE = 200_000  # of the stacked matrices, so that they stay in the cache


@dataclass(frozen=True)
class GammaProcess(RiskModel):
    """Two periods' hidden risks have the covariance `min(σ_s², σ_t²)`, times their terms' decay."""

    decay: Decay | None = None

    @property
    def unknowns_per_period(self) -> int:
        return 1 if self.decay else 0

    def predict(self, case: Case) -> Predicted:
        past, quoted = case.past, case.quoted.variance
        if not past:
            return Predicted(Prediction(1.0, 0.0, quoted), [])
        if self.decay:
            return self._with_decay(case)
        (expected, claims), variances = self.counts(past), [each.prior.variance for each in past]
        variance = variances[0]
        for other in variances:
            if other is not variance and anywhere(other != variance):
                return Predicted(predict_changing(expected, claims, variances, quoted))
        per_claim, found = predict_constant(
            sum(expected), sum(claims), variance, least(variance, quoted), quoted
        )
        return Predicted(found, [per_claim] * len(past))

    def _with_decay(self, case: Case) -> Predicted:
        past, (expected, claims) = case.past, self.counts(case.past)
        variances = [*(each.prior.variance * each.informs for each in past), case.quoted.variance]
        times = [*(case.years(each.term_start) for each in past), case.years(case.term_start)]
        beside = *expected, *claims, *variances, *times
        matrices = [stacked(rows, *beside).T for rows in (expected, claims, variances, times)]
        step = max(_CELLS_AT_ONCE // len(past) ** 2, 1)
        parts = [
            predict_process(*(np.ascontiguousarray(each[low : low + step]) for each in matrices), self.decay)  # type: ignore[call-arg, arg-type]
            for low in range(0, len(matrices[0]), step)
        ]
        columns = zip(*(prediction for _, prediction in parts), strict=True)
        return Predicted(
            Prediction(*(unstacked(np.concatenate(x)) for x in columns)), parts[0][0][0].tolist()
        )

    def explain(self, case: Case, predicted: Predicted) -> Explained:
        (expected, claims), per_claim = self.counts(case.past), predicted.working
        if per_claim is None:
            variances = [each.prior.variance for each in case.past]
            per_claim = weights_of_changing(expected, variances, case.quoted.variance)
        return by_period(per_claim, expected, claims)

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
