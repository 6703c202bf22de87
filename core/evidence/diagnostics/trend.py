"""The diagnostics test for a trend in every model, whether or not it rates with one."""

import numpy as np

from core.errors import FitError
from core.evidence.diagnostics.observed import Observed
from core.evidence.diagnostics.report import TrendTest
from core.evidence.intervals import Interval
from core.model import Model
from core.numerics.shards import Shards
from core.tariff.estimation.trend import TimedRows, TrendFit, fit_trend, timed_rows


def _timed(rows: Observed) -> TimedRows:
    return timed_rows(rows.design, rows.cell, rows.policy, rows.middles, rows.claims, rows.expected)


def _edges(rows: Observed) -> set[float]:
    return {rows.middles.min(), rows.middles.max()} if rows.policies else set()


def trend_test(model: Model, shards: Shards[Observed]) -> TrendTest | None:
    """Test δ = 0. Return None if time does not vary, or if δ or its clustered error has no estimate."""
    assert model.fit
    if (trend := model.trend) and not model.selected_trend:
        found = TrendFit(trend.delta, trend.standard_error, trend.origin, model.fit.policies)
    elif len(set().union(*shards.map(_edges))) < 2:
        return None
    else:
        try:
            found = fit_trend(shards.derive(_timed))
            found = found._replace(delta=found.delta + (trend.delta if trend else 0.0))
        except (FitError, np.linalg.LinAlgError):
            return None
    if not found.standard_error:
        return None
    p_value, half = found.test()
    return TrendTest(
        delta=found.delta,
        standard_error=found.standard_error,
        interval=Interval(low=found.delta - half, high=found.delta + half),
        p_value=p_value,
    )
