"""The log-normal risk model, whose coefficient is a posterior mean and so is not linear in the claims."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from core.numerics.arrays import Floats
from core.numerics.lognormal import central_interval, explain, posterior
from core.numerics.masks import stacked, unstacked
from core.risk.base import Case, Explained, Posterior, Predicted, RiskModel
from core.risk.solver import Prediction


@dataclass(frozen=True)
class LogNormalRisk(RiskModel):
    """A policy has one log-normal hidden risk for all its periods. Its link is constant."""

    def predict(self, case: Case) -> Predicted:
        expected, claims = stacked([sum(each) for each in self.counts(case.past)])
        mean, error, claim_free = map(unstacked, posterior(claims, expected, self.prior.link.constant or 0.0))
        return Predicted(Prediction(mean, 1 - claim_free, error**2))

    def explain(self, case: Case, predicted: Predicted) -> Explained:
        expected, claims = self.counts(case.past)
        return Explained(*explain(claims, expected, case.quoted.variance))

    def posterior(self, case: Case, prediction: Prediction) -> Posterior:
        expected, claims = map(sum, self.counts(case.past))
        return Posterior(
            prediction.error_variance**0.5, central_interval(claims, expected, case.quoted.variance)
        )

    def posterior_variance(self, unbounded: pl.Expr, standard_error: pl.Expr) -> pl.Expr:
        return standard_error**2  # the quadrature has already taken the policy's claims into account

    def partial_moment(self, power: int, limits: Floats, variances: Floats) -> Floats:
        from scipy.special import ndtr

        spread = np.log1p(variances)
        with np.errstate(divide="ignore"):
            return np.asarray(ndtr((np.log(limits) + (0.5 - power) * spread) / np.sqrt(spread)))
