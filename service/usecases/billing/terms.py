"""The list of a policy's terms, each with its bill."""

import datetime as dt
from typing import Literal

from pydantic import Field
from pydantic_core import from_json

from core.frozen import Frozen
from core.history.calendar import DATES, NEVER
from core.history.life.bills import terms_in, timeline_of
from core.history.periods import When
from core.rating.charges import Charged, as_stored, charges
from core.rules.premium import premium
from service.store.database import Connection, query_of
from service.store.tables import bills
from service.store.tables import quotes as stored_quotes
from service.usecases import portfolios
from service.usecases.context import Service
from service.usecases.modelling.schedules import schedule_of
from service.usecases.portfolios import Portfolio
from service.usecases.rating import quotes, scheduled
from service.usecases.rating.quotes import QuoteRecord


class Term(Frozen):
    """The time from one renewal to the next, and what was charged for it."""

    period: When = Field(description="Its first day, or its number.")
    end: dt.date | None = Field(description="Its last day. Null for a numbered period.")
    covered_to: dt.date | None = Field(description="Its last day of cover: earlier after a cancellation.")
    coefficient: float | None = Field(description="Null if it has no bill, and no model can rate it.")
    level: str | None
    premium: float | None = Field(
        description="The coefficient times its periods' base premiums, each for its share of the term's days."
    )
    source: Literal["accepted", "stated", "replayed"]
    quote_id: str | None = Field(description="Of an accepted term.")
    model_version: int | None = Field(description="Null for a stated bill.")
    external: bool = Field(description="It was with another insurer.")


class Terms(Frozen):
    items: list[Term] = Field(description="Oldest first.")


def shown(charged: Charged, quote: QuoteRecord | None) -> Term:
    """Shows a term. An accepted one is given its `quote`."""
    term, coefficient = charged.term, charged.coefficient
    base = term.base_premium(from_json(quote.inputs).get("base_premium") if quote else None)
    return Term(
        period=term.period,
        end=term.end,
        covered_to=term.end and DATES.when(term.term.covered_to),
        coefficient=coefficient,
        level=charged.level,
        premium=None if base is None or coefficient is None else premium(base, coefficient),
        source="accepted" if quote else "stated" if term.is_billed else "replayed",
        quote_id=quote.id if quote else None,
        model_version=quote.model_version if quote else charged.version,
        external=term.term.external,
    )


def of_policy(connection: Connection, service: Service, portfolio: Portfolio, policy_id: str) -> list[Term]:
    """Every stored term, oldest first."""
    query, view = query_of(connection), quotes.view_of(portfolio, None, None)
    history = quotes.stored_history(query, portfolio, policy_id)
    if schedule_of(portfolio).entries:
        schedule = scheduled.schedule(query, service, portfolio, None)
        found = charges(history, schedule, view, policy_id, quotes.members_in(query, portfolio))
    else:
        timeline = timeline_of(history.periods, view.earned_to if view.as_of else -NEVER)
        found = [as_stored(term) for term in terms_in(timeline)]
    periods = {each.quote_id: each.period for each in bills.accepted_terms(query, portfolio, [policy_id])}
    accepted = {periods[quote.id]: quote for quote in stored_quotes.find_many(connection, [*periods])}
    return [shown(each, accepted.get(each.term.period)) for each in found]


def listed(service: Service, name: str, policy_id: str) -> Terms:
    with portfolios.reading(service, name) as (connection, portfolio):
        return Terms(items=of_policy(connection, service, portfolio, policy_id))
