"""Explaining a recorded quote to its customer. All comes from what was recorded, so it does not change."""

from core.rating.causes import Earlier, Explanation, explanation, term_before
from service.store.database import Connection, query_of
from service.store.tables import bills
from service.usecases import portfolios
from service.usecases.billing import offers
from service.usecases.billing.offers import Offer
from service.usecases.context import Service
from service.usecases.rating import quotes


def _earlier(connection: Connection, service: Service, offer: Offer) -> Earlier | None:
    """The model and the risk of the quote that was then the bill of the term before, if one was."""
    record, term, query = offer.record, term_before(offer.rating), query_of(connection)
    if term is None or term.bill.accepted is None or not (record.policy_id and record.position):
        return None
    portfolio, period = portfolios.find(query, record.portfolio), offer.schedule.calendar.when(term.start)
    if (
        quote_id := bills.accepted_before(query, portfolio, record.policy_id, period, record.position)
    ) is None:
        return None
    (bill,) = offers.load(connection, service, [quotes.find(connection, quote_id)])
    version = bill.record.model_version
    if bill.inputs.others and version != offer.schedule.version_for(term.start):
        return None  # the quote holds its group's sums only under the scheduled models
    return Earlier(version, bill.rating.quoted.row)


def read(service: Service, quote_id: str) -> Explanation:
    with service.database.read() as connection:
        (offer,) = offers.load(connection, service, [quotes.find(connection, quote_id)])
        override = offer.override.coefficient if offer.override else None
        return explanation(
            offer.rating, _earlier(connection, service, offer), offer.figures.coefficient, override
        )


def unrecorded(service: Service, name: str, policy_id: str, options: quotes.QuoteOptions) -> Explanation:
    """Explains what a stored policy would be quoted now, for a page that has no recorded quote to show."""
    with service.database.read() as connection:
        return explanation(quotes.stored_quote(query_of(connection), service, name, policy_id, options)[0])
