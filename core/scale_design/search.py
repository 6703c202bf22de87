"""Fits each shape of scale with a tariff of its own, and chooses among them.

A period with the log coefficient x expects μ = m exp(z'θ + γx) claims, where m is what the tariff alone
expects and z its row of the design. Periods of one cell and one record share that factor, so the Poisson
likelihood needs only their sums.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from core.evidence.diagnostics.observed import monotone_limits
from core.model import Model
from core.numerics.arrays import Floats, sums
from core.numerics.newton import Evaluation, Inequalities, Optimum, maximise
from core.numerics.shards import Progress, Shards, in_memory, total
from core.rules.scales.scale import Scale, StepsScale
from core.scale_design.options import DesignOptions, Shape, rises
from core.scale_design.periods import Fit, Periods
from core.scale_design.records import Records
from core.tariff.estimation.basis import Basis
from core.tariff.estimation.design import Design

_FEW_SUMS = 1_000_000  # so many are fetched from a cluster once, which spares thousands of trips
_TOLERANCE = 1e-5  # the last step, which is still taken, is then under 0.004 standard errors


@dataclass(frozen=True)
class _Sums:
    design: Design
    records: Records
    expected: Any  # a sparse matrix of cells by records
    cell_claims: Floats
    record_claims: Floats


def _summed(periods: Periods, with_last: bool) -> _Sums:
    from scipy.sparse import csr_array

    rows, wanted = periods.rows, ~periods.last | with_last
    cell, record, claims = rows.cell[wanted], periods.record[wanted], rows.claims[wanted]
    shape = len(rows.frequency), len(periods.records.on_french)
    expected = csr_array((rows.expected[wanted], (cell, record)), shape)
    return _Sums(
        rows.design, periods.records, expected, sums(cell, claims, shape[0]), sums(record, claims, shape[1])
    )


def _size(summed: _Sums) -> int:
    return int(summed.expected.nnz)


def _itself(summed: _Sums) -> _Sums:
    return summed


def _on_scale(summed: _Sums, scale: Scale) -> tuple[_Sums, Floats]:
    return summed, summed.records.logarithms(scale)


@np.errstate(all="ignore")  # a trial step may overflow; the solver then shortens it
def _likelihood(shard: tuple[_Sums, Floats], point: Floats) -> tuple[float, Floats, Floats]:
    """The log-likelihood less that of the tariff alone, its gradient and its information, at (θ, γ)."""
    summed, x = shard
    design, index, coefficient = summed.design, summed.design.times(point[:-1]), np.exp(point[-1] * x)
    powers = np.column_stack([coefficient, coefficient * x, coefficient * x**2])
    expected, first, second = (summed.expected @ powers).T * np.exp(index)
    moment = summed.record_claims @ x
    value = summed.cell_claims @ index + point[-1] * moment - expected.sum() + summed.expected.data.sum()
    information = np.empty((len(point), len(point)))
    information[:-1, :-1] = design.gram(expected)
    information[-1] = information[:, -1] = np.append(design.transpose_times(first), second.sum())
    gradient = np.append(design.transpose_times(summed.cell_claims - expected), moment - first.sum())
    return float(value), gradient, information


@dataclass(frozen=True)
class Fitter:
    """Fits scales to some periods. The tariff keeps its holds and its order."""

    summed: Shards[_Sums]
    names: list[str]
    limits: Inequalities | None

    @classmethod
    def of(cls, periods: Shards[Periods], model: Model, basis: Basis, *, with_last: bool) -> "Fitter":
        """A fitter for periods that were rated by `model`, whose tariff has the columns of `basis`."""
        summed = periods.derive(_summed, with_last)
        if sum(summed.map(_size)) < _FEW_SUMS:
            summed = in_memory(summed.map(_itself))
        return cls(summed, basis.names, monotone_limits(model, basis))

    def _best(self, scale: Scale, start: Floats, lowest: float, highest: float) -> Optimum:
        shards, free = self.summed.derive(_on_scale, scale), np.full(len(self.names), np.inf)
        return maximise(
            lambda point: Evaluation(*total(shards.map(_likelihood, point))),
            start,
            [*self.names, "the ratio of the levels"],
            lower=np.append(-free, lowest),
            upper=np.append(free, highest),
            within=self.limits,
            what="The fit of a scale with its tariff",
            tolerance=_TOLERANCE,
        )

    def tariff(self, scale: Scale, theta: Floats | None = None) -> Fit:
        """The likeliest tariff for a scale as it is. `theta` is a guess."""
        best = self._best(scale, np.append(np.zeros(len(self.names)) if theta is None else theta, 1.0), 1, 1)
        return Fit(scale, best.point[:-1], best.value)

    def shape(self, shape: Shape, bounds: tuple[float, float]) -> Fit | None:
        """The likeliest scale of a shape, with its tariff. None if its levels would not differ in price."""
        start = np.zeros(len(self.names) + 1)
        best = self._best(shape.scale(1.0, rounded=False), start, 0.0, shape.steepest(bounds))
        scale = shape.scale(best.point[-1])
        return self.tariff(scale, best.point[:-1]) if rises(scale) else None


def fit_all(fitter: Fitter, asked: DesignOptions, progress: Progress) -> list[Fit]:
    """Each shape that gives a scale, from the fewest levels to the most, and then from the likeliest."""
    shapes, fits = list(asked.shapes()), []
    for done, shape in enumerate(shapes):
        progress(f"trying scales of {shape.levels} levels", done / len(shapes))
        fits.append(fitter.shape(shape, asked.bounds))
    return sorted(filter(None, fits), key=lambda fit: (shape_of(fit).levels, -fit.log_likelihood))


def shape_of(fit: Fit) -> Shape:
    """The shape of a fit's scale of steps."""
    assert isinstance(fit.scale, StepsScale)
    return Shape(len(fit.scale.coefficients), fit.scale.first_claim, fit.scale.start)


def _shortfalls(periods: Periods, best: Fit, fits: Sequence[Fit]) -> Floats:
    """For each fit, the policies, and the sum and the squares of their log-likelihoods less the best's."""
    earlier = np.flatnonzero(~periods.last)
    policy, claims = periods.rows.policy.take(earlier), periods.rows.claims.take(earlier)
    some, policies = np.flatnonzero(claims), len(np.unique(policy))

    def by_policy(fit: Fit) -> Floats:
        terms = -periods.expected(fit, earlier)
        terms[some] += claims[some] * np.log(-terms[some])
        return sums(policy, terms, periods.rows.policies)

    top = by_policy(best)
    return np.array([(policies, (own := top - by_policy(fit)).sum(), own @ own) for fit in fits])


def _within_one_error(periods: Shards[Periods], fits: list[Fit], progress: Progress) -> Iterator[Fit]:
    best, at_once = max(fits, key=lambda fit: fit.log_likelihood), 32
    for first in range(0, len(fits), at_once):
        progress("choosing", first / len(fits))
        some = fits[first : first + at_once]
        policies, shortfall, squares = total(periods.map(_shortfalls, best, some)).T
        close = shortfall <= np.sqrt(np.maximum(squares - shortfall**2 / policies, 0))
        yield from (fit for fit, is_close in zip(some, close, strict=True) if is_close)


def simplest(periods: Shards[Periods], fits: list[Fit], progress: Progress) -> Fit:
    """The first of the fits that lies within one standard error of the likeliest, paired by policy."""
    return next(_within_one_error(periods, fits, progress))
