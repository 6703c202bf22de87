"""The released answers that were wrong, and so are no longer given.

An entry excuses another value, never a missing field. Keep it as narrow as its fault: every answer that it
names must differ. A failing test prints the answers and the fields in the form that an entry takes.
docs/upgrading.md tells users of those that change a quote.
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

    def names(self, release, answer):
        return release in self.releases and re.fullmatch(self.answers, answer)

    def covers(self, field):
        fields = self.fields.replace("#", r"\d+")
        return re.fullmatch(f"({fields})(/.*)?", field)


_AGREEMENT = "tests/core/diagnostics/test_agreement_with_quotes.py"
_OWN_VARIANCE = "(groups|dated_groups|claim_types|own_tariff_types)"
_ONE_VARIANCE = "(negative_binomial|panel_negative_binomial|panel_lognormal|gee|auto)"
_DECAY = "(decay_costs|dated_decay)"

# The laws and rules of rating.
_ONE_ANSWER = "One answer."
_WAY_IN = "The way in does not matter, nor does a claim's id."
_CUT = "A cut changes nothing."
_OUTLOOK_TRUE = "The outlook comes true."
_NEXT_TRUE = "`next_renewal` comes true."
_CHARGED = "Limits start from what was charged."
_KEPT = "A billed term keeps its coefficient."
_YEARLY = "Limits and scales move at the first renewal that is 364 days or more after they last moved."

# Release 2's dated cases: all, those that bill the credibility coefficient, and those with no cut-off.
_CARS = "(limits|french|table|trend_late|predictive|fleets|losses|capped_costs)"
_BARE = "(trend_late|losses|capped_costs)"
_NO_CUTOFF = "(table|trend_late|predictive|fleets|losses|capped_costs)"
# The lives whose last term is charged otherwise by the first model of their story than by the second.
_REPLAYED_CARS = "regular|bare_count|mixed_claims|accident|late_claim|live_claim|changed|open_end|gap|member"
_REPLAYED_YEARS = "regular|bare_count|part_year|live_claim|changed|gap"
_REPLAYED_PAYROLL = "regular|member|fellow"

# The fields that follow from the view of the risk, and those that follow from the billed coefficient.
_RISK = (
    "unbounded_coefficient|credibility|standard_error|posterior_standard_deviation|interval"
    "|history/#/(weight|contribution|expected_claims)|steps/#/coefficient"
)
_POSTERIOR = "posterior_(frequency|rate)"
_BILL = f"coefficient|steps/#/coefficient|{_POSTERIOR}|predicted_(claims|amount)|premium"
_FELLOWS = "group/(coefficient|credibility|expected_claims|weight|contribution)"
_NEXT = "next_renewal/#/coefficient"
_OUTLOOK = "renewals/#/(claim_free|one_more_claim)|extra_premium"
_FROM_PREVIOUS = f"(quote/)?({_BILL}|previous_coefficient|{_NEXT})|premium_difference|matches"


def _in_story(book, lives, questions="quote|row|outlook|recomputation|revision"):
    """The answers about some lives in a book's story, and in the database that the story left."""
    return f"({book}_story/|database_in_use/{book} )({questions})( [01])? of ({lives})"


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
        {1}, "(power|panel_lognormal)/monitoring",
        r"result/periods/#/\w*expected_interval/\w+", _AGREEMENT,
        "The interval took a bounded coefficient for the posterior mean, and scaled a log-normal posterior "
        "variance a second time.",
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

    # After a switch of models.
    Correction(
        {2}, _in_story("cars", f"{_REPLAYED_CARS}|cancelled", "quote|outlook|recomputation|revision")
        + f"|cars_story/row of ({_REPLAYED_CARS})|database_in_use/new quote",
        f"{_FROM_PREVIOUS}|{_OUTLOOK}|(quote/)?(level|path)", _CHARGED,
        "The French scale was followed through terms that limits had rated. Those charged `regular` 1, 0.9, "
        "1.125 and 1.0125, so it enters the scale at 1.01 and moves to 0.95.",
    ),
    Correction(
        {2}, _in_story("cars", "external"),
        "previous_coefficient|path|renewals/#/one_more_claim|extra_premium|matches", _CHARGED,
        "The same, for its one term of our own: the others take it to 1.18, and limits then to 1.062.",
    ),
    Correction(
        {2}, _in_story("cars", "half_years|billed", "quote|recomputation|revision"),
        "(quote/)?path|matches", _CHARGED,
        "The path showed years on the scale before the policy had entered it.",
    ),
    Correction(
        {2}, _in_story("cars", "billed_level"), f"{_FROM_PREVIOUS}|{_OUTLOOK}|level|path", _CHARGED,
        "The quick descent to 1.00 counted a claim-free year from before the scale. 3.00 moves to 2.85.",
    ),
    Correction(
        {2}, _in_story("cars", "billed|billed_level", "quote|row|outlook|revision")
        + "|cars_story/(recomputation of billed|renewal)",
        "(quote/)?(refer|warnings)|referred", _CHARGED,
        "A bill was referred for differing from a scale that had not rated its term.",
    ),
    Correction(
        {2}, _in_story("years", _REPLAYED_YEARS), f"{_FROM_PREVIOUS}|{_OUTLOOK}", _CHARGED,
        "Limits were replayed over terms that the scale of steps had rated. That charged `regular` 1, so the "
        "limit holds it at 0.9.",
    ),
    Correction(
        {2}, _in_story("years", "billed_level"), f"{_FROM_PREVIOUS}|{_OUTLOOK}|warnings", _CHARGED,
        "Limits passed over a billed level, and replayed its term. Level 3 is 1.3, and they give 1.17.",
    ),
    Correction(
        {2}, _in_story("payroll", _REPLAYED_PAYROLL, "quote|row|recomputation|revision"),
        _FROM_PREVIOUS, _CHARGED,
        "Limits were replayed over terms that a model with none had rated. That charged `regular` 0.9606, so "
        "the limit holds it at 1.2008.",
    ),
    Correction(
        {2}, "database_in_use/payroll revision [01] of regular", "changes", _CHARGED,
        "The history is as it was recorded, so `method_corrected` accounts for that difference.",
    ),
    Correction(
        {2}, "(cars|years|payroll)_story/renewal", r"off_balance|share_at_\w+_limit", _CHARGED,
        "These sum up the rows.",
    ),
    Correction(
        {2}, f"cars_story/row of ({_REPLAYED_CARS}|first_term|half_years|external)"
        f"|years_story/row of ({_REPLAYED_YEARS})|payroll_story/row of ({_REPLAYED_PAYROLL})",
        "warnings", _CHARGED,
        'The note said that the terms were replayed "under this model". A row may also gain `entered_scale`.',
    ),

    # Time goes by terms.
    Correction(
        {2}, f"{_CARS}/(quote|row|library row) of changed|{_in_story('cars', 'changed', 'quote|row')}",
        _RISK, _CUT,
        "The part of a term after a change had its own age, trend and lag: 33 years from October, in a term "
        "that began at 32.",
    ),
    Correction(
        {2}, f"{_BARE}/((quote|row|library row) of changed|renewal)|(trend_late|losses|predictive)/outlook "
        "of changed|predictive/row of changed",
        f"{_BILL}|previous_coefficient|{_OUTLOOK}|off_balance", _CUT,
        "The same, where no rule holds the bill.",
    ),
    Correction(
        {2}, f"{_CARS}/running of (regular|changed|billed|billed_level)",
        f"prior_(frequency|rate)|{_POSTERIOR}|trend|{_RISK}", _CUT,
        "A day inside a term was rated at the age, trend and lag of that day, and not of its term.",
    ),
    Correction(
        {2}, f"{_NO_CUTOFF}/running of (regular|changed|half_years|billed|billed_level)",
        f"history/#/exposure|{_RISK}", _CUT,
        "A day inside a period saw that period up to `as_of`. Cut there, it saw only the days before.",
    ),
    Correction(
        {2}, f"{_BARE}/running of (regular|changed|half_years|billed_level)|predictive/running of half_years",
        f"{_BILL}|trend", _CUT,
        "The same two, where no rule holds the bill.",
    ),
    Correction(
        {1}, "dated_(decay|groups)/earlier period",
        f"history/#/exposure|{_RISK}|{_BILL}|{_FELLOWS}|pure_premium_coefficient|expected_cost", _CUT,
        "A day inside a period saw the whole of that period.",
    ),
    Correction(
        {2}, f"({_BARE}|predictive)/running of billed", f"coefficient|{_POSTERIOR}|steps", _KEPT,
        "With no limits and no scale, a day inside a term that was billed at 0.7 was rated anew.",
    ),
    Correction(
        {2}, "(limits|french|table|fleets)/running of half_years", "previous_coefficient", _CHARGED,
        "It was the coefficient of the year before, and not of the term before.",
    ),
    Correction(
        {2}, "trend_late/(quote|row|library row) of half_years", f"trend|{_POSTERIOR}", _NEXT_TRUE,
        "The trend was that of the middle of a year, 91 days after the middle of the six months to come.",
    ),
    Correction(
        {2}, "payroll/(french|steps) level of (regular|billed|member|fellow)",
        "level|coefficient|path|next_renewal", _YEARLY,
        "A year with a payroll of 4 made four moves.",
    ),
    Correction(
        {2}, "(french|table)/renew", "rows/#/(refer|warnings)",
        "A year that earns no bonus only because too little of it has been lived is referred.",
        "Renewals late in the window lost their bonus, and no row said so.",
    ),

    # Fellow members.
    Correction(
        {1}, "dated_groups/(batch|newcomer)",
        f"(items/#/quote/)?({_RISK}|{_BILL}|{_FELLOWS})|inputs/others/(expected_claims|discounted_expected)",
        _CUT, "A fellow's period counted only once it had ended, and not for its days before the quoted one.",
    ),
    Correction(
        {2}, "fleets/(quote|outlook) of fellow",
        f"{_RISK}|{_BILL}|{_FELLOWS}|previous_coefficient|{_OUTLOOK}", _CUT,
        "The same, in the quote and in the replayed term that its limits start from.",
    ),
    Correction(
        {2}, "fleets/renew", f"(sums|rows/#)/({_BILL}|previous_coefficient)", _CUT,
        "The same, in the replayed terms.",
    ),
    Correction(
        {1}, "dated_groups/monitoring", r"result/periods/(#/\w*expected(_interval)?|2/alert)", _CUT,
        "The same. 2022 expects 261.42 claims and not 261.85, so its range ends at 299, and it has 300.",
    ),
    Correction(  # Candidate 1 is `dated_groups`.
        {1}, "dated/fit backtest", r"result/(periods/#/)?(candidates/1|differences/#/\w*gain\w*)", _CUT,
        "The same, in each held-out period.",
    ),

    # Accidents.
    Correction(
        {2}, "french/((quote|outlook|row|library row) of accident|renewal)",
        f"{_BILL}|previous_coefficient|level|path|{_OUTLOOK}|off_balance",
        "An accident has the highest `fault_share` of its claims.",
        "It had that of its first claim: 0.90 × 1.125, where its second claim makes it 0.90 × 1.25.",
    ),
    Correction(
        {2}, "losses/fit", "fingerprint", _WAY_IN,
        "It covers an accident's type, which was that of the lower id among two claims of one day.",
    ),

    # Forecasts.
    Correction(
        {1}, "dated_(decay|groups)/(priced|priced with changes|recomputation)|dated_groups/newcomer"
        r"|database//v1/quotes/[-\w]+/recomputation",
        f"(quote/)?{_NEXT}|matches", _NEXT_TRUE,
        "The running term stopped at `as_of`, and fellows at the quoted day. Both go on to that renewal.",
    ),
    Correction(
        {2}, "(limits|trend_late|predictive|fleets|losses|capped_costs)/newcomer", _NEXT, _NEXT_TRUE,
        "The running term stopped at `as_of`, and was not lived to its end.",
    ),
    Correction(
        {1}, "groups/newcomer", _NEXT, _NEXT_TRUE,
        "It left out the fellows' stored period of 2023, which the renewal of 2024 will see.",
    ),
    Correction(
        {1}, "dated/(french level of P[012]|steps level of P1)", "next_renewal/#/(level|coefficient)",
        _NEXT_TRUE,
        "The running term stopped at `as_of`, too short for a bonus. Once lived, it takes P0 from 0.90 to "
        "0.85, and the next claim-free year to 0.80.",
    ),
    Correction(
        {2}, f"{_CARS}/priced|cars_story/quote of half_years", _NEXT, _NEXT_TRUE,
        "The quoted term lasts six months, after which limits and scales do not move. And the running term "
        "stopped at `as_of`.",
    ),
    Correction(
        {2}, "cars_story/quote of fellow|years_story/quote of cancelled", _NEXT, _NEXT_TRUE,
        "The next renewal was rated by the quoted term's model, and not by the one scheduled for it.",
    ),
    Correction(
        {2}, "(limits|french|table|trend_late|predictive|fleets|losses|cars_story)/outlook of half_years",
        "renewals|extra_premium", _OUTLOOK_TRUE,
        "It listed one renewal a year, where there are two.",
    ),
    Correction(
        {2}, "(french|cars_story)/outlook of fellow", _OUTLOOK, _OUTLOOK_TRUE,
        "The extra claim had no date. On the last day of cover it misses the cut-off, and counts a year "
        "later. In the story, the scale is also entered from what limits charged.",
    ),

    # Reports that imitated a quote.
    Correction(
        {2}, "limits/fit trial", "result/changes_without", _CHARGED,
        "With no rules, the term before was rated on claims that were reported after its first day.",
    ),
    Correction(  # Step 1 is `balance`.
        {2}, "(limits|years_limits)/fit trial", "result/steps/1/most_(raised|lowered)", _ONE_ANSWER,
        "Balance moves all policies alike, and rounding errors chose three. They are now the first by id.",
    ),
    Correction(
        {2}, "limits/fit diagnostics", "bonus_malus/coefficient/2/[12]/1", _ONE_ANSWER,
        "A cut-off of two months left 10/12 of the last year, where a quote rates 304 of its 365 days.",
    ),
    Correction(
        {2}, "limits/analysis",
        "result/(fault_shares|break_even_frequency|levels|years|long_run|comparison)"
        "|table/(sums|rows/#)/(level|scale_coefficient|change)",
        "tests/core/evidence/scales/test_analysis.py",
        "The scale moved on claims that the model does not count. Those with no fault were taken off a "
        "frequency that had left them out already.",
    ),
]
# fmt: on
