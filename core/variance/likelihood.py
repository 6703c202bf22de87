"""The negative binomial likelihood with size r = a λ^(−e), maximised jointly in (θ, log a, e).

With q = μ/(r+μ), a period adds  Σ_{j<n} log(1 + j/r) + n log μ + (r+n) log(1−q) − log n!.
The solver works with log r = c − e (log λ − centre), in which c and e are nearly uncorrelated.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from core.errors import FitError, Notice
from core.numerics.arrays import Floats, Ints, sums
from core.numerics.newton import Evaluation, maximise
from core.numerics.shards import Shards, total
from core.tariff.estimation.fit_shard import Estimate, FitShard
from core.tariff.estimation.poisson import PoissonFit, log_factorials, sandwiches
from core.tariff.estimation.pooling import pooled

E_LIMIT = 3.0
_LOG_SIZE_LIMIT = math.log(1e9)  # keeps `a` finite where there is next to no hidden risk
_RUNAWAY = 3.0  # times the claims that the negative binomial tariff expects
_LONGEST_SUM = 40  # beyond this many claims, the gamma functions are cheaper than their sums
_NB2 = "the variance 'negative_binomial' (NB2)"

CONSTANT_FREQUENCY = Notice(
    code="constant_frequency",
    message="The prior frequency does not vary, so `e` cannot be estimated: it is fixed at 0.",
)


@dataclass(frozen=True)
class Counts:
    """A sample with the terms of Σ_{j<n} laid out. Only rows with two claims or more have any."""

    shard: FitShard
    summed: Ints
    owner: Ints  # for each term, its place in `summed`
    j: Floats
    large: Ints
    constant: float  # the part of the likelihood that has no parameter


def counts_of(shard: FitShard) -> Counts:
    cells = shard.cells
    some = np.flatnonzero(cells.claims)
    several = some[cells.claims[some] > 1]
    summed = several[cells.claims[several] <= _LONGEST_SUM]
    terms = cells.claims[summed].astype(np.intp) - 1
    owner = np.repeat(np.arange(len(summed)), terms)
    j = np.arange(len(owner)) - (terms.cumsum() - terms)[owner] + 1.0
    constant = (cells.weight * cells.claims)[some] @ np.log(shard.calibration * cells.exposure[some])
    constant -= cells.weight[several] @ log_factorials(cells.claims[several])
    return Counts(shard, summed, owner, j, several[cells.claims[several] > _LONGEST_SUM], float(constant))


class _Periods:
    """The likelihood at one point, and each row's derivatives in m = log μ and s = log r."""

    def __init__(self, counts: Counts, point: Floats, centre: float) -> None:
        shard, cells = counts.shard, counts.shard.cells
        columns = shard.design.size
        self.has_e = len(point) > columns + 1
        self.e = point[-1] if self.has_e else 0.0
        index = shard.index(point[:columns])
        self.centred = index - centre
        if self.has_e:
            size = cells.to_rows(np.exp(point[columns] - self.e * self.centred))
        else:
            size = np.broadcast_to(math.exp(point[columns]), len(cells.cell))
        # In place where it can be: on a book that does not collapse, fresh arrays cost as much as the sums.
        share = cells.to_rows(np.exp(index)) * cells.exposure
        share *= shard.calibration
        share /= size
        log, rest = np.log1p(share), share + 1
        share /= rest
        pull = size + cells.claims
        self.value = counts.constant + cells.cell_claims @ index - cells.weight @ (pull * log)
        pull *= share
        log *= size
        self.m = cells.claims - pull
        self.s = pull - log
        pull /= rest
        share *= size
        self.ms = pull - share
        self.mm = np.negative(pull, out=pull)
        share -= log
        self.ss = np.subtract(share, self.ms, out=share)
        for rows, (value, first, second) in _gamma_parts(counts, size):
            self.value += cells.weight[rows] @ value
            self.s[rows] += first
            self.ss[rows] += second


def _gamma_parts(counts: Counts, size: Floats) -> list[tuple[Ints, tuple[Floats, ...]]]:
    """Σ_{j<n} log(1 + j/r) and its two derivatives in log r."""
    ratio = counts.j / size[counts.summed].take(counts.owner)
    share = ratio / (1 + ratio)
    terms = np.log1p(ratio), -share, share * (1 - share)
    parts = [(counts.summed, tuple(sums(counts.owner, term, len(counts.summed)) for term in terms))]
    if len(counts.large):
        from scipy.special import betaln, digamma, gammaln, polygamma

        n, r = counts.shard.cells.claims[counts.large], size[counts.large]
        first = r * (digamma(r + n) - digamma(r))
        second = first + r**2 * (polygamma(1, r + n) - polygamma(1, r))
        parts.append((counts.large, (gammaln(n) - betaln(r, n) - n * np.log(r), first - n, second)))
    return parts


@np.errstate(all="ignore")  # a trial step may overflow; the solver then shortens it
def likelihood(counts: Counts, point: Floats, centre: float) -> tuple[float, Floats, Floats]:
    """Value, gradient and information at (θ, c), or at (θ, c, e)."""
    cells, design = counts.shard.cells, counts.shard.design
    at, size = _Periods(counts, point, centre), design.size
    m, s, mm, ms, ss = map(cells.to_cells, (at.m, at.s, at.mm, at.ms, at.ss))
    gradient, hessian = np.empty(len(point)), np.empty((len(point), len(point)))
    if at.has_e:
        # log λ moves both the mean and the size.
        cross = ms - at.e * ss
        m, mm, ms = m - at.e * s, mm - at.e * (ms + cross), cross
        weighted = at.centred * ss
        gradient[-1] = -at.centred @ s
        hessian[-1] = *design.transpose_times(-at.centred * ms - s), -weighted.sum(), at.centred @ weighted
    gradient[:size], gradient[size] = design.transpose_times(m), s.sum()
    hessian[:size, :size] = design.gram(mm)
    hessian[size, : size + 1] = *design.transpose_times(ms), ss.sum()
    for line in range(size, len(point)):
        hessian[:line, line] = hessian[line, :line]
    return float(at.value), gradient, -hessian


