"""The answers of release 1 that were wrong, and so are no longer given.

Each entry has a pattern for `/CASE/QUESTION/place/in/the/answer`, and the reason. It excuses another value
there, never a missing one. Keep a pattern as narrow as the fault, and name the test that holds the right
value.
"""

# The right values of these are held by tests/core/diagnostics/test_agreement_with_quotes.py.
_OWN_VARIANCE = "(groups|dated_groups|claim_types|own_tariff_types)"
_ONE_VARIANCE = "(negative_binomial|panel_negative_binomial|panel_lognormal|gee|auto)"
_DECAY = "(decay_costs|dated_decay)"

CORRECTIONS: dict[str, str] = {
    rf"/{_OWN_VARIANCE}/analysis/result/(levels/\d+/(long_run_share|\w*fair_relativity|prior_frequency)"
    r"|(years/\d+|long_run)/(shares/\d+|\w+_coefficient|drift))": (
        "A scale was followed under `sigma2`, and not under the variance of a member or of the claim types."
    ),
    rf"/{_OWN_VARIANCE}/fit diagnostics/correlogram/(correlation|low|high)/\d+": (
        "The correlogram was relative to `sigma2`, which these models do not rate with."
    ),
    rf"/({_OWN_VARIANCE}|{_ONE_VARIANCE})/fit diagnostics/(variance/constant|credibility/constant/\w+)/\d+": (
        "The constant curves showed `sigma2` and the linear formula, where the model has its own of either."
    ),
    rf"/(power|{_DECAY})/fit diagnostics/(variance/power|credibility/power/\w+)/\d+": (
        "The power curves ignored the model's calibration, the edges of its link, its decay and its bounds."
    ),
    rf"/{_DECAY}/fit diagnostics/credibility/constant/\w+/\d+": "One year's credibility ignored decay.",
    r"/(power|claim_types)/fit diagnostics/credibility/\w+/(claim_free_discount|one_claim_malus)/\d+": (
        "The discount and the malus ignored the model's bounds."
    ),
    r"/(panel_lognormal|claim_types|own_tariff_types)/fit diagnostics/long_run_credibility/"
    r"(credibility|without_decay)/\d+": "It was the linear credibility of one count, which no quote gave.",
    rf"/(power|panel_lognormal|{_OWN_VARIANCE})/monitoring/result/periods/\d+/\w*expected_interval/\w+": (
        "The interval took a bounded coefficient for the posterior mean, scaled a log-normal posterior "
        "variance a second time, and left the variances of groups and types out of the level's error."
    ),
    # Held by tests/service/api/test_billing.py. The books on their own tariff list no fault shares.
    r"/(?!own_tariff)\w+/(renew|renewal/table)/(nulls|rows/\d+)/warnings": (
        "A claim without fault raised the coefficient, and no row said so."
    ),
    # Held by tests/service/api/test_referred_quotes.py.
    r"/dated_decay/renewal/table/(nulls|rows/\d+)/warnings": (
        "A renewal was recorded on a model that had never been active, and no row said so."
    ),
}
