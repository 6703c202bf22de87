"""How a period's count follows the claims, the periods and the whole policies that are sent live."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from core.errors import Notice
from core.history.life.record import Life, Tally, counts_of, held, leaving, tally, with_counts
from core.history.periods import Period, PlacedClaim, When, holder


def _at_least(period: Period, least: Tally, warnings: list[Notice]) -> Period:
    raised = with_counts(period, counts_of(period) | least)
    if raised.claims > period.claims:
        message = (
            f"Period {period.period} counts {raised.claims} claim(s), not {period.claims}, because a claim "
            "that was sent on its own counts until it is withdrawn. To lower the count, withdraw the claim."
        )
        warnings.append(Notice(code="count_below_claims", message=message))
    return raised


def resent(life: Life, period: Period, warnings: list[Notice]) -> Period:
    """Gives a period that is sent the count that it must keep, which is its own unless it holds live claims.

    Then the stored count cannot fall, except by the claims that a shorter period no longer holds.
    """
    own = held(period, life.claims)
    least = tally(period, (each for each in own if each.live))
    if least and (old := life.starting(period.period)):
        going = [each for each in held(old, life.claims) if not holder([period], each.moment)]
        least |= counts_of(old) - leaving(old, going, held(old, own))
    return _at_least(period, least, warnings)


def withdrawn(life: Life, claim: PlacedClaim) -> Life:
    """Removes a claim, and takes it off its period's count."""
    life = replace(life, claims=[each for each in life.claims if each is not claim])
    if period := holder(life.periods, claim.moment):
        counts = counts_of(period) - leaving(period, [claim], held(period, life.claims))
        return life.with_period(with_counts(period, counts))
    return life


def _place(periods: Sequence[Period], claim: PlacedClaim) -> tuple[When, Tally] | None:
    """The count that a claim belongs to: that of its period and, if there is one for each, of its type."""
    period = holder(periods, claim.moment)
    return (period.period, tally(period, [claim])) if period else None


def with_claim(life: Life, claim: PlacedClaim, warnings: list[Notice], *, already_counted: bool) -> Life:
    """Adds a claim to its period's count, or corrects the one with its id."""
    old = life.claim(claim.claim.claim_id or "")
    claims = [claim if each is old else each for each in life.claims] if old else [*life.claims, claim]
    enters = old is None or _place(life.periods, old) != _place(life.periods, claim)
    if old and enters:
        life = withdrawn(life, old)
    if (period := holder(life.periods, claim.moment)) is None:
        return replace(life, claims=claims)
    least = tally(period, (each for each in held(period, claims) if each.live))
    if enters:
        one = tally(period, [claim])
        raised = counts_of(period) + one
        has_room = bool(leaving(period, [claim], held(period, life.claims)))
        if not already_counted:
            if has_room and old is None:
                warnings.append(_count_raised(period))
            period = with_counts(period, raised)
        elif not has_room:  # every claim that is counted is listed, so this is none of them
            least |= raised
    return replace(life, claims=claims).with_period(_at_least(period, least, warnings))


def _count_raised(period: Period) -> Notice:
    message = (
        f"Period {period.period} already counted more claims than it lists, and now counts "
        f"{period.claims + 1}. If this claim was one of them, withdraw it and send it with "
        '"already_counted": true.'
    )
    return Notice(code="count_raised", message=message)


def _successors(stored: Sequence[PlacedClaim], listed: Sequence[PlacedClaim]) -> list[PlacedClaim | None]:
    """Finds each stored claim in a new list. One with no id is found only if nothing of it has changed."""
    by_id = {each.claim.claim_id: each for each in listed if each.claim.claim_id is not None}
    nameless = Counter((each.moment, each.claim) for each in listed if each.claim.claim_id is None)
    found = []
    for each in stored:
        if each.claim.claim_id is not None:
            found.append(by_id.get(each.claim.claim_id))
        else:
            nameless[each.moment, each.claim] -= 1
            found.append(each if nameless[each.moment, each.claim] >= 0 else None)
    return found


def _has_left(stored: Life, sent: Life, claim: PlacedClaim, successor: PlacedClaim | None) -> bool:
    """Whether a stored claim may still be in the count that is sent for a period that it has left."""
    if successor is None:
        return True
    if _place(stored.periods, claim) == _place(sent.periods, successor):
        return False
    # Where only the periods' edges have moved, and its new period counts it, the sender has moved the count.
    period = holder(sent.periods, successor.moment)
    if period and (successor.moment, successor.claim.type) == (claim.moment, claim.claim.type):
        return bool(tally(period, held(period, sent.claims)) - counts_of(period))
    return True


def replaced(
    stored: Life, periods: Sequence[Period], claims: Sequence[PlacedClaim] | None, warnings: list[Notice]
) -> Life:
    """Replaces a whole history, and the claims if they are given.

    A stored claim that the list drops or moves lowers its old period's count, unless the count that is sent
    is lower already. Then each count is raised to the claims listed in it.
    """
    if claims is None:
        return Life([resent(stored, period, warnings) for period in periods], stored.claims)
    from_files = {(each.moment, each.claim) for each in stored.claims if not each.live}
    sent = Life(periods, [replace(each, live=(each.moment, each.claim) not in from_files) for each in claims])
    pairs = zip(stored.claims, _successors(stored.claims, claims), strict=True)
    gone = [claim for claim, successor in pairs if _has_left(stored, sent, claim, successor)]
    counted = []
    for period in periods:
        counts = counts_of(period)
        if old := stored.starting(period.period):
            lowered_already = counts_of(old) - counts
            counts -= tally(old, held(old, gone)) - lowered_already
        counted.append(with_counts(period, counts | tally(period, held(period, claims))))
    return replace(sent, periods=counted)
