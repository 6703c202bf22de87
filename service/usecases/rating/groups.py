"""Quoting a group as a whole."""

from core.rating.answers import GroupQuote
from core.rating.groups import quote_group
from service.errors import NotFound
from service.store.database import query_of
from service.usecases import portfolios
from service.usecases.context import Service
from service.usecases.modelling import models
from service.usecases.rating.quotes import QuoteOptions, group_members, view_of


def coefficient(service: Service, name: str, group: str, options: QuoteOptions) -> GroupQuote:
    """The coefficient that a new member of the group would get."""
    with portfolios.reading(service, name) as (connection, portfolio):
        query = query_of(connection)
        version, model = models.resolve(query, service, portfolio, options.model_version, options.period)
        members = group_members(query, portfolio, group)
    # Before the look for members, so that a model with no groups is reported as that.
    answer = quote_group(
        model, version, group, lambda _: members, view_of(portfolio, options.period, options.as_of)
    )
    if not members:
        raise NotFound(
            "unknown_group",
            f"No period of {name!r} is in the group {group!r}. Check the id, or store one first.",
        )
    return answer
