"""Training: the Poisson tariff, the variance of the hidden risk, then whatever else the options ask for."""

import datetime as dt
from dataclasses import replace
from functools import cache
from importlib import metadata

import numpy as np
from pydantic import ValidationError

from core.errors import FitError, Notice
from core.history.definition import Definition
from core.history.periods import History
from core.model import Model
from core.numerics.shards import Progress, Shards, one_blas_thread, silent, view
from core.options import TrainingOptions, check_options
from core.tariff.estimation.cells import training_rows
from core.tariff.estimation.fitting import (
    MAX_COEFFICIENTS,
    TrainingData,
    fixed_tariff,
)
from core.training.estimators.buhlmann_straub import fit_buhlmann_straub, with_second_opinion
from core.training.estimators.fits import FITS
from core.training.extensions import fit_extensions
from core.training.groundwork import Groundwork, Tariffs
from core.training.indicated import with_indicated
from core.training.parts.cap import with_cap_checked
from core.training.ranges import with_ranges
from core.training.reporting import LEAST_VARIANCE, fit_report, fit_warnings, parameters_of, variance_errors
from core.training.rules import with_trained_rules
from core.training.suspects import known_after_claims
from core.variance.catalogue import LINKS
from core.variance.likelihood import PooledFits


def train(
    shards: Shards[History],
    definition: Definition,
    options: TrainingOptions,
    progress: Progress = silent,
    *,
    max_coefficients: int = MAX_COEFFICIENTS,
    trial_on: Tariffs | None = None,
) -> Model:
    """Fits a model to the history as stored. `auto` and `given_scale` are for the caller to act on.

    A model that is only tried builds on the tariffs `trial_on`, and its report compares it with no other fit.
    """
    check_options(options, definition)
    options = options.with_target(definition)
    if definition.dated and options.as_of is None:
        options = options.model_copy(update={"as_of": dt.date.today()})
    progress("reading", 0.0)
    suspects: list[Notice] = []
    try:
        with one_blas_thread:
            tariffs = trial_on or Tariffs(shards, definition, options, max_coefficients)
            data = tariffs.data
            suspects = [] if trial_on else known_after_claims(data.cells)
            # These keep their counts of claims: a model finds the amounts for itself.
            rows = view(shards, training_rows, definition, options.model_copy(update={"target": None}))

            def fit(on: Tariffs, report: Progress, compare: bool) -> Model:
                def at(data: TrainingData) -> Model:
                    report("tariff", 0.25)
                    return model_on(on.fit(data.dispersion), definition, options, report, compare)

                return fit_buhlmann_straub(data, rows, at) if options.fits_dispersion else at(data)

            model = fit(tariffs, progress, not trial_on)
            if not trial_on and any(term.overrules for term in options.terms):
                model = with_indicated(model, lambda free: fit(tariffs.under(free), silent, False))
            model = model if trial_on else with_cap_checked(model, rows)
            if model.link.constant == 0 and data.is_panel and not options.fits_dispersion:
                model = with_second_opinion(model, rows)
            if options.extensions or options.fits_decay:
                progress("credibility", 0.85)
                model = fit_extensions(model, shards, options, max_coefficients)
    except (ValidationError, np.linalg.LinAlgError, OverflowError) as error:
        raise FitError(
            "no_convergence",
            "The fit ends on values that are not finite, or beyond all reason. "
            "Look for extreme exposures, claims or numeric factors." + _told(suspects),
        ) from error
    except FitError as error:
        raise FitError(error.code, error.detail + _told(suspects), error.extra) from error
    model = model.with_warnings(*suspects)
    return with_trained_rules(with_ranges(model, data.cells), options, shards)


def _told(suspects: list[Notice]) -> str:
    """What a failed fit adds about the factors that may be its cause."""
    return "".join(f" {suspect.message}" for suspect in suspects)


def model_on(
    ground: Groundwork, definition: Definition, options: TrainingOptions, report: Progress, compare: bool
) -> Model:
    """Fits the variance of the hidden risk around a Poisson tariff, and reports on both."""
    data, fitted, fits, calibration = ground.data, ground.fitted, ground.fits, ground.calibration
    own, poisson = definition.columns.prior_frequency is not None, fitted.poisson
    has_risk, link, fit_by = poisson.sigma2 > LEAST_VARIANCE, LINKS[options.variance], FITS[options.estimator]

    report("variance", 0.5)
    estimate = variance = fit_by(link, fits) if has_risk else fits.poisson
    tariff = None if own else fitted.tariff(estimate.theta)
    expected, edges = data.level(tariff)
    if not own and (options.fits_decay if options.rebalance is None else options.rebalance):
        calibration = data.claims / expected
        if estimate.a is not None:  # the variance is fitted again around the calibrated tariff, which is held
            held = fixed_tariff(poisson.shards, estimate.theta, calibration)
            variance = fit_by(link, PooledFits(replace(held, sigma2=poisson.sigma2)))
    further = link.further_parameters(fits, calibration) if has_risk else {}

    report("standard errors", 0.75)
    fit, unreported = fit_report(ground, estimate, calibration * expected, definition.ages, options, compare)
    beta = parameters_of(fitted, estimate)
    errors = variance_errors(variance.covariance, variance.clustered, start=len(variance.theta))
    level = () if data.dispersion else fit_warnings(fit, calibration)
    return Model(
        variance=options.variance,
        estimator=options.estimator,
        beta=beta.beta,
        base_levels=fitted.layout.base_levels,
        a=variance.a,
        e=variance.e,
        sigma2=poisson.sigma2 if has_risk else 0.0,
        calibration=calibration,
        trend=ground.timing.trend,
        late_claims=ground.timing.late_claims,
        development=options.development,
        latest_period=options.latest_period,
        target=options.target or "claims",
        cap=options.cap,
        prior_frequency_range=edges,
        terms=fitted.layout.terms,
        standard_errors=beta.standard_errors.model_copy(update=errors[0]),
        clustered_standard_errors=beta.clustered_standard_errors.model_copy(update=errors[1]),
        fit=fit,
        warnings=(*fitted.warnings, *ground.warnings, *unreported, *variance.warnings, *level),
        definition=definition,
        options=options,
        fingerprint=data.fingerprint,
        software=_software(),
        **further,
        counted=options.counted,
    )


@cache
def _software() -> str:
    try:
        return f"bonusmalus {metadata.version('bonusmalus')}"
    except metadata.PackageNotFoundError:
        return "bonusmalus, not installed"
