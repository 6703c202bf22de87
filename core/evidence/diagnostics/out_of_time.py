"""This module tests whether claims history predicts a period that the fit has not seen."""

import datetime as dt
import sys

import numpy as np
import polars as pl

from core.errors import FitError
from core.evidence.backtests.folds import Predictor, predict, time_folds
from core.evidence.backtests.scoring import HeldOut, Predictions, balanced_losses
from core.evidence.views import in_terms, selected
from core.history.calendar import is_before
from core.history.periods import History
from core.model import Model
from core.numerics.shards import Shards, view
from core.rating.coming import observed_periods
from core.selection import OutOfTime
from core.training.groundwork import Tariffs
from core.training.train import train

_LEAST_PERIODS = 3  # two to learn how claims follow each other, and one to test that on


def _beside_tariff(folds: list[Predictions]) -> HeldOut:
    (fold,) = folds
    return HeldOut(fold.policy, fold.claims, np.vstack([fold.prior, fold.expected]))


def out_of_time(model: Model, shards: Shards[History]) -> OutOfTime | None:
    """Fit the model's options without the last period, and score that against the fit's own tariff.

    If dated, that period is the last year of start dates. Return None if there are under three periods.
    """
    options, fit, definition, chosen = model.options, model.fit, model.definition, model.selection
    assert options and fit
    shards = in_terms(shards, model.definition, options.as_of)
    observed = [
        x for x in observed_periods(shards, definition, options.as_of) if not is_before(fit.last_period, x)
    ]
    if len({x.year if isinstance(x, dt.date) else x for x in observed}) < _LEAST_PERIODS:
        return None
    if chosen and chosen.out_of_time:
        return chosen.out_of_time
    fold = time_folds(observed, definition, options.as_of)[-1]
    # As in `auto`, the prediction is judged and not the bill, so a variant has its source's figure.
    bare = {"rules": None, "given_scale": False, "costs": False, "losses": False, "as_of": fold.as_of}
    earlier = options.on_bases(model.base_levels).model_copy(update=bare)
    rows = selected(shards, fold.training)
    tariffs = Tariffs(rows, definition, earlier, sys.maxsize)  # the model itself has met any limit of size
    tried = train(rows, definition, earlier, max_coefficients=sys.maxsize, trial_on=tariffs)
    predictions = shards.derive(predict, [fold], [[Predictor(tried)]], options.as_of)
    if (losses := balanced_losses(view(predictions, _beside_tariff))) is None:
        raise FitError("nothing_to_compare", "The periods that it can rate have no claim.")
    gain, variance = losses.advantage(1, 0)
    first = min(pl.DataFrame({"period": observed}).filter(fold.held_out)["period"])
    return OutOfTime(held_out=(str(first),), balanced_gain=gain, standard_error=variance**0.5)