def _score_products(counts: Counts, point: Floats, centre: float) -> Floats:
    cells, at = counts.shard.cells, _Periods(counts, point, centre)
    others = [at.s, -cells.to_rows(at.centred) * at.s] if at.has_e else [at.s]
    score = cells.to_periods(at.m - at.e * at.s)
    return counts.shard.score_products(score, [cells.to_periods(other) for other in others])


def _fit(fits: "PooledFits", start: Floats, centre: float, what: str) -> Estimate:
    poisson = fits.tariff
    size = len(poisson.theta)
    limits = np.append(np.full(size, np.inf), [_LOG_SIZE_LIMIT, E_LIMIT])[: len(start)]
    best = maximise(
        lambda point: Evaluation(*total(fits.merged.map(likelihood, point, centre))),
        np.clip(start, -limits, limits),
        [*poisson.basis.names, "a", "e"],
        lower=-limits,
        upper=limits,
        within=poisson.basis.limits,
        what=what,
    )
    change = np.eye(len(start))  # from (θ, c, e) to (θ, log a, e)
    change[size, size + 1 :] = centre
    point, bread = change @ best.point, change @ best.covariance
    return Estimate(
        theta=point[:size],
        a=math.exp(point[size]),
        e=float(point[-1]) if len(start) > size + 1 else 0.0,
        covariance=bread @ change.T,
        clustered=bread @ total(fits.counts.map(_score_products, best.point, centre)) @ bread.T,
        log_likelihood=best.value,
    )


@np.errstate(over="ignore")
def _spread(counts: Counts, theta: Floats) -> tuple[float, ...]:
    shard = counts.shard
    index, claims = shard.index(theta), shard.cells.cell_claims
    expected = float(shard.cells.cell_exposure @ np.exp(index))
    low, high = index.min(initial=np.inf), index.max(initial=-np.inf)
    return low, high, float(claims @ index), claims.sum(), expected


def _fit_power_link(fits: "PooledFits", start: Estimate) -> Estimate:
    """From the negative binomial fit, which is the case e = 0, and stands where `e` has no estimate."""
    assert start.a
    low, high, moment, claims, expected = np.array(fits.merged.map(_spread, start.theta)).T
    if high.max() - low.min() < 1e-6:
        return replace(start, warnings=(CONSTANT_FREQUENCY,))
    point = np.append(start.theta, [math.log(start.a), 0.0])
    # With e > 0, a huge frequency with a still larger variance also explains a period with no claim.
    # On a handful of claims the likelihood can climb that way, to a tariff that nobody could charge.
    with suppress(FitError):
        fit = _fit(fits, point, moment.sum() / claims.sum(), "The power link's fit")
        if total(fits.merged.map(_spread, fit.theta))[-1] < _RUNAWAY * expected.sum():
            return replace(
                fit, warnings=link_warnings(fit.e or 0.0, math.sqrt(max(fit.clustered[-1, -1], 0)))
            )
    why = "with `e` free, the tariff runs away"
    message = f"The power link is poorly determined: {why}. So `e` is fixed at 0, which is {_NB2}."
    return replace(start, warnings=(Notice(code="link_poorly_determined", message=message),))


def link_warnings(e: float, error: float, instead: str = _NB2) -> tuple[Notice, ...]:
    """Warns of an `e` that ends on its limit or has a large standard error, and names what to prefer."""
    if abs(e) >= E_LIMIT:
        why = f"`e` ended on its limit of {e:g}"
    elif error > 0.5:
        why = f"`e` is {e:.2f} with a standard error of {error:.2f}"
    else:
        return ()
    message = f"The power link is poorly determined: {why}. Prefer {instead}."
    return (Notice(code="link_poorly_determined", message=message),)


@dataclass(frozen=True)
class PooledFits:
    """The fits that treat each period on its own, made when first asked for. The links choose among them."""

    tariff: PoissonFit

    @cached_property
    def sandwiches(self) -> tuple[Floats, Floats]:
        """The robust covariances of the Poisson tariff: by period, then by policy."""
        return sandwiches(self.tariff)

    @cached_property
    def poisson(self) -> Estimate:
        fit = self.tariff
        return Estimate(fit.theta, None, None, fit.covariance, self.sandwiches[1], fit.log_likelihood)

    @cached_property
    def counts(self) -> Shards[Counts]:
        """The rows with their policies, which the clustered errors need."""
        return self.tariff.shards.derive(counts_of)

    @cached_property
    def merged(self) -> Shards[Counts]:
        """The rows as the solver reads them."""
        merged = pooled(self.tariff.shards, self.tariff.basis)
        return self.counts if merged is self.tariff.shards else merged.derive(counts_of)

    @cached_property
    def negative_binomial(self) -> Estimate:
        """With a positive moment estimate of σ², the likelihood rises from Poisson's: `a` is finite."""
        start = np.append(self.tariff.theta, -math.log(min(max(self.tariff.sigma2, 1e-6), 10)))
        return _fit(self, start, 0.0, "The negative binomial fit")

    @cached_property
    def power_link(self) -> Estimate:
        return _fit_power_link(self, self.negative_binomial)
