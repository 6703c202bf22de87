"""The trend δ is fitted with the Poisson tariff, as one more column of its design: time.

Time is no factor of a cell, so the fit works on points, each a cell at one time. It starts from a fitted
tariff, and holds whatever that has outside its design, such as shrunk relativities.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from core.errors import FitError
from core.history.timing import STEEPEST_TREND
from core.numerics.arrays import Floats, Ints, distinct, sums
from core.numerics.newton import Evaluation, Inequalities, maximise
from core.numerics.shards import Shards, total
from core.numerics.significance import Z95, upper_tail
from core.tariff.estimation.design import Design

SIGNIFICANT = 0.01  # a p-value of δ = 0
_LEAST_SPREAD = 1e-7  # the variance of time, in years², that the tariff must leave unexplained
_FEW_POLICIES = 200  # under this, the test takes Student's law


@dataclass(frozen=True)
class TimedRows:
    """A shard's periods under a fitted tariff, and their totals at each point."""

    design: Design  # of the cells
    # For each period:
    policy: Ints
    point: Ints
    claims: Floats
    expected: Floats
    # For each point:
    cell: Ints
    time: Floats
    point_claims: Floats
    point_expected: Floats

    def by_cell(self, values: Floats) -> Floats:
        return sums(self.cell, values, len(self.design.pattern))


def timed_rows(
    design: Design, cell: Ints, policy: Ints, time: Floats, claims: Floats, expected: Floats
) -> TimedRows:
    """Gathers periods into points. A design with no column, that of a user's own tariff, gets a level."""
    if not design.size:
        cell, none = np.zeros(len(cell), np.intp), np.zeros(1, np.intp)
        design = Design(1, none, 1, (), (), none, np.ones((1, 1)))
    chosen, point = distinct([cell, time], len(cell))
    totals = (sums(point, each, len(chosen)) for each in (claims, expected))
    return TimedRows(design, policy, point, claims, expected, cell.take(chosen), time.take(chosen), *totals)


class TrendFit(NamedTuple):
    """A fitted δ, with the latest time seen. One policy alone gives no clustered standard error."""

    delta: float
    standard_error: float | None
    origin: float
    policies: int

    def test(self) -> tuple[float, float]:
        """The two-sided p-value of δ = 0, and half the width of its 95% interval."""
        assert self.standard_error
        error, count = self.standard_error, self.policies
        if count >= _FEW_POLICIES:
            return 2 * upper_tail(abs(self.delta) / error), Z95 * error
        from scipy.special import stdtr, stdtrit

        error /= math.sqrt(1 - 1 / count)
        return float(2 * stdtr(count - 1, -abs(self.delta) / error)), float(stdtrit(count - 1, 0.975) * error)


def _survey(rows: TimedRows) -> tuple[float, float, int, int]:
    policies = int(rows.policy.max(initial=-1)) + 1
    return rows.time.max(initial=-np.inf), rows.point_claims.sum(), policies, rows.design.size


def _index(rows: TimedRows, point: Floats, origin: float) -> Floats:
    return np.asarray(rows.design.times(point[:-1]).take(rows.cell) + point[-1] * (rows.time - origin))


@np.errstate(all="ignore")  # a trial step may overflow; the solver then shortens it
def _likelihood(rows: TimedRows, point: Floats, origin: float) -> tuple[float, Floats, Floats]:
    design, time, index = rows.design, rows.time - origin, _index(rows, point, origin)
    expected = rows.point_expected * np.exp(index)
    residual, information = rows.point_claims - expected, np.empty((len(point), len(point)))
    information[:-1, :-1] = design.gram(rows.by_cell(expected))
    cross = design.transpose_times(rows.by_cell(expected * time))
    information[-1] = information[:, -1] = np.append(cross, expected @ time**2)
    gradient = np.append(design.transpose_times(rows.by_cell(residual)), residual @ time)
    return float(rows.point_claims @ index - expected.sum()), gradient, information


def _influence(rows: TimedRows, point: Floats, origin: float, line: Floats) -> float:
    """Sums the squares of what each policy moves δ by. `line` is δ's row of the inverse information."""
    residual = rows.claims - rows.expected * np.exp(_index(rows, point, origin)).take(rows.point)
    moves = sums(rows.policy, residual * _index(rows, line, origin).take(rows.point), 0)
    return float(moves @ moves)


def fit_trend(shards: Shards[TimedRows], within: Inequalities | None = None) -> TrendFit:
    """Fits δ. It is 0, with no standard error, if time does not vary or the tariff's factors explain it.

    The tariff moves with it, `within` these limits on its steps.
    """
    times, claims, counts, sizes = zip(*shards.map(_survey), strict=True)
    origin, policies, start = float(max(times)), sum(counts), np.zeros(sizes[0] + 1)
    scale = 1e4 / sum(claims)  # so that the solver stops alike, whatever the unit of an amount

    def objective(point: Floats) -> Evaluation:
        return Evaluation(*(scale * part for part in total(shards.map(_likelihood, point, origin))))

    at_start = objective(start)
    information = np.asarray(at_start.information)
    explained = information[-1, :-1] @ np.linalg.solve(information[:-1, :-1], information[-1, :-1])
    if information[-1, -1] - explained < _LEAST_SPREAD * information[0, 0]:
        return TrendFit(0.0, None, origin, policies)
    limits = np.append(np.full(sizes[0], np.inf), STEEPEST_TREND)
    best = maximise(
        lambda point: at_start if point is start else objective(point),
        start,
        [*["the tariff"] * sizes[0], "the trend"],
        lower=-limits,
        upper=limits,
        within=within,
        what="The fit of the trend",
        tolerance=1e-7,
    )
    if not best.free[-1]:
        raise FitError(
            "trend_runs_away",
            f"Nearly all claims lie in the {'last' if best.point[-1] > 0 else 'first'} periods, so the trend "
            "has no estimate. Check that every period has its claims, or leave `trend` out.",
        )
    variance = total(shards.map(_influence, best.point, origin, scale * best.covariance[-1]))
    return TrendFit(float(best.point[-1]), math.sqrt(variance) if policies > 1 else None, origin, policies)
