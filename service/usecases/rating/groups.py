"""Quoting a fleet or household as a whole."""

from typing import Any

from core import rating
from service.errors import NotFound
from service.store.database import query_of
from service.store.tables import policies
from service.usecases import portfolios
from service.usecases.context import Service
from service.usecases.modelling import models
from service.usecases.rating.quotes import QuoteOptions


def coefficient(service: Service, name: str, group: str, options: QuoteOptions) -> dict[str, Any]:
    with service.database.read() as connection:
        query = query_of(connection)
        portfolio = portfolios.find(query, name)
        version, model = models.resolve(query, service, portfolio, options.model_version)
        members = policies.members(query, portfolio, group)
    as_of = portfolios.resolve_as_of(portfolio, options.as_of)
    # Before the look for members, so that a model with no groups is reported as that.
    answer = rating.quote_group(model, group, members, period=options.period, as_of=as_of)
    if not members:
        raise NotFound(
            "unknown_group",
            f"No period of {name!r} is in the group {group!r}. Check the id, or store one first.",
        )
    return {"group": group, "model_version": version, **answer}
