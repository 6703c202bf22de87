"""The distribution of a stored policy's losses."""

from core.rating.answers import Quote
from core.rating.engine import Rating
from core.rating.explaining import explain, period_of
from core.rating.losses import (
    Cover,
    DeductibleCurve,
    PolicyLosses,
    deductible_curve,
    no_losses,
    policy_losses,
)
from core.rating.quoting import models_for, rate_policy, timeline_for
from service.store.database import query_of
from service.usecases import portfolios
from service.usecases.context import Service
from service.usecases.rating import quotes, scheduled
from service.usecases.rating.quotes import QuoteOptions


class LossOptions(Cover, QuoteOptions):
    """The cover to price, and the quote that predicts the accidents."""


def _quoted(
    service: Service, name: str, policy_id: str, options: QuoteOptions
) -> tuple[Rating, Quote] | None:
    """The policy's rating and its quote. If their model has no `losses`, nothing is rated."""
    with portfolios.reading(service, name) as (connection, portfolio):
        history = quotes.stored_history(query := query_of(connection), portfolio, policy_id)
        schedule = scheduled.schedule(query, service, portfolio, options.model_version)
        asked = quotes.view_of(portfolio, options.period, options.as_of)
        if schedule.varies:
            timeline, view = timeline_for(history, schedule.calendar, asked, policy_id, schedule.scale_text)
            models = models_for(timeline, schedule, view)
        else:
            models = schedule.for_term(0)
        if models.quoting.losses is None:
            return None
        rating = rate_policy(history, schedule, asked, policy_id, quotes.members_in(query, portfolio))
        return rating, explain(rating, period_of(rating, asked))


def distribution(service: Service, name: str, policy_id: str, options: LossOptions) -> PolicyLosses:
    """What the policy's accidents pay in the quoted year. It takes milliseconds: keep it off the loop."""
    if (quoted := _quoted(service, name, policy_id, options)) is None:
        raise no_losses()
    return policy_losses(*quoted, Cover(deductible=options.deductible, limit=options.limit))


def by_deductible(
    service: Service, name: str, policy_id: str, options: QuoteOptions, limit: float | None
) -> DeductibleCurve | None:
    """The policy's expected loss under a range of deductibles. None if its model has no `losses`."""
    quoted = _quoted(service, name, policy_id, options)
    return deductible_curve(*quoted, limit) if quoted else None
