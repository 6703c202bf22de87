"""This module trains a model with the options as given, or lets `auto` choose some of them first."""

from core.history.definition import Definition
from core.history.latest import last_credible_year, latest, latest_of
from core.history.periods import History
from core.model import Model
from core.numerics.shards import Progress, Shards, one_blas_thread, silent
from core.options import TrainingOptions, check_options
from core.tariff.estimation.fitting import MAX_COEFFICIENTS
from core.training.given_scale import with_tariff_given_scale
from core.training.parts.losses import with_losses
from core.training.rules import with_trained_rules
from core.training.suspects import with_logarithms
from core.training.train import train


def _may_stray(history: History) -> bool:
    return (history.periods["period"] > last_credible_year()).any()


def fit_model(
    shards: Shards[History],
    definition: Definition,
    options: TrainingOptions,
    progress: Progress = silent,
    *,
    max_coefficients: int = MAX_COEFFICIENTS,
) -> Model:
    """Trains a model. Unless `until` says otherwise, it leaves out a stray period such as 20245."""
    warnings = []
    if options.until is None and not definition.dated and any(shards.map(_may_stray)):
        last = latest_of(shards.map(latest))
        if warnings := last.warnings:
            options = options.model_copy(update={"until": last.period})
    if options.development and options.latest_period is None:
        options = options.with_latest(latest_of(shards.map(latest)).period)
    if options.logarithms and not options.auto:  # `auto` tries the logarithm beside other forms
        options = with_logarithms(shards, definition, options)
    if options.auto:
        from core.auto.search import choose  # a plain fit has no need of the diagnostics that this brings in

        options = options.with_target(definition)
        check_options(options, definition)
        # The search judges predictions, and not bills.
        bare = options.model_copy(update={"rules": None, "given_scale": False})
        with one_blas_thread:
            model = choose(shards, definition, bare, progress, max_coefficients)
        model = with_trained_rules(model, options, shards)
    else:
        model = train(shards, definition, options, progress, max_coefficients=max_coefficients)
    if options.given_scale:
        model = with_tariff_given_scale(model, shards, max_coefficients, progress)
    # The losses come last, so that a search does not fit them again in each trial.
    return (with_losses(model, shards) if options.losses else model).with_warnings(*warnings)
