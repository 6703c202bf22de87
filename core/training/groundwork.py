"""The first half of a training: the reporting delays, the trend, and the Poisson tariff around them.

Nothing here depends on how the hidden risk is modelled, so several models can be built on one groundwork.
"""

import copy
import datetime as dt
import math
from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from core.errors import Notice
from core.history.definition import Definition
from core.history.periods import History
from core.history.timing import Development, Timing, Trend, middles
from core.numerics.arrays import Floats
from core.numerics.shards import Shards, view
from core.options import TrainingOptions
from core.tariff.estimation.cells import Cells, OfPeriods, training_rows
from core.tariff.estimation.fit_shard import FitShard
from core.tariff.estimation.fitting import Fitted, TrainingData, fit_terms, own_tariff, read_training_data
from core.tariff.estimation.trend import TimedRows, fit_trend, timed_rows
from core.training.parts.late_claims import fit_late_claims
from core.variance.likelihood import PooledFits

_ROUNDS, _SETTLED, _ROUGHLY = 12, 1e-6, 1e-3

_NO_TREND = Notice(
    code="trend_not_estimated",
    message="A trend needs periods at different times, which no factor of the tariff tells apart. "
    "These data have none, so `delta` is 0.",
)


@dataclass(frozen=True)
class Groundwork:
    """A Poisson tariff with its data. `calibration` is the level of a user's own tariff, and otherwise 1."""

    data: TrainingData
    fitted: Fitted
    fits: PooledFits
    calibration: float
    timing: Timing
    warnings: tuple[Notice, ...]


class Tariffs:
    """The training data, read once, and each Poisson tariff that has been fitted to them.

    The late claims are fitted on reading, before any trend. If dated, `options` must have an `as_of`.
    `offset` names a column of the periods that multiplies their expected claims.
    """

    def __init__(
        self,
        shards: Shards[History],
        definition: Definition,
        options: TrainingOptions,
        limit: int,
        *,
        rough: bool = False,
        offset: str | None = None,
    ) -> None:
        self._definition, self._options, self._limit = definition, options, limit
        self._fitted: dict[float | None, Groundwork] = {}
        late, self._warnings = options.late_claims or None, list[Notice]()
        if late is True:
            rows = view(shards, training_rows, definition, options)
            late, self._warnings = fit_late_claims(rows, options.as_of or dt.date.today())
        development = Development(options.development, options.latest_period) if options.development else None
        self._known = Timing(None, late, development)
        weigh = partial(self._known.many, as_of=options.as_of) if self._known else None
        weigh = partial(_times_column, weigh, offset) if offset else weigh
        place = partial(middles, as_of=options.as_of) if options.trend else None
        self.data = replace(read_training_data(shards, definition, options, weigh, place), rough=rough)

    def suit(self, options: TrainingOptions) -> bool:
        """Whether those options would read the same data and fit the same Poisson tariff."""
        risk = {"variance", "estimator", "decay", "claim_types"}
        return options.model_dump(exclude=risk) == self._options.model_dump(exclude=risk)

    def under(self, options: TrainingOptions) -> "Tariffs":
        """The same data, for options that differ only in their terms and base levels."""
        other = copy.copy(self)
        other._options, other._fitted = options, {}
        return other

    def fit(self, dispersion: float | None) -> Groundwork:
        """Fits the trend with the Poisson tariff. `dispersion` is None for Poisson counts."""
        if dispersion not in self._fitted:
            self._fitted = {dispersion: self._with_trend(replace(self.data, dispersion=dispersion))}
        return self._fitted[dispersion]

    def _poisson(self, data: TrainingData) -> tuple[Fitted, float]:
        if self._definition.columns.prior_frequency is None:
            return fit_terms(data, self._definition, self._options, self._limit), 1.0
        calibration = 1.0 if self._options.rebalance is False else data.claims / data.level(None)[0]
        return own_tariff(data, calibration), calibration

    def _with_trend(self, data: TrainingData) -> Groundwork:
        asked, trend, warnings = self._options.trend, None, list(self._warnings)
        if not isinstance(asked, bool):  # the user has selected the yearly growth
            trend = Trend(delta=math.log1p(asked), origin=max(data.cells.map(_latest_time)))
            data = replace(data, cells=data.cells.derive(_trended, trend))
        fitted, calibration = self._poisson(data)
        # Shrunk relativities and fractional powers are held while δ is fitted, so the two take turns.
        for _ in range(_ROUNDS if asked is True else 0):
            theta, limits = fitted.poisson.theta, fitted.poisson.basis.limits
            step = fit_trend(fitted.poisson.shards.derive(_timed, theta), limits and limits.around(theta))
            if trend and abs(step.delta) < (_ROUGHLY if data.rough else _SETTLED):
                break
            if not step.delta and not step.standard_error:
                warnings.append(_NO_TREND)
            delta = step.delta + (trend.delta if trend else 0.0)
            trend = Trend(delta=delta, origin=step.origin, standard_error=step.standard_error)
            data = replace(data, cells=self.data.cells.derive(_trended, trend))
            fitted, calibration = self._poisson(data)
        if trend and trend.standard_error and abs(trend.delta) < 2 * trend.standard_error:
            message = (
                f"The trend of {trend.growth:+z.1%} a year is within two standard errors of 0, yet every "
                "quote follows it. Leave `trend` out, or give it the yearly growth that you select."
            )
            warnings.append(Notice(code="trend_within_chance", message=message))
        if data.dispersion:  # the fits for Poisson counts do not apply, so only the tariff is fitted
            fitted = replace(fitted, poisson=replace(fitted.poisson, sigma2=0.0))
        fits, timing = PooledFits(fitted.poisson), replace(self._known, trend=trend)
        return Groundwork(data, fitted, fits, calibration, timing, tuple(warnings))


def _times_column(weigh: OfPeriods | None, name: str, periods: pl.DataFrame) -> Floats:
    column: Floats = periods[name].to_numpy()
    return column * weigh(periods) if weigh else column


def _timed(shard: FitShard, theta: Floats) -> TimedRows:
    cells = shard.cells
    assert cells.times is not None
    claims, expected = cells.to_periods(cells.claims), cells.to_periods(shard.expected(theta))
    return timed_rows(shard.design, cells.cell.take(cells.row), cells.policy, cells.times, claims, expected)


def _latest_time(cells: Cells) -> float:
    assert cells.times is not None
    return float(cells.times.max(initial=-math.inf))


def _trended(cells: Cells, trend: Trend) -> Cells:
    assert cells.times is not None
    return cells.weighted(trend.factor(cells.times))
