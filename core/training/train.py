"""Training: the Poisson tariff, the variance of the hidden risk, then whatever else the options ask for."""

import datetime as dt
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from importlib import metadata

import numpy as np
from pydantic import ValidationError

from core.errors import FitError, Notice
from core.history.definition import Definition
from core.history.periods import History
from core.model import UNFIT_TARIFF, Model
from core.numerics.shards import Progress, Shards, one_blas_thread, view
from core.numerics.significance import chi_squared, wald
from core.options import EXTENSIONS, TrainingOptions, check_options
from core.tariff.estimation.cells import training_rows
from core.tariff.estimation.effects import Effects
from core.tariff.estimation.fitting import (
    MAX_COEFFICIENTS,
    Book,
    Fitted,
    fit_terms,
    fixed_tariff,
    own_tariff,
    read_book,
)
from core.tariff.estimation.poisson import PoissonFit, sandwiches
from core.tariff.estimation.sample import Estimate
from core.tariff.report import FitReport, Parameters, StandardErrors, Tests
from core.tariff.tariff import Tariff
from core.training.panel import fit_panel
from core.variance.kernel import fit_kernel, points_of
from core.variance.power import fit_negative_binomial, fit_power_link, problem_of

_LEAST_VARIANCE = 1e-8  # a moment estimate below this is rounding
_BALANCE = 0.03
_ASTRAY = 2.0  # off by this many times, a fitted tariff has the wrong shape, not just the wrong level


@dataclass(frozen=True)
class _Links:
    """The three fits of every training. The last two are None where there is no hidden risk."""

    poisson: Estimate
    sandwich: Estimate
    negative_binomial: Estimate | None
    power_link: Estimate | None
    warnings: tuple[Notice, ...] = ()


def train(
    shards: Shards[History],
    definition: Definition,
    options: TrainingOptions,
    progress: Progress | None = None,
    *,
    max_coefficients: int = MAX_COEFFICIENTS,
) -> Model:
    """Fit a model to the history as stored. `options.auto` is for the caller to act on."""
    check_options(options, definition)
    if definition.dated and options.as_of is None:
        options = options.model_copy(update={"as_of": dt.date.today()})
    report = progress or (lambda stage, fraction: None)
    report("reading", 0.0)
    try:
        with one_blas_thread:
            book = read_book(shards, definition, options)
            model = _train(book, definition, options, report, max_coefficients)
    except (ValidationError, np.linalg.LinAlgError, OverflowError) as error:
        raise FitError(
            "no_convergence",
            "The fit ends on values that are not finite, or beyond all reason. "
            "Look for extreme exposures, claims or numeric factors.",
        ) from error
    if any(getattr(options, name) for name in EXTENSIONS):
        report("credibility", 0.85)
        model = _extended(model, shards, options, max_coefficients)
    return model


def _extended(model: Model, shards: Shards[History], options: TrainingOptions, limit: int) -> Model:
    from core.training.extensions import fit_extensions

    # The rows that come back have been earned already, and must not be cut a second time.
    whole = options.model_copy(update={"as_of": dt.date.max, "claim_types": False, "costs": False})

    def tariff_of(rows: Shards[History]) -> Tariff:
        fitted = fit_terms(read_book(rows, model.definition, whole), model.definition, whole, limit)
        return fitted.tariff(fitted.poisson.theta)

    return fit_extensions(model, view(shards, training_rows, model.definition, options), options, tariff_of)


