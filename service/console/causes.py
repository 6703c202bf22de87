"""This module says in a few words why a row of a renewal's table was referred."""

# A table keeps each warning's code and message, but not whether it is a referral or a note.
# `test_causes.py` fails if these lists differ from the referrals that the source makes.
_REFERRALS = {
    "base_premium_stale": "base premium is out of date",
    "billed_level_differs": "billed level disagrees",
    "claims_disagree": "claims disagree with the count",
    "correction_due": "a correction is due",
    "cover_ended": "cover has ended",
    "extreme_coefficient": "extreme coefficient",
    "factor_known_after_claim": "a factor gives claims away",
    "factor_out_of_range": "a factor is out of range",
    "history_after_period": "history after the period",
    "implausible_date": "implausible date",
    "implausible_period": "implausible period",
    "maybe_mid_term": "may be mid-term",
    "model_not_active": "model is not active",
    "policy_cancelled": "policy is cancelled",
    "similar_levels": "a level may be misspelt",
    "unfit_tariff": "unfit tariff",
    "year_not_observed": "year not yet observed",
}
# These refer in some cases only, so they are surely a cause only where nothing else is.
_SOMETIMES = {
    "unmatched_claims": "a claim falls in no period",
    "implausible_exposure": "implausible exposure",
}


def causes(codes: list[str]) -> str:
    """The referrals among the codes of a referred row's warnings, in words."""
    for words in (_REFERRALS, _SOMETIMES):
        if found := [words[code] for code in codes if code in words]:
            return ", ".join(found)
    return "see the policy"
