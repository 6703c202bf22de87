"""Scores scales on the last period, and works out how much they move and what they collect."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from core.errors import FitError
from core.evidence.backtests.scoring import HeldOut, balanced_losses
from core.evidence.scales.chain import build_chain
from core.evidence.scales.mixing import Risks, mix
from core.evidence.scales.results import FaultShares
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.shards import Progress, Shards, total, view
from core.rules.scales.scale import StepsScale
from core.scale_design.periods import Fit, Periods
from core.scale_design.results import INCOME_YEARS, ScaleCandidate

_CLASS_WIDTH = 0.05  # in log λ


def _predictions(periods: Periods, fits: Sequence[Fit]) -> HeldOut:
    """A line for the tariff alone, one for full credibility, and for each fit its two tariffs', new first."""
    last = np.flatnonzero(periods.last)
    on_scales = (periods.expected(fit, last, new_tariff=new) for fit in fits for new in (True, False))
    expected = np.array([periods.rows.expected.take(last), periods.credible, *on_scales])
    return HeldOut(periods.rows.policy.take(last), periods.rows.claims.take(last), expected)


class Scores:
    """The balanced gains of some fits on the last period, over the Poisson tariff alone."""

    def __init__(self, periods: Shards[Periods], fits: Sequence[Fit]) -> None:
        if (losses := balanced_losses(view(periods, _predictions, fits))) is None:
            raise FitError(
                "nothing_to_compare",
                "The last period has no claim that the model can rate, so no scale can be tested on it. "
                "Give an earlier period as `until`.",
            )
        self._losses = losses
        self.credibility = self._losses.advantage(1, 0)[0]

    def gain(self, place: int, *, new_tariff: bool = True) -> tuple[float, float]:
        """The gain of one of the fits, and its standard error."""
        gain, variance = self._losses.advantage(2 * place + (2 if new_tariff else 3), 0)
        return gain, variance**0.5


def _changes(periods: Periods, fits: Sequence[Fit]) -> tuple[int, Floats]:
    """The moves into the last period, and for each fit the sum of their relative sizes."""
    policy, record = periods.rows.policy, periods.record
    moves = periods.last[1:] & (policy[1:] == policy[:-1]) & (record[1:] != record[:-1])
    logs = (periods.records.logarithms(fit.scale) for fit in fits)
    sizes = [np.abs(np.expm1(x[record[1:][moves]] - x[record[:-1][moves]])).sum() for x in logs]
    return int(moves.sum()), np.array(sizes)


def _classes(periods: Periods, fits: Sequence[Fit]) -> tuple[Floats, pl.DataFrame]:
    """The faults; and by class of frequency the last period's exposure, its claims and each fit's premium."""
    rows = periods.rows
    exposure = rows.by_cell(rows.lived * periods.last)
    claims = exposure * rows.frequency
    premiums = {str(place): claims * np.exp(rows.design.times(fit.theta)) for place, fit in enumerate(fits)}
    key = np.round(np.log(rows.frequency) / _CLASS_WIDTH).astype(np.int64)
    table = pl.DataFrame({"key": key, "exposure": exposure, "claims": claims} | premiums)
    return periods.faults, table.filter(exposure > 0).group_by("key").sum()


def _incomes(
    periods: Shards[Periods], fits: Sequence[Fit], model: Model, progress: Progress
) -> list[dict[int, float]]:
    """Follows the last period's policies from each scale's entry level, as an analysis does."""
    faults, tables = zip(*periods.map(_classes, fits), strict=True)
    shares = FaultShares(**dict(zip(FaultShares.model_fields, total(faults) / np.sum(faults), strict=True)))
    classes = pl.concat(tables).group_by("key").sum().sort("key")
    claims = classes["claims"].to_numpy()
    frequency = claims / classes["exposure"].to_numpy()
    variance, found = model.risk.variance(frequency / model.poisson_level), []
    for place, fit in enumerate(fits):
        progress("following the candidates", place / len(fits))
        chain, premiums = build_chain(fit.scale, shares), classes[str(place)].to_numpy() / claims.sum()
        assert chain
        by_level = mix(chain, Risks(premiums, frequency, variance, model.risk), max(INCOME_YEARS)).share
        income = by_level @ [coefficient for coefficient, _ in chain.levels]
        found.append({year: float(income[year]) for year in INCOME_YEARS})
    return found


def candidates(
    periods: Shards[Periods],
    fits: Sequence[Fit],
    chosen: Fit,
    scores: Scores,
    model: Model,
    progress: Progress,
) -> list[ScaleCandidate]:
    """Describes the fits that were scored. `model` gives the hidden risk."""
    (moves, sizes), found = total(periods.map(_changes, fits)), []
    for place, (fit, income) in enumerate(zip(fits, _incomes(periods, fits, model, progress), strict=True)):
        levels = len(fit.scale.coefficients) if isinstance(fit.scale, StepsScale) else None
        gain, error = scores.gain(place)
        found.append(
            ScaleCandidate(
                name=f"{levels} levels" if levels else "french",
                levels=levels,
                scale=fit.scale,
                chosen=fit is chosen,
                log_likelihood=fit.log_likelihood,
                balanced_gain=gain,
                standard_error=error,
                balanced_gain_without_new_tariff=scores.gain(place, new_tariff=False)[0],
                share_kept=gain / scores.credibility if scores.credibility > 1e-9 else None,
                mean_change=sizes[place] / moves if moves else None,
                income=income,
            )
        )
    return found
