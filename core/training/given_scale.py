"""Fits the tariff with the scale that it will be billed beside.

A scale charges a risky class more, because it claims more. A tariff that is fitted alone charges it for that
a second time. Here each period's coefficient on the scale is an offset, so the tariff holds only the rest.
"""

from dataclasses import replace

from core.history.earning import up_to
from core.history.periods import History
from core.history.viewpoint import viewpoint
from core.model import Model, TariffAlone
from core.numerics.shards import Progress, Shards, one_blas_thread, silent
from core.options import TrainingOptions
from core.rating.one_step import SCALE_COEFFICIENT, with_levels
from core.risk.catalogue import DEFAULT_ESTIMATOR
from core.tariff.report import StandardErrors
from core.training.groundwork import Tariffs
from core.training.indicated import with_indicated
from core.training.train import model_on

_OF_TARIFF = {"beta", "base_levels", "terms", "relativities", "calibration", "trend"}
_OF_REPORT = {"expected_claims", "actual_over_expected", "curves", "interactions", "fractional_polynomials"}
_OF_OLD_TARIFF = "off_balance", "unfit_tariff", "trend_within_chance"


def _on_the_scale(history: History, model: Model) -> History:
    assert model.options and model.contract.scale
    contract = replace(model.contract, scale=replace(model.contract.scale, limits=None))
    view = viewpoint(model.definition, as_of=model.options.as_of)
    return with_levels(contract, model.definition, up_to(history, model.options.until), view)


def with_tariff_given_scale(
    model: Model, shards: Shards[History], limit: int, progress: Progress = silent
) -> Model:
    """The model with a Poisson tariff that is fitted around its scale. Its variance link stays as it is."""
    assert model.options and model.fit and model.contract.scale
    definition, options = model.definition, model.options.on_bases(model.base_levels)
    progress("fitting the tariff with the scale", 0.9)

    def fit(tariffs: Tariffs, asked: TrainingOptions, report: bool) -> Model:
        poisson = asked.model_copy(update={"variance": "constant", "estimator": DEFAULT_ESTIMATOR})
        ground = tariffs.fit(model.dispersion if model.fits_dispersion else None)
        return model_on(ground, definition, poisson, silent, report)

    with one_blas_thread:
        tariffs = Tariffs(
            shards.derive(_on_the_scale, model), definition, options, limit, offset=SCALE_COEFFICIENT
        )
        given = fit(tariffs, options, True)
        if any(term.overrules for term in options.terms):
            given = with_indicated(given, lambda free: fit(tariffs.under(free), free, False))
    assert given.fit
    alone = {name: getattr(model, name) for name in _OF_TARIFF} | {"fit": model.fit}
    changes = {name: getattr(given, name) for name in _OF_TARIFF} | {
        "options": model.options.model_copy(update={"given_scale": True}),
        "tariff_alone": TariffAlone(scale=model.contract.scale.scale, **alone),
        "fit": model.fit.model_copy(update={name: getattr(given.fit, name) for name in _OF_REPORT}),
        "standard_errors": _with_beta(model.standard_errors, given.standard_errors),
        "clustered_standard_errors": _with_beta(
            model.clustered_standard_errors, given.clustered_standard_errors
        ),
        "warnings": (
            *(each for each in model.warnings if each.code not in _OF_OLD_TARIFF),
            *(each for each in given.warnings if each.code in _OF_OLD_TARIFF),
        ),
    }
    return model.model_copy(update=changes)


def _with_beta(errors: StandardErrors | None, of_beta: StandardErrors | None) -> StandardErrors:
    assert errors and of_beta
    return errors.model_copy(update={"beta": of_beta.beta})
