"""How a period's count and amount follow the claims, periods and policies that are sent."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from core.errors import Notice
from core.history.amounts import AMOUNT_ROUNDING
from core.history.calendar import is_before
from core.history.life.record import Life, Tally, cost_of, counts_of, held, leaving, tally, with_counts
from core.history.periods import Period, PlacedClaim, When, by_period, holder, holders


def _below_claims(sent: Period, kept: Period) -> list[Notice]:
    """Warns if live claims keep a period's count or amount above the one that was sent."""
    found = []
    for name, code, noun in (
        ("claims", "count_below_claims", "count"),
        ("amount", "amount_below_claims", "amount"),
    ):
        if (value := getattr(kept, name)) != getattr(sent, name):
            message = (
                f"Period {kept.period} has the {noun} {value:.10g}, not {getattr(sent, name):.10g}, because "
                f"a claim that was sent on its own counts until it is withdrawn. To lower it, withdraw "
                "the claim."
            )
            found.append(Notice(code=code, message=message))
    return found


def _stretches(stored: Sequence[Period], sent: Sequence[Period]) -> Iterator[tuple[list[Period], list[int]]]:
    """Groups periods that overlap each other: each group's stored ones, and the places of its sent ones."""
    old, new, reached = list[Period](), list[int](), None
    both = [*((period, None) for period in stored), *((period, at) for at, period in enumerate(sent))]
    for period, at in sorted(both, key=lambda each: each[0].period):
        if reached is not None and is_before(reached, period.period):
            yield old, new
            old, new = [], []
        last = period.end or period.period
        reached = last if reached is None else max(reached, last)
        old, new = ([*old, period], new) if at is None else (old, [*new, at])
    yield old, new


def resent(stored: Life, sent: Sequence[Period]) -> list[Period]:
    """Keeps periods that are sent, by a call or in a file, from losing the live claims that they hold.

    `stored` has the periods that give way. Cover that holds a live claim keeps its stored count, less the
    claims that fall outside the sent periods. It keeps its amount too, if the sent one is below their cost.
    """
    resting, had = by_period(sent, stored.claims), by_period(stored.periods, stored.claims)
    live = [[each for each in resting[period.period] if each.live] for period in sent]
    kept = [
        with_counts(period, counts_of(period) | tally(period, own))
        for period, own in zip(sent, live, strict=True)
    ]
    for old, new in _stretches(stored.periods, sent) if any(live) else ():
        outside = by_period(
            old, by_period([sent[at] for at in new], [y for x in old for y in had[x.period]])[None]
        )
        staying = by_period(old, [each for at in new for each in resting[sent[at].period]])
        if owners := [at for at in new if tally(sent[at], live[at])]:
            owed = sum(
                (counts_of(x) - leaving(x, outside[x.period], staying[x.period]) for x in old), Tally()
            )
            owed -= sum((counts_of(kept[at]) for at in new), Tally())
            kept[owners[0]] = with_counts(kept[owners[0]], counts_of(kept[owners[0]]) + owed)
        if short := [at for at in new if _falls_short(sent[at].amount, cost_of(live[at]))]:
            for at in short:
                kept[at].amount = cost_of(live[at])
            before = sum((x.amount or 0.0) - cost_of(outside[x.period]) for x in old)
            kept[short[0]] = _plus(kept[short[0]], max(before - sum(kept[at].amount or 0.0 for at in new), 0))
    return kept


def resent_live(stored: Life, sent: Sequence[Period], warnings: list[Notice]) -> list[Period]:
    """Does `resent`, with a warning for each period that it raises."""
    kept = resent(stored, sent)
    warnings += [notice for pair in zip(sent, kept, strict=True) for notice in _below_claims(*pair)]
    return kept


def _falls_short(amount: float | None, cost: float) -> bool:
    return amount is not None and amount * AMOUNT_ROUNDING < cost


def _plus(period: Period, change: float) -> Period:
    # Rounded, so that a claim which comes and goes leaves no dust.
    return replace(period, amount=round((period.amount or 0.0) + change, 8)) if change else period


def placed(life: Life, claim: PlacedClaim) -> Life:
    """Brings the count and the cost that already hold a new claim to the period of its date.

    A cut leaves what has no date with a term's first part. So if a year that counts one claim is cut in June,
    and the claim turns out to be of August, the count moves to the second part.
    """
    if (period := holder(life.periods, claim.moment)) is None or period.term_end is None:
        return life
    for other in life.periods:
        if other.term_end == period.term_end and is_before(other.period, period.period):
            here, there = held(period, life.claims), held(other, life.claims)
            moved = leaving(other, [claim], there) - leaving(period, [claim], here)
            cost = 0.0
            if period.amount is not None and other.amount is not None:
                lacking = cost_of([claim]) - max(period.amount - cost_of(here), 0.0)
                cost = max(min(lacking, other.amount - cost_of(there)), 0.0)
            period = _plus(with_counts(period, counts_of(period) + moved), cost)
            life = life.with_period(_plus(with_counts(other, counts_of(other) - moved), -cost))
    return life.with_period(period)


