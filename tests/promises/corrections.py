"""The released answers that were wrong, and so are no longer given.

An entry excuses another value, never a missing field. Keep it as narrow as its fault. A failing test prints
the answers and the fields that differ in the form that an entry takes.
"""

import re
from typing import NamedTuple


class Correction(NamedTuple):
    """Some fields of some recorded answers, and why they have changed.

    `answers` is a regular expression for "FILE/QUESTION", such as `(limits|french)/outlook of half_years`.
    `fields` is one for a place in the answer, and covers all that lies under it. In it, `#` stands for any
    position in a list, as in `renewals/#/claim_free`. `law` is the rule that the old answer broke, or the
    test that holds the right one.
    """

    releases: set[int]
    answers: str
    fields: str
    law: str
    reason: str

    def excuses(self, release, answer, field):
        fields = self.fields.replace("#", r"\d+")
        return (
            release in self.releases
            and re.fullmatch(self.answers, answer)
            and re.fullmatch(f"({fields})(/.*)?", field)
        )


_AGREEMENT = "tests/core/diagnostics/test_agreement_with_quotes.py"
_OWN_VARIANCE = "(groups|dated_groups|claim_types|own_tariff_types)"
_ONE_VARIANCE = "(negative_binomial|panel_negative_binomial|panel_lognormal|gee|auto)"
_DECAY = "(decay_costs|dated_decay)"

# fmt: off
CORRECTIONS = [
    Correction(
        {1}, f"{_OWN_VARIANCE}/analysis",
        r"result/(levels/#/(long_run_share|\w*fair_relativity|prior_frequency)"
        r"|(years/#|long_run)/(shares/#|\w+_coefficient|drift))", _AGREEMENT,
        "A scale was followed under `sigma2`, and not under the variance of a member or of the claim types.",
    ),
    Correction(
        {1}, f"{_OWN_VARIANCE}/fit diagnostics", "correlogram/(correlation|low|high)/#", _AGREEMENT,
        "The correlogram was relative to `sigma2`, which these models do not rate with.",
    ),
    Correction(
        {1}, f"({_OWN_VARIANCE}|{_ONE_VARIANCE})/fit diagnostics",
        r"(variance/constant|credibility/constant/\w+)/#", _AGREEMENT,
        "The constant curves showed `sigma2` and the linear formula, where the model has its own of either.",
    ),
    Correction(
        {1}, f"(power|{_DECAY})/fit diagnostics", r"(variance/power|credibility/power/\w+)/#", _AGREEMENT,
        "The power curves ignored the model's calibration, the edges of its link, its decay and its bounds.",
    ),
    Correction(
        {1}, f"{_DECAY}/fit diagnostics", r"credibility/constant/\w+/#", _AGREEMENT,
        "One year's credibility ignored decay.",
    ),
    Correction(
        {1}, "(power|claim_types)/fit diagnostics",
        r"credibility/\w+/(claim_free_discount|one_claim_malus)/#", _AGREEMENT,
        "The discount and the malus ignored the model's bounds.",
    ),
    Correction(
        {1}, "(panel_lognormal|claim_types|own_tariff_types)/fit diagnostics",
        "long_run_credibility/(credibility|without_decay)/#", _AGREEMENT,
        "It was the linear credibility of one count, which no quote gave.",
    ),
    Correction(
        {1}, f"(power|panel_lognormal|{_OWN_VARIANCE})/monitoring",
        r"result/periods/#/\w*expected_interval/\w+", _AGREEMENT,
        "The interval took a bounded coefficient for the posterior mean, scaled a log-normal posterior "
        "variance a second time, and left the variances of groups and types out of the level's error.",
    ),
    Correction(  # The books on their own tariff list no fault shares.
        {1}, r"(?!own_tariff)\w+/(renew|renewal)", "(table/)?(nulls|rows/#)/warnings",
        "tests/service/api/test_billing.py",
        "A claim without fault raised the coefficient, and no row said so.",
    ),
    Correction(
        {1}, "dated_decay/renewal", "table/(nulls|rows/#)/warnings",
        "tests/service/api/test_referred_quotes.py",
        "A renewal was recorded on a model that had never been active, and no row said so.",
    ),
]
# fmt: on
