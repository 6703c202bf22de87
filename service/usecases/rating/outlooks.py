"""Looking ahead to a stored policy's next renewals."""

from pydantic import Field

from core.frozen import Frozen
from core.rating.outlook import Outlook, outlook
from service.store.database import query_of
from service.usecases import portfolios
from service.usecases.context import Service
from service.usecases.rating import quotes, scheduled
from service.usecases.values import Money, Version


class OutlookOptions(Frozen):
    years: int = Field(
        5, ge=1, le=50, description="How many years to look ahead. Each renewal in them is listed."
    )
    base_premium: Money | None = Field(None, description="By default, the stored one.")
    model_version: Version | None = Field(None, description="By default, the model of each renewal's term.")


def read(service: Service, name: str, policy_id: str, options: OutlookOptions) -> Outlook:
    """The policy's next renewals with no further claim, and with one more. Nothing is recorded."""
    with portfolios.reading(service, name) as (connection, portfolio):
        query = query_of(connection)
        history = quotes.stored_history(query, portfolio, policy_id)
        schedule = scheduled.schedule(query, service, portfolio, options.model_version)
        view, members = quotes.view_of(portfolio, None, None), quotes.members_in(query, portfolio)
        return outlook(history, schedule, view, options.years, policy_id, members, options.base_premium)