def _train(
    book: Book, definition: Definition, options: TrainingOptions, report: Progress, limit: int
) -> Model:
    report("tariff", 0.25)
    own, calibration = definition.columns.prior_frequency is not None, 1.0
    if own:
        calibration = 1.0 if options.rebalance is False else book.claims / book.level(None)[0]
        fitted = own_tariff(book, calibration)
    else:
        fitted = fit_terms(book, definition, options, limit)
    poisson = fitted.poisson

    report("variance", 0.5)
    links = _fit_links(poisson, options)
    estimate = _chosen(poisson, links, options)
    tariff = None if own else fitted.tariff(estimate.theta)
    expected, edges = book.level(tariff)
    variance = estimate
    if options.rebalance and not own:
        calibration = book.claims / expected
        if estimate.a is not None:
            variance = _rebalanced(poisson, estimate, calibration, options)
    kernel = None
    if options.variance == "kernel" and (link := links.power_link):
        assert link.a and link.e is not None
        kernel = fit_kernel(poisson.samples.derive(points_of, poisson.theta), link.a, link.e, calibration)

    report("standard errors", 0.75)
    fit = _report(book, fitted, links, estimate, calibration * expected, options, own)
    beta, spread = _parameters(fitted, estimate, own), _variance_errors(variance)
    notices = (*fitted.warnings, *links.warnings, *variance.warnings, *_warnings(fit, calibration))
    return Model(
        variance=options.variance,
        estimator=options.estimator,
        beta=beta.beta,
        base_levels=fitted.layout.base_levels,
        a=variance.a,
        e=variance.e,
        sigma2=poisson.sigma2 if poisson.sigma2 > _LEAST_VARIANCE else 0.0,
        calibration=calibration,
        prior_frequency_range=edges,
        bounds=options.bounds,
        terms=fitted.layout.terms,
        kernel=kernel,
        standard_errors=beta.standard_errors.model_copy(update=spread[0]),
        clustered_standard_errors=beta.clustered_standard_errors.model_copy(update=spread[1]),
        fit=fit,
        warnings=notices,
        definition=definition,
        options=options,
        fingerprint=book.fingerprint,
        software=_software(),
    )


def _fit_links(poisson: PoissonFit, options: TrainingOptions) -> _Links:
    by_period, by_policy = sandwiches(poisson)
    plain = Estimate(poisson.theta, None, None, poisson.covariance, by_policy, poisson.log_likelihood)
    links = _Links(plain, replace(plain, covariance=by_period), None, None)
    if poisson.sigma2 <= _LEAST_VARIANCE:
        return links
    problem = problem_of(poisson)
    try:
        start = fit_negative_binomial(problem)
    except FitError as error:
        # A fit that is only there for comparison must not cost the user the model that was asked for.
        if options.variance != "constant" and options.estimator == "pooled":
            raise
        message = f"This fit is missing from the report, but the model does not use it. {error.detail}"
        return replace(links, warnings=(Notice(code="comparison_failed", message=message),))
    return replace(links, negative_binomial=start, power_link=fit_power_link(problem, start))


def _chosen(poisson: PoissonFit, links: _Links, options: TrainingOptions) -> Estimate:
    if poisson.sigma2 <= _LEAST_VARIANCE:
        return links.poisson
    if options.estimator != "pooled":
        return fit_panel(options.estimator, poisson)
    by_variance = {"power": links.power_link, "negative_binomial": links.negative_binomial}
    return by_variance.get(options.variance) or links.poisson


def _rebalanced(
    poisson: PoissonFit, estimate: Estimate, calibration: float, options: TrainingOptions
) -> Estimate:
    """The variance fitted again around the calibrated tariff, which is held."""
    assert estimate.a
    held = replace(fixed_tariff(poisson.samples, estimate.theta, calibration), sigma2=poisson.sigma2)
    if options.estimator != "pooled":
        return fit_panel(options.estimator, held)
    problem = problem_of(held)
    start = fit_negative_binomial(problem)
    return fit_power_link(problem, start) if options.variance == "power" else start


def _variance_errors(estimate: Estimate) -> list[dict[str, float | None]]:
    """Plain, then clustered. A parameter that was fixed, or ended on a limit, has none."""
    found = []
    for covariance in (estimate.covariance, estimate.clustered):
        log_a, e = [*np.diag(covariance)[len(estimate.theta) :].tolist(), 0.0, 0.0][:2]
        found.append({name: math.sqrt(x) if x > 0 else None for name, x in (("log_a", log_a), ("e", e))})
    return found


def _parameters(fitted: Fitted, estimate: Estimate, own: bool) -> Parameters:
    basis = fitted.poisson.basis
    plain, clustered = (
        StandardErrors(beta=basis.standard_errors(covariance), log_a=errors["log_a"], e=errors["e"])
        for covariance, errors in zip(
            (estimate.covariance, estimate.clustered), _variance_errors(estimate), strict=True
        )
    )
    beta = {} if own else fitted.tariff(estimate.theta).beta
    return Parameters(
        beta=beta, a=estimate.a, e=estimate.e, standard_errors=plain, clustered_standard_errors=clustered
    )


