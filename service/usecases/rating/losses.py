"""The distribution of a stored policy's losses."""

from core.rating.answers import Quote
from core.rating.engine import Rating
from core.rating.losses import Cover, DeductibleCurve, PolicyLosses, deductible_curve, policy_losses
from service.store.database import query_of
from service.usecases.context import Service
from service.usecases.rating.quotes import QuoteOptions, stored_quote


class LossOptions(Cover, QuoteOptions):
    """The cover to price, and the quote that predicts the accidents."""


def _quoted(service: Service, name: str, policy_id: str, options: QuoteOptions) -> tuple[Rating, Quote]:
    with service.database.read() as connection:
        return stored_quote(query_of(connection), service, name, policy_id, options)


def distribution(service: Service, name: str, policy_id: str, options: LossOptions) -> PolicyLosses:
    """What the policy's accidents pay in the quoted year. It takes milliseconds: keep it off the loop."""
    cover = Cover(deductible=options.deductible, limit=options.limit)
    return policy_losses(*_quoted(service, name, policy_id, options), cover)


def by_deductible(
    service: Service, name: str, policy_id: str, options: QuoteOptions, limit: float | None
) -> DeductibleCurve | None:
    """The policy's expected loss under a range of deductibles. None if its model has no `losses`."""
    rating, quote = _quoted(service, name, policy_id, options)
    return deductible_curve(rating, quote, limit) if rating.model.losses else None
