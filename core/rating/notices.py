"""The warnings of a rating, in the order in which a quote gives them."""

from collections.abc import Iterable

from core.errors import Notice, referral
from core.history.amounts import incomplete_in
from core.history.calendar import NEVER, Calendar
from core.history.timing import TREND_HELD
from core.numerics.masks import Mask, Value, anywhere, each, known, not_, said, where
from core.rating.engine import Rating
from core.rating.referrals.history import history_referrals
from core.rating.referrals.values import value_referrals
from core.risk.outcome import AMOUNT_INCOMPLETE
from core.rules.counted import FAULTLESS_CLAIM_COUNTED

REPLAYED = Notice(
    code="previous_coefficient_replayed",
    message="The term before has no `billed_coefficient`, so its renewals were replayed under this model.",
)
_REPLAYED_AS_SCHEDULED = Notice(
    code=REPLAYED.code,
    message="The term before has no `billed_coefficient`, so each earlier renewal was replayed under "
    "the model that is scheduled for it.",
)
KEPT = Notice(
    code="coefficient_kept",
    message="The quoted day lies inside a term, which keeps its coefficient until the next renewal.",
)
_NO_MOVE = Notice(
    code=KEPT.code,
    message="Limits and scales move once a year, and this renewal comes sooner, so it keeps the coefficient.",
)
_ENTERED = Notice(
    code="entered_scale",
    message="The term before was not billed at a level of this scale, so the policy enters it at the level "
    "whose coefficient is nearest to what it was charged.",
)
_ENTERED_BY_HISTORY = Notice(
    code=_ENTERED.code,
    message="The term before was not billed at a level of this scale, so the policy enters it at the level "
    "that its history gives.",
)
_STARTS_ANEW = Notice(
    code="history_expired",
    message="The break in cover is longer than the contract allows, so the policy starts anew: no earlier "
    "year, claim or bill counts.",
)
YEAR_NOT_OBSERVED = referral(
    "year_not_observed",
    "A year earns no bonus only because too little of it has been lived by `as_of`. Move "
    "`observed_until` on, or quote nearer to the renewal.",
)
ALREADY_BILLED = Notice(
    code="term_already_billed",
    message="The quoted term has a bill already, which is `billed_coefficient`. This quote rates it anew.",
)


def _correction_due(calendar: Calendar, start: int) -> Notice:
    return referral(
        "correction_due",
        f"The bill of the term from {calendar.when(start)} counted a claim that has since been withdrawn, "
        "waived, cleared or given a lower fault. Correct the policy's terms from then, and quote again.",
    )


def notices(rating: Rating) -> list[Value]:
    """Each entry is a warning, a tuple of them or None: for one policy, or for each of many."""
    model, standing, credibility = rating.model, rating.standing, rating.credibility
    found: list[Value] = [model.quote_warnings or None, credibility.case.quoted.warnings]
    for lived in credibility.case.past:
        if lived.prior.warnings is not None:
            found.append(where(lived.informs, lived.prior.warnings, None))
    if model.trend:
        found.append(where(rating.trend_held, TREND_HELD, None))
    found += credibility.predicted.warnings
    scope = credibility.scope
    found.append(where(scope.began >= rating.quoted.term_start, _STARTS_ANEW, None))
    if model.outcome.is_amount:
        incomplete = incomplete_in(scope)
        found.append(
            _if_any((incomplete[x.place] & x.informs for x in credibility.case.past), AMOUNT_INCOMPLETE)
        )
    if scope.timeline.stored.claims and not model.contract.scale:
        faultless = (
            (claim.fault == 0) & (weight > 0)
            for claim, weight in zip(scope.claims, scope.weights, strict=True)
        )
        found.append(_if_any(faultless, FAULTLESS_CLAIM_COUNTED))
    if model.counted and model.counted.exclude_types:
        # A scale also charges the claims from before the look-back.
        older = [
            shares for why, shares in scope.left_out if why == "before_lookback" and model.contract.scale
        ]
        for claim, *shares in zip(scope.claims, scope.weights, *older, strict=True):
            if claim.type is not None and anywhere(counts := sum(shares) * claim.count > 0):
                found.append(where(counts, each(model.counted.doubt_about, claim.type), None))
    if model.contract.remembers:
        replayed = _REPLAYED_AS_SCHEDULED if rating.walk.models.follows_schedule else REPLAYED
        found.append(where(standing.previous_replayed, replayed, None))
    if anywhere(rating.kept):
        inside = rating.quoted.inside
        found += where(rating.kept & inside, KEPT, None), where(rating.kept & not_(inside), _NO_MOVE, None)
    if model.contract.scale:
        entered = _ENTERED_BY_HISTORY if model.contract.scale.by_history else _ENTERED
        found += where(standing.entered, entered, None), where(standing.unobserved, YEAR_NOT_OBSERVED, None)
    found.append(standing.doubt)
    if model.contract.remembers and anywhere(standing.ledgers_from < NEVER):
        ledgers = rating.walk.experience(rating.walk.models.version).ledgers
        start = ledgers.first_overcharged(standing.ledgers_from, rating.view.day)
        found.append(said(start < NEVER, _correction_due, rating.timeline.calendar, start))
    found.append(where(known(rating.billed_already), ALREADY_BILLED, None))
    found += history_referrals(rating.timeline, rating.view)
    return found + value_referrals(rating)


def _if_any(conditions: Iterable[Mask], notice: Notice) -> Value:
    holds: Mask = False
    for condition in conditions:
        holds = holds | condition
    return where(holds, notice, None)


def listed(*entries: Notice | tuple[Notice, ...] | None) -> list[Notice]:
    """One policy's `notices` as a plain list, with each warning once."""
    found: list[Notice] = []
    for entry in filter(None, entries):
        found += [each for each in (entry if isinstance(entry, tuple) else [entry]) if each not in found]
    return found
