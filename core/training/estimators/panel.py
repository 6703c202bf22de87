"""Tariffs fitted with one hidden risk U for all of a policy's periods.

The log-likelihood is Σ_periods [n log μ − log n!] + Σ_policies f(N, M), with N = Σn, M = Σμ and f from
`laws`. With Û = E[U | N] and s = Σμx for each policy, its derivatives in the tariff's parameters are

    gradient = Σ (n − μÛ) x          information = Σ μÛ xx' − Σ_policies Var[U | N] ss'
"""

import math
from dataclasses import replace

import numpy as np

from core.errors import FitError, Notice
from core.numerics.arrays import Floats, sums
from core.numerics.newton import Evaluation, Optimum, maximise
from core.numerics.shards import total
from core.tariff.estimation.fit_shard import Estimate, FitShard
from core.tariff.estimation.poisson import PoissonFit, evaluated
from core.training.estimators.laws import Law, Terms, gamma_terms

# The variance of U is kept within these, so that a book with none cannot send `a` to infinity.
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-6, 1e6
_MOST_ROUNDS = 100

NO_LASTING_RISK = Notice(
    code="no_lasting_hidden_risk",
    message="This estimator finds no hidden risk that lasts from one period of a policy to the next, "
    "so every coefficient is close to 1.",
)


class _Panel:
    """A shard's periods at one value of the parameters."""

    def __init__(self, shard: FitShard, theta: Floats, law: Law, spread: float) -> None:
        cells = self.cells = shard.cells
        self.design = shard.design
        self.by_row = shard.expected(theta)
        self.cell, self.claims = cells.cell[cells.row], cells.claims[cells.row]
        self.expected = self.by_row[cells.row]
        self.policy_expected = sums(cells.policy, self.expected, cells.policies)
        self.terms: Terms = law(sums(cells.policy, self.claims, cells.policies), self.policy_expected, spread)
        self.posterior = self.expected * self.terms.mean[cells.policy]

    def by_cell(self, values: Floats) -> Floats:
        return sums(self.cell, values, len(self.cells.cell_claims))

    def information(self, weights: Floats, policy_weights: Floats) -> Floats:
        """Σ weights xx' − Σ_policies policy_weights ss'."""
        if not self.design.size:
            return np.zeros((0, 0))
        scaled = self.expected * np.sqrt(policy_weights)[self.cells.policy]
        s = self.design.cluster_sums(self.cells.policy, self.cell, scaled, self.cells.policies)
        return np.asarray(self.design.gram(self.by_cell(weights)) - (s.T @ s).toarray())


def _likelihood(shard: FitShard, point: Floats, law: Law) -> tuple[float, Floats, Floats]:
    from scipy.special import gammaln, xlogy

    # A trial step may overflow. Its value is then not finite, and the solver shortens the step.
    with np.errstate(all="ignore"):
        panel = _Panel(shard, point[:-1], law, point[-1])
        cells, terms, design = panel.cells, panel.terms, panel.design
        rows = xlogy(cells.claims, panel.by_row) - gammaln(cells.claims + 1)
        gradient = design.transpose_times(panel.by_cell(panel.claims - panel.posterior))
        information = np.empty((len(point), len(point)))
        information[:-1, :-1] = panel.information(panel.posterior, terms.variance)
        cross = design.transpose_times(panel.by_cell(panel.expected * terms.d_mean[cells.policy]))
        information[-1] = information[:, -1] = np.append(cross, -terms.d2_theta.sum())
        value = float(cells.weight @ rows + terms.value.sum())
    return value, np.append(gradient, terms.d_theta.sum()), information


def _score_products(shard: FitShard, point: Floats, law: Law) -> Floats:
    panel = _Panel(shard, point[:-1], law, point[-1])
    policy = panel.cells.policy
    # Scores are added up by policy, so the law's own is shared among the policy's periods.
    own = panel.terms.d_theta[policy] / np.bincount(policy)[policy]
    return shard.score_products(panel.claims - panel.posterior, [own])


def _maximise(
    poisson: PoissonFit, law: Law, start: Floats, lowest: float, highest: float, what: str
) -> Optimum:
    free = np.full(len(start) - 1, np.inf)
    return maximise(
        lambda point: Evaluation(*total(poisson.shards.map(_likelihood, point, law))),
        np.append(start[:-1], np.clip(start[-1], lowest, highest)),
        [*poisson.basis.names, "the variance of the hidden risk"],
        lower=np.append(-free, lowest),
        upper=np.append(free, highest),
        within=poisson.basis.limits,
        what=what,
    )


