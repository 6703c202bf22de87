"""Rating a recorded quote again with the history as it is stored now, to find what is owed."""

import json
import math
from collections.abc import Iterator

from pydantic import Field

from core.errors import InputError
from core.frozen import Frozen
from core.rating.answers import PricedQuote
from core.rating.differences import HistoryChange, differences
from core.risk.base import GroupEvidence
from core.rules.premium import difference
from service.store.database import query_of
from service.usecases.context import Service
from service.usecases.rating import quotes
from service.usecases.rating.inputs import Inputs, priced
from service.usecases.values import parse_when


class Revision(Frozen):
    """A recorded quote's request on the same model, with the history as it is stored now."""

    id: str
    quote: PricedQuote
    premium_difference: float | None = Field(
        description="This premium less the recorded one, so a refund is negative. Null if either has none."
    )
    changes: list[HistoryChange] = Field(description="What differs from the recorded inputs.")


def _no_longer_hidden(recorded: PricedQuote, revised: PricedQuote) -> Iterator[HistoryChange]:
    """The claims that the recorded quote knew of, and left out only for coming after its `as_of`."""
    still_out = [(each.claim_id, each.period) for each in revised.claims_left_out]
    for each in recorded.claims_left_out:
        if each.reason == "after_as_of" and (each.claim_id, each.period) not in still_out:
            name = f"Claim {each.claim_id}" if each.claim_id else f"A claim of period {each.period}"
            message = f"{name} came after the recorded `as_of`, which no longer leaves it out."
            yield HistoryChange(
                code="claim_counted", message=message, period=each.period, claim_id=each.claim_id
            )


def _group_changes(then: Inputs, now: Inputs) -> Iterator[HistoryChange]:
    """A quote records only sums over the other members, so the member that changed cannot be named."""
    old, new = (inputs.others or GroupEvidence() for inputs in (then, now))
    for name in ("members", "claims", "expected_claims"):
        if not math.isclose(before := getattr(old, name), after := getattr(new, name), rel_tol=1e-9):
            message = f"`{name}` of the rest of the group was {before:g}, and is now {after:g}."
            yield HistoryChange(code="group_changed", message=message, field=name, before=before, after=after)


def _matured(before: int | None, after: int | None) -> Iterator[HistoryChange]:
    if before != after and None not in (before, after):
        message = f"The latest period was {before} and is now {after}, so the shares of `development` moved."
        yield HistoryChange(code="latest_period_changed", message=message, before=before, after=after)


def _unexplained(then: Inputs, answer: PricedQuote, recorded: float) -> HistoryChange:
    """Why a coefficient differs when nothing else does that the quote recorded."""
    if not math.isclose(answer.coefficient, recorded, rel_tol=1e-9) or (
        then.format is None and not then.others
    ):
        message = "The history is the same, but an earlier release read it in a way that has been corrected."
        return HistoryChange(code="method_corrected", message=message)
    message = "The other members' claims add up as they did, but differ in their dates or types."
    return HistoryChange(code="group_changed", message=message)


def revise(service: Service, quote_id: str) -> Revision:
    """Nothing is recorded. The period stays the one that was quoted, whichever renewal is now the next."""
    with service.database.read() as connection:
        query, row = query_of(connection), quotes.find(connection, quote_id)
        if row.policy_id is None:
            raise InputError(
                "no_stored_policy",
                f"Quote {quote_id} has no `policy_id`, so no stored history can have changed. Quote it anew.",
            )
        portfolio, schedule, then = quotes.as_recorded(connection, service, row)
        answer, history = json.loads(row.answer), quotes.stored_history(query, portfolio, row.policy_id)
        period = parse_when(answer["period"])
        stored = {"periods": history.periods, "unmatched": history.unmatched or None}
        asked = then.model_copy(update=stored | {"period": period, "look_back": False, "latest_period": None})
        revised, now = priced(schedule, row.policy_id, asked, quotes.members_in(query, portfolio))
        recorded, _ = priced(schedule, row.policy_id, then)
    changes = [
        *differences(then.periods, now.periods, period),
        *_no_longer_hidden(recorded, revised),
        *_group_changes(then, now),
        *_matured(then.latest_period, now.latest_period),
    ]
    if not changes and not math.isclose(revised.coefficient, answer["coefficient"], rel_tol=1e-9):
        changes.append(_unexplained(then, recorded, answer["coefficient"]))
    paid, due = answer["premium"], revised.premium
    owed = None if paid is None or due is None else difference([due], [paid])
    return Revision(id=quote_id, quote=revised, premium_difference=owed, changes=changes)
