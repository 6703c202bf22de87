"""Adds `losses` to a trained model."""

from core.history.periods import History
from core.history.rows import rows_of
from core.losses.fitting import fit_losses
from core.model import Model
from core.numerics.shards import Shards, one_blas_thread, view
from core.tariff.estimation.cells import training_rows
from core.tariff.terms import mains_of


def with_losses(model: Model, shards: Shards[History]) -> Model:
    """Fits the accidents of the training periods that `counted` keeps, from the history as stored."""
    options, counted = model.options, model.counted
    assert options and counted
    # An accident counts once, but all its claims make up its cost.
    every_claim = counted.model_copy(update={"per_accident": False, "minimum_cost": None})
    rows = view(shards, training_rows, model.definition, options.model_copy(update={"counted": every_claim}))
    mains, least = list(mains_of(model.terms).values()), counted.minimum_cost or 0.0
    with one_blas_thread:
        losses, warnings = fit_losses(view(rows, rows_of), mains, model.base_levels, least)
    return model.model_copy(update={"losses": losses}).with_warnings(*warnings)