def _spread(law: Law, variance: float) -> float:
    """The law's parameter when U has this variance."""
    return -math.log(variance) if law is gamma_terms else math.log(math.log1p(variance))


def fit_likelihood(poisson: PoissonFit, law: Law) -> Estimate:
    """Refits a Poisson tariff by maximum likelihood, with U of this law, of mean 1 and variance 1/a."""
    what = "The panel negative binomial fit" if law is gamma_terms else "The panel log-normal fit"
    lowest, highest = sorted(_spread(law, variance) for variance in (_LEAST_VARIANCE, _MOST_VARIANCE))
    start = np.append(poisson.theta, _spread(law, min(max(poisson.sigma2, 0.1), 2)))
    best = _maximise(poisson, law, start, lowest, highest, what)
    spread = math.exp(best.point[-1])
    a = spread if law is gamma_terms else 1 / math.expm1(spread)

    # The model reports log a, whatever the law's own parameter.
    slope = np.append(np.ones(len(poisson.theta)), 1.0 if law is gamma_terms else -spread * (1 + a))
    meat = total(poisson.shards.map(_score_products, best.point, law))
    return Estimate(
        theta=best.point[:-1],
        a=a,
        e=0.0,
        covariance=best.covariance * np.outer(slope, slope),
        clustered=best.covariance @ meat @ best.covariance * np.outer(slope, slope),
        log_likelihood=best.value,
        warnings=_warnings(1 / a),
    )


def _gee_information(shard: FitShard, point: Floats) -> Floats:
    panel = _Panel(shard, point[:-1], gamma_terms, point[-1])
    return panel.information(panel.expected, 1 / (math.exp(point[-1]) + panel.policy_expected))


def fit_gee(poisson: PoissonFit) -> Estimate:
    """Generalised least squares under Var n = diag(μ) + σ²μμ', in turn with the moment estimate of σ².

    That matrix inverts in closed form, and the least-squares equations become Σ (n − μÛ) x = 0 with the
    linear Û: the gamma likelihood's own, with σ² held. So its Newton steps solve them.
    """
    theta, variance = poisson.theta, max(poisson.sigma2, _LEAST_VARIANCE)
    for _ in range(_MOST_ROUNDS):
        held = -math.log(variance)
        best = _maximise(poisson, gamma_terms, np.append(theta, held), held, held, "The GEE fit")
        theta = best.point[:-1]
        moment = evaluated(poisson.shards, poisson.basis, theta, poisson.covariance).sigma2
        variance, previous = max(moment, _LEAST_VARIANCE), variance
        if math.isclose(variance, previous, rel_tol=1e-7):
            break
    else:
        raise FitError(
            "no_convergence",
            f"The GEE fit did not settle in {_MOST_ROUNDS} rounds: σ² still went from {previous:.6g} to "
            f"{variance:.6g}. Use the estimator 'panel_negative_binomial', which fits the same model.",
        )
    information = np.pad(total(poisson.shards.map(_gee_information, best.point)), (0, 1))  # σ² is held
    covariance = replace(best, information=information).covariance[:-1, :-1]
    meat = total(poisson.shards.map(_score_products, best.point, gamma_terms))[:-1, :-1]
    return Estimate(
        theta=theta,
        a=1 / previous,
        e=0.0,
        covariance=covariance,
        clustered=covariance @ meat @ covariance,
        log_likelihood=None,
        warnings=(*_warnings(previous), *_runaway(previous, poisson.sigma2)),
    )


def _warnings(variance: float) -> tuple[Notice, ...]:
    return () if variance > 100 * _LEAST_VARIANCE else (NO_LASTING_RISK,)


def _runaway(variance: float, start: float) -> tuple[Notice, ...]:
    """GEE weighs large policies down. If it then misses their claims, their squared residuals swell σ²."""
    if variance <= max(3 * start, 1):
        return ()
    message = (
        f"GEE ends with a variance of {variance:.3g} for the hidden risk, against {start:.3g} around the "
        "Poisson tariff, so a few large policies drive it and histories get too much credibility. "
        "Compare it with 'panel_negative_binomial' in a backtest."
    )
    return (Notice(code="unstable_variance", message=message),)
