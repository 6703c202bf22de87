"""A recorded quote's status, and the decisions that a person makes on it."""

import math
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from core.errors import InputError
from core.frozen import Frozen
from core.rating.billing import EXTREME
from core.rules.billed_scale import SAME, BilledScale, Place
from service.errors import Conflict
from service.store.database import Connection, query_of
from service.store.schema import now
from service.store.tables import audit, bills, events
from service.store.tables.bills import Decision
from service.store.tables.bills import Status as Status
from service.usecases import portfolios
from service.usecases.billing import offers
from service.usecases.billing.offers import Offer
from service.usecases.context import Caller, Service, once
from service.usecases.history.policies import check_size, life_of
from service.usecases.rating import quotes
from service.usecases.values import Coefficient, Id

_SETTLED = "accepted", "superseded"


def _worded(reason: str) -> str:
    if not reason.strip() or "\x00" in reason:
        raise ValueError("say why, in text with no NUL")
    return reason


Why = Annotated[str, Field(max_length=2000), AfterValidator(_worded)]


class QuoteStatus(Frozen):
    """What has become of a recorded quote."""

    status: Status
    stale: bool = Field(
        description="It may still be accepted, but its revision differs or its policy is gone."
    )
    decisions: list[Decision] = Field(description="Oldest first. The latest holds.")


class DecisionRequest(Frozen):
    decision: Literal["approve", "decline", "override"]
    reason: Why
    coefficient: Coefficient | None = Field(None, description="To bill in place of the quoted one.")
    level: Id | None = Field(None, description="Under a scale, to bill in place of the quoted one.")

    @model_validator(mode="after")
    def _figures_go_with_an_override(self) -> Self:
        has_figures = self.coefficient is not None or self.level is not None
        if self.decision == "override" and not has_figures:
            raise ValueError("an override needs the `coefficient` to bill or, under a scale, the `level`")
        if self.decision != "override" and has_figures:
            raise ValueError(
                f"`{self.decision}` takes no `coefficient` or `level`: send `override` to set one"
            )
        return self


def read(service: Service, quote_id: str) -> QuoteStatus:
    with service.database.read() as connection:
        (offer,), stale = offers.load(connection, service, [quotes.find(connection, quote_id)]), None
        if offer.status in offers.OPEN and (policy_id := offer.record.policy_id):
            portfolio = portfolios.find(query := query_of(connection), offer.record.portfolio)
            check_size(query, portfolio, policy_id)
            life = life_of(query, portfolio, policy_id)
            stale = offers.staleness(offer, life, quotes.members_in(query, portfolio))
    return QuoteStatus(status=offer.status, stale=stale is not None, decisions=[*offer.decisions])


def _on_scale(scale: BilledScale, offer: Offer, request: DecisionRequest) -> tuple[float, str | None]:
    """An override's coefficient and level.

    Under limits a coefficient alone moves no level, and a level alone is billed within them.
    """
    rules, coefficient, quoted = scale.rules, request.coefficient, offer.figures.level
    if request.level is not None:
        place = Place(rules, rules.enter(request.level))
        if (
            coefficient
            and not scale.limits
            and not math.isclose(coefficient, place.coefficient, abs_tol=SAME)
        ):
            raise InputError(
                "invalid_override",
                f"Level {place.level} has the coefficient {place.coefficient:g}, not {coefficient:g}. "
                "Give one of the two.",
            )
        return coefficient or scale.charged(place.coefficient, offer.rating.standing.previous), place.level
    assert coefficient
    levels = [rules.level(state) for state in rules.with_coefficient(coefficient)]
    if scale.limits or quoted in levels:
        return coefficient, quoted
    if len(levels) > 1:
        raise InputError(
            "ambiguous_scale_level",
            f"The levels {', '.join(levels)} all have the coefficient {coefficient:g}. Give the `level`.",
        )
    if scale.by_history and not levels:  # with no level, the next renewal would go back to the history
        return coefficient, scale.entered(None, coefficient).level
    return coefficient, levels[0] if levels else None


def _check_plausible(coefficient: float, quoted: float) -> None:
    """Refuses an extreme override, such as 76 for 0.76. Nobody else looks at it before it is billed."""
    low, high = min(1 / EXTREME, quoted), max(EXTREME, quoted)
    if not low <= coefficient <= high:
        raise InputError(
            "invalid_override",
            f"`coefficient` is {coefficient:g}, and the quote has {quoted:.4g}. Give one from {low:.4g} to "
            f"{high:.4g}: 76% is 0.76.",
        )


def _figures(offer: Offer, request: DecisionRequest) -> tuple[float | None, str | None]:
    """The coefficient and the level of a decision. They rest only on what was recorded."""
    figures = request.coefficient, request.level
    if request.coefficient is not None:
        _check_plausible(request.coefficient, offer.figures.coefficient)
    if scale := offer.schedule.models[offer.record.model_version].contract.scale:
        figures = _on_scale(scale, offer, request) if any(figures) else figures
    elif request.level is not None:
        raise InputError(
            "invalid_override",
            f"`level` is {request.level!r}, but the quote's model has no scale. Give a `coefficient`.",
        )
    return figures


def decide(service: Service, caller: Caller, quote_id: str, request: DecisionRequest) -> QuoteStatus:
    """Approves, declines or overrides a quote that is not yet a bill."""
    with service.database.read() as connection:  # a level may need a rating, for which no writer should wait
        (offer,) = offers.load(connection, service, [quotes.find(connection, quote_id)])
        coefficient, level = (None, None) if offer.status in _SETTLED else _figures(offer, request)
    name, policy_id = offer.record.portfolio, offer.record.policy_id

    def make(connection: Connection) -> str:
        portfolio = portfolios.locked(connection, name, policy_id or "")
        bills.lock_quote(connection, quote_id)
        quotes.find(connection, quote_id)  # it may have been erased since
        for status in (bills.statuses(query_of(connection), [quote_id])[quote_id][0], offer.status):
            if status in _SETTLED:
                remedy = "Quote the term anew, and accept that quote with `replace`."
                raise Conflict(f"quote_{status}", f"Quote {quote_id} is {status}. {remedy}")
        given = dict(request) | {"coefficient": coefficient, "level": level}
        made = Decision(**given, created_at=now(), created_by=caller.name)
        bills.decide(connection, portfolio, quote_id, [made])
        figures = made.model_dump(include={"decision", "coefficient", "level"}, exclude_none=True)
        audit.add(connection, caller.name, "quote_decided", name, policy_id, quote_id=quote_id, **figures)
        events.add(connection, "quote_decided", name, policy_id=policy_id, quote_id=quote_id)
        return quote_id

    with service.database.write(lane=f"history/{name}") as connection:
        once(connection, caller, lambda: make(connection))
    return read(service, quote_id)