def with_cost(
    life: Life,
    old: PlacedClaim | None,
    new: PlacedClaim | None,
    warnings: list[Notice],
    *,
    already_counted: bool,
) -> Life:
    """Moves the amounts by the change in one claim's cost, as it is added, corrected or withdrawn.

    With an amount of 500 and no listed claim, a new claim of 3,000 makes it 3,500; one of 400 is taken to be
    part of the 500. An amount never falls below the cost of the claims that stay.
    """
    others = [each for each in life.claims if each is not old]
    for period in life.periods:
        before, after = (held(period, [claim] if claim else []) for claim in (old, new))
        if period.amount is None or (after and already_counted) or not (before or after):
            continue
        spare = max(period.amount - cost_of(held(period, others)), 0.0)
        if old is None and 0 < cost_of(after) <= spare * (1 + 1e-12):
            message = (
                f"Period {period.period} has an amount of {period.amount:.10g}, of which no listed claim "
                f"explains {spare:.10g}. This claim's {cost_of(after):.10g} is taken to be part of that. If "
                "it is not, send the period's new `amount`."
            )
            warnings.append(Notice(code="cost_taken_as_included", message=message))
        else:
            change = cost_of(after) - cost_of(before)
            life = life.with_period(_plus(period, max(change, min(cost_of(after) - spare, 0.0))))
    return life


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
    kept = with_counts(period, counts_of(period) | least)
    warnings += _below_claims(period, kept)
    return replace(life, claims=claims).with_period(kept)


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


def _left(stored: Life, sent: Life) -> list[PlacedClaim]:
    """The stored claims that may still be in the count that is sent for a period that they have left."""
    successors = _successors(stored.claims, sent.claims)
    found = [claim for claim, successor in zip(stored.claims, successors, strict=True) if successor is None]
    pairs = [
        (claim, successor) for claim, successor in zip(stored.claims, successors, strict=True) if successor
    ]
    olds, news = (
        holders(life.periods, (pair[at] for pair in pairs)) for at, life in enumerate((stored, sent))
    )
    lacks_room = {x.period for x in sent.periods if tally(x, sent.claims_of(x)) - counts_of(x)}
    for (claim, successor), old, new in zip(pairs, olds, news, strict=True):
        same_type = successor.claim.type == claim.claim.type
        if old == new and (
            old is None
            or same_type
            or tally(stored.starting(old), [claim]) == tally(sent.starting(old), [successor])  # type: ignore[arg-type]
        ):
            continue
        # Where only the periods' edges moved, and its new period counts it, the sender has moved the count.
        if new is None or new in lacks_room or not (same_type and successor.moment == claim.moment):
            found.append(claim)
    return found


def _amount_with(period: Period, stored: Life, sent: Life, warnings: list[Notice]) -> float | None:
    """The amount of a period that is sent with all of its claims.

    Sent as it was stored, it falls as the claims' cost does. It is raised to the live claims' cost.
    """
    own, old, amount = sent.claims_of(period), stored.starting(period.period), period.amount
    if amount is not None and old and old.amount == amount:
        fall = cost_of(stored.claims_of(old)) - cost_of(own)
        if fall >= 0:
            amount = _plus(period, -min(fall, max(amount - cost_of(own), 0.0))).amount
        elif _falls_short(amount, cost_of(own)):
            amount = cost_of(own)
    elif _falls_short(amount, live := cost_of(each for each in own if each.live)):
        amount = live
    if amount != period.amount:
        message = (
            f"Period {period.period} has the amount {amount:.10g}, not {period.amount:.10g}, because it "
            "follows the costs of the claims that are listed. If it should not, send the right amount."
        )
        warnings.append(Notice(code="amount_follows_claims", message=message))
    return amount


def replaced(
    stored: Life, periods: Sequence[Period], claims: Sequence[PlacedClaim] | None, warnings: list[Notice]
) -> Life:
    """Replaces a whole history, and the claims if they are given.

    A stored claim that the list drops or moves lowers its old period's count, unless the count that is sent
    is lower already. Then each count is raised to the claims listed in it. An amount follows likewise.
    """
    if claims is None:
        return Life(resent_live(stored, periods, warnings), stored.claims)
    from_files = {(each.moment, each.claim) for each in stored.claims if not each.live}
    live = (not from_files or (each.moment, each.claim) not in from_files for each in claims)
    sent = Life(periods, [PlacedClaim(x.moment, x.claim, own) for x, own in zip(claims, live, strict=True)])
    gone = by_period(stored.periods, _left(stored, sent))
    counted = []
    for period in periods:
        counts = counts_of(period)
        if old := stored.starting(period.period):
            lowered_already = counts_of(old) - counts
            counts -= tally(old, gone[old.period]) - lowered_already
        counted.append(with_counts(period, counts | tally(period, sent.claims_of(period))))
        counted[-1].amount = _amount_with(period, stored, sent, warnings)
    return replace(sent, periods=counted)
