"""This module gathers the diagnostics that every training computes."""

from core.errors import BonusMalusError, Notice
from core.evidence.diagnostics.bates_neyman import bates_neyman
from core.evidence.diagnostics.correlogram import correlogram
from core.evidence.diagnostics.counts import counts, moments, overdispersion
from core.evidence.diagnostics.curves import credibility_curves, variance_curves
from core.evidence.diagnostics.decomposition import decomposition
from core.evidence.diagnostics.findings import findings
from core.evidence.diagnostics.histories import bonus_malus_table, long_run
from core.evidence.diagnostics.observed import observe, poisson_summary
from core.evidence.diagnostics.one_way import one_way
from core.evidence.diagnostics.out_of_time import out_of_time
from core.evidence.diagnostics.relativities import relativities
from core.evidence.diagnostics.report import Diagnostics, DiagnosticTests, LinkTest
from core.evidence.diagnostics.residuals import factor_values, residuals
from core.evidence.diagnostics.trend import trend_test
from core.evidence.intervals import interval
from core.evidence.next_renewal import coefficients
from core.history.periods import History
from core.model import Model
from core.numerics.shards import Shards, one_blas_thread, view
from core.numerics.significance import upper_tail
from core.selection import GAINS_NOTHING, NOT_TESTED, OutOfTime, gains_nothing
from core.tariff.estimation.cells import training_rows
from core.tariff.report import FitReport
from core.training.estimators.buhlmann_straub import between_policies


def _link_test(fit: FitReport) -> LinkTest | None:
    link, likelihoods = fit.power_link, fit.tests.e_likelihood_ratio
    if link is None or link.e is None or not (error := link.clustered_standard_errors.e):
        return None
    return LinkTest(
        e=link.e,
        standard_error=error,
        interval=interval(link.e, error**2, -3, 3),
        wald_z=link.e / error,
        p_value=2 * upper_tail(abs(link.e) / error),
        likelihood_ratio=likelihoods.statistic if likelihoods else None,
        likelihood_ratio_p_value=likelihoods.p_value if likelihoods else None,
    )


def _tested(model: Model, shards: Shards[History]) -> tuple[OutOfTime | None, list[Notice]]:
    """Test the model out of time, and say so if that fails, or shows no gain."""
    try:
        found = out_of_time(model, shards)
    except BonusMalusError as error:
        message = f"The model could not be tested with its last period held out. {error.detail}"
        return None, [Notice(code=NOT_TESTED, message=message)]
    said = [each for each in model.warnings if each.code == GAINS_NOTHING]  # as `auto` has, in its own words
    return found, said or [gains_nothing(found.shortfall)] if found and found.shortfall else []


@one_blas_thread
def diagnose(model: Model, shards: Shards[History]) -> Diagnostics:
    """Diagnose a model that was trained on `shards`, which hold the history as stored.

    Under `given_scale`, the hidden risk is judged around the tariff alone, since it was fitted so.
    """
    rating, model = model, model.without_scale
    fit, claims = model.fit, model.definition.claim_columns
    assert fit and model.options
    tested, verdict = _tested(model, shards)
    rows, panel = observe(model, shards), fit.rows > fit.policies
    mean, covariance = poisson_summary(rows)
    values, variance = factor_values(rows, list(model.definition.factors)), variance_curves(model, rows)
    year, are_counts = model.outcome.usual_exposure / model.dispersion, not model.fits_dispersion
    excess, between = overdispersion(model, rows), fit.between_policies
    if panel and between is None and excess.p_value >= 0.05:
        training = view(shards, training_rows, model.definition, model.options)
        between = between_policies(model.with_beta(fit.poisson.beta), training)
    report = Diagnostics(
        findings=[],
        rows=fit.rows,
        policies=fit.policies,
        decomposition=decomposition(rows, mean, covariance, year=year),
        decomposition_per_policy=decomposition(rows, mean, covariance, per_policy=True, year=year)
        if panel
        else None,
        variance=variance,
        credibility=credibility_curves(model, rows, variance.prior_frequency),
        bonus_malus=bonus_malus_table(model, variance),
        long_run_credibility=long_run(model, mean),
        correlogram=correlogram(model, rows),
        tests=DiagnosticTests(
            link=_link_test(fit),
            overdispersion=excess,
            between_policies=between,
            trend=trend_test(model, rows),
            bates_neyman=bates_neyman(model, shards) if are_counts and claims and claims.date else None,
            likelihood_ratios_are_approximate=panel,
        ),
        counts=counts(model, rows) if are_counts else None,
        moments=moments(model, rows) if are_counts else None,
        relativities=relativities(rating, values),
        residuals=residuals(rows, values, covariance),
        one_way=one_way(model, rows, values),
        coefficients=coefficients(rating, shards),
        out_of_time=tested,
    )
    return report.model_copy(update={"findings": [*verdict, *findings(report, model)]})
