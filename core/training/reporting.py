"""What a training reports beside its parameters: standard errors, tests, other fits, and warnings."""

import math
from collections.abc import Iterable

import numpy as np

from core.errors import FitError, Notice
from core.model import UNFIT_TARIFF
from core.numerics.arrays import Floats
from core.numerics.significance import chi_squared, wald
from core.options import TrainingOptions
from core.risk.catalogue import DEFAULT_ESTIMATOR
from core.tariff.estimation.effects import Effects
from core.tariff.estimation.fit_shard import Estimate
from core.tariff.estimation.fitting import Fitted
from core.tariff.report import FitReport, Parameters, StandardErrors, Tests
from core.training.groundwork import Groundwork

LEAST_VARIANCE = 1e-8  # a moment estimate below this is rounding
_BALANCE = 0.03
_ASTRAY = 2.0  # off by this many times, a fitted tariff has the wrong shape, not just the wrong level


def variance_errors(*covariances: Floats, start: int = 0) -> list[dict[str, float | None]]:
    """The errors of `log_a` and `e`, from `start` in each covariance. One that was fixed has none."""
    pairs = (zip(("log_a", "e"), [*np.diag(each)[start:], 0, 0], strict=False) for each in covariances)
    return [{name: math.sqrt(x) if x > 0 else None for name, x in pair} for pair in pairs]


def parameters_of(fitted: Fitted, estimate: Estimate) -> Parameters:
    """An estimate in the user's units, with its standard errors. A user's own tariff has no `beta`."""
    basis, both = fitted.poisson.basis, (estimate.covariance, estimate.clustered)
    plain, clustered = (
        StandardErrors(beta=basis.standard_errors(covariance), **errors)
        for covariance, errors in zip(both, variance_errors(*both, start=len(estimate.theta)), strict=True)
    )
    beta = fitted.tariff(estimate.theta).beta if len(estimate.theta) else {}
    return Parameters(
        beta=beta, a=estimate.a, e=estimate.e, standard_errors=plain, clustered_standard_errors=clustered
    )


def fit_report(
    ground: Groundwork,
    estimate: Estimate,
    expected: float,
    ages: tuple[str, ...],
    options: TrainingOptions,
    compare: bool,
) -> tuple[FitReport, list[Notice]]:
    """Sets the model's `estimate` beside the pooled fits. The warning is for a fit that could not be made."""
    data, fitted, fits = ground.data, ground.fitted, ground.fits
    binomial, power, failed = None, None, []
    try:
        if compare and fitted.poisson.sigma2 > LEAST_VARIANCE:
            binomial, power = fits.negative_binomial, fits.power_link
    except FitError as error:
        # A fit that is only there for comparison must not cost the user the model that was asked for.
        message = f"This fit is missing from the report, but the model does not use it. {error.detail}"
        failed = [Notice(code="comparison_failed", message=message)]
    compared = {"poisson": fits.poisson, "negative_binomial": binomial, "power_link": power}
    likelihoods = {name: fit.log_likelihood if fit else None for name, fit in compared.items()}
    if options.estimator != DEFAULT_ESTIMATOR:
        likelihoods[options.estimator] = estimate.log_likelihood if estimate.a else None
    sandwich = StandardErrors(beta=fitted.poisson.basis.standard_errors(fits.sandwiches[0]))
    effects = Effects(fitted, estimate, ages)
    report = FitReport(
        rows=data.rows,
        policies=data.policies,
        claims=data.claims,
        exposure=data.exposure,
        last_period=data.last_period,
        expected_claims=expected,
        actual_over_expected=data.claims / expected,
        raw_sigma2=fitted.poisson.sigma2,
        deviance=fitted.poisson.deviance,
        log_likelihood=likelihoods,
        poisson=parameters_of(fitted, fits.poisson).model_copy(update={"sandwich_standard_errors": sandwich}),
        negative_binomial=binomial and parameters_of(fitted, binomial),
        power_link=power and parameters_of(fitted, power),
        tests=Tests() if failed else _tests(fits.poisson, binomial, power, data.is_panel),
        levels=fitted.layout.levels,
        aliased=tuple(fitted.poisson.aliased),
        fractional_polynomials=fitted.closed_tests,
        curves=effects.curves() if compare else (),
        interactions=effects.interactions(data.is_panel) if compare else (),
    )
    return report, failed


def _tests(poisson: Estimate, binomial: Estimate | None, power: Estimate | None, panel: bool) -> Tests:
    def twice_the_gain(simpler: Estimate, richer: Estimate | None) -> float:
        return 2 * ((richer or simpler).log_likelihood or 0) - 2 * (simpler.log_likelihood or 0)

    overdispersion = chi_squared(twice_the_gain(poisson, binomial), 1, approximate=panel, boundary=True)
    if binomial is None or power is None or len(power.covariance) == len(binomial.covariance):
        return Tests(overdispersion=overdispersion)
    return Tests(
        overdispersion=overdispersion,
        e_wald=wald(np.array([power.e]), power.clustered[-1:, -1:]),
        e_likelihood_ratio=chi_squared(twice_the_gain(binomial, power), 1, approximate=panel),
    )


def fit_warnings(fit: FitReport, calibration: float) -> Iterable[Notice]:
    """Warns of data with no hidden risk, and of a tariff that misses the number of claims."""
    if fit.raw_sigma2 <= LEAST_VARIANCE:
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
            severity="refer",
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
