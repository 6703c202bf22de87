"""Looking ahead to a stored policy's next renewals."""

from functools import cache, partial

from pydantic import Field

from core.frozen import Frozen
from core.rating.outlook import Outlook, outlook
from service.store.database import query_of
from service.usecases import portfolios
from service.usecases.context import Service
from service.usecases.modelling import models
from service.usecases.rating import quotes
from service.usecases.values import Money, Version


class OutlookOptions(Frozen):
    years: int = Field(5, ge=1, le=50, description="How many renewals to look ahead.")
    base_premium: Money | None = Field(None, description="By default, the stored one.")
    model_version: Version | None = Field(None, description="By default, the model of each renewal's term.")


def read(service: Service, name: str, policy_id: str, options: OutlookOptions) -> Outlook:
    """The policy's next renewals with no further claim, and with one more. Nothing is recorded."""
    with portfolios.reading(service, name) as (connection, portfolio):
        query = query_of(connection)
        return outlook(
            partial(models.resolve, query, service, portfolio, options.model_version),
            quotes.stored_history(query, portfolio, policy_id),
            options.years,
            as_of=portfolios.resolve_as_of(portfolio, None),
            base_premium=options.base_premium,
            others=cache(partial(quotes.other_members, query, portfolio, policy_id)),
            policy_id=policy_id,
        )
