"""Refusing a tariff's constraints at once, where the stored levels already show a conflict."""

import datetime as dt

from core.errors import InputError
from core.history.latest import last_credible_year
from core.history.periods import When, factor_column
from core.options import TrainingOptions
from core.tariff.estimation.constraints import check_levels
from service.store.database import Query
from service.store.tables import periods
from service.store.tables.portfolios import levels_of
from service.usecases import portfolios
from service.usecases.portfolios import Portfolio


def _last_trained(portfolio: Portfolio, options: TrainingOptions) -> When:
    """The start of the latest period that the training is sure to read."""
    if as_of := portfolios.resolve_as_of(portfolio, options.as_of):
        return min(as_of, options.until) if isinstance(options.until, dt.date) else as_of
    return last_credible_year() if options.until is None else options.until


def check_stored_levels(query: Query, portfolio: Portfolio, options: TrainingOptions) -> None:
    """Refuses an `order` that lacks a level, and a merge that is named like another level.

    The list of levels is quick to read, but it also has those that no training period holds. So a conflict
    with it is refused only if the first periods confirm it. Any other is left for the job to find.
    """
    for term in options.terms:
        if term.factor and (term.merge or term.order):
            try:
                list(check_levels(term, levels_of(query, portfolio, factor_column(term.factor))))
            except InputError:
                last = _last_trained(portfolio, options)
                list(check_levels(term, periods.first_levels(query, portfolio, term.factor, last)))