def _report(
    book: Book,
    fitted: Fitted,
    links: _Links,
    estimate: Estimate,
    expected: float,
    options: TrainingOptions,
    own: bool,
) -> FitReport:
    fits = {
        "poisson": links.poisson,
        "negative_binomial": links.negative_binomial,
        "power_link": links.power_link,
    }
    likelihoods = {name: fit.log_likelihood if fit else None for name, fit in fits.items()}
    if options.estimator != "pooled":
        likelihoods[options.estimator] = estimate.log_likelihood if estimate.a else None
    sandwich = StandardErrors(beta=fitted.poisson.basis.standard_errors(links.sandwich.covariance))
    effects = Effects(fitted, estimate)
    return FitReport(
        rows=book.rows,
        policies=book.policies,
        claims=book.claims,
        exposure=book.exposure,
        last_period=book.last_period,
        expected_claims=expected,
        actual_over_expected=book.claims / expected,
        raw_sigma2=fitted.poisson.sigma2,
        deviance=fitted.poisson.deviance,
        log_likelihood=likelihoods,
        poisson=_parameters(fitted, links.poisson, own).model_copy(
            update={"sandwich_standard_errors": sandwich}
        ),
        negative_binomial=links.negative_binomial and _parameters(fitted, links.negative_binomial, own),
        power_link=links.power_link and _parameters(fitted, links.power_link, own),
        tests=_tests(links, book.is_panel),
        levels=fitted.layout.levels,
        aliased=tuple(fitted.poisson.aliased),
        fractional_polynomials=fitted.closed_tests,
        curves=effects.curves(),
        interactions=effects.interactions(book.is_panel),
    )


def _tests(links: _Links, panel: bool) -> Tests:
    def twice_the_gain(simpler: Estimate, richer: Estimate | None) -> float:
        return 2 * ((richer or simpler).log_likelihood or 0) - 2 * (simpler.log_likelihood or 0)

    binomial, power = links.negative_binomial, links.power_link
    if binomial is None and links.warnings:
        return Tests()
    overdispersion = chi_squared(twice_the_gain(links.poisson, binomial), 1, approximate=panel, boundary=True)
    if binomial is None or power is None or len(power.covariance) == len(binomial.covariance):
        return Tests(overdispersion=overdispersion)
    return Tests(
        overdispersion=overdispersion,
        e_wald=wald(np.array([power.e]), power.clustered[-1:, -1:]),
        e_likelihood_ratio=chi_squared(twice_the_gain(binomial, power), 1, approximate=panel),
    )


def _warnings(fit: FitReport, calibration: float) -> Iterable[Notice]:
    if fit.raw_sigma2 <= _LEAST_VARIANCE:
        yield Notice(
            code="no_overdispersion",
            message=f"The data show no hidden risk: its variance is estimated at {fit.raw_sigma2:.4g}. "
            "`sigma2` is 0, and every coefficient is 1.",
        )
    # A negative binomial fit gives little weight to the largest risks, so it can miss them by far.
    astray = fit.poisson.beta and not 1 / _ASTRAY < fit.actual_over_expected * calibration < _ASTRAY
    if astray:
        yield Notice(
            code=UNFIT_TARIFF,
            message=f"The model's tariff expects {fit.expected_claims / calibration:,.0f} claims where there "
            f"are {fit.claims:,}. Do not rate with it, rebalanced or not. A numeric factor with a long tail "
            "does this: give it bands or the form 'fractional', or train with the variance 'constant'.",
        )
    if abs(fit.actual_over_expected - 1) > _BALANCE:
        yield Notice(
            code="off_balance",
            message=f"The tariff expects {fit.expected_claims:,.0f} claims where there are {fit.claims:,}: "
            f"actual over expected is {fit.actual_over_expected:.3f}."
            + ("" if astray else " `rebalance` corrects its level."),
        )


@cache
def _software() -> str:
    try:
        return f"bonusmalus {metadata.version('bonusmalus')}"
    except metadata.PackageNotFoundError:
        return "bonusmalus, not installed"
