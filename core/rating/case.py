"""The first step of a quote: which period is quoted, on which factors, and from which history."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from core.errors import InputError, Notice
from core.history.calendar import day_observed, in_order, locate, next_renewal, years_of
from core.history.earning import check_when
from core.history.periods import FactorValue, Period, When
from core.model import Model
from core.risk.base import Case, GroupEvidence, MembersOf

_NOTHING_STORED = Period(0, 0.0, 0)


@dataclass(slots=True)
class Prepared:
    """A policy that is ready to be quoted by `model`."""

    model: Model
    case: Case
    period: When | None
    as_of: dt.date | None
    source: Period  # the stored period that lends the quoted one its factors and base premium
    warnings: list[Notice]


def prepare(
    model: Model,
    periods: Sequence[Period],
    *,
    period: When | None = None,
    as_of: dt.date | None = None,
    others: MembersOf | GroupEvidence | None = None,
    factors: Mapping[str, FactorValue] | None = None,
    prior_frequency: float | None = None,
    group: str | None = None,
) -> Prepared:
    """Makes a history, as stored and in any order, ready for a quote of `period` or of its next renewal.

    `others` finds the histories of a group's other members, or is what an earlier quote took from them.
    `factors`, `prior_frequency` and `group` replace those that the quoted period would have.
    """
    as_of = day_observed(model.definition, as_of)
    ordered = in_order(periods, as_of)
    if period is None:
        period = next_renewal(ordered, as_of)
    else:
        check_when(period, model.definition)
    earlier, found = locate(ordered, period)
    source, warnings = found or _NOTHING_STORED, list(model.quote_warnings)
    try:
        quoted = model.prior.one(
            {**source.factors, **factors} if factors else source.factors,
            source.prior_frequency if prior_frequency is None else prior_frequency,
            warnings,
        )
    except InputError as error:
        if ordered and found is None and error.code.startswith("missing_"):
            raise InputError(
                "period_before_history",
                f"The history starts in {ordered[0].period}, so nothing is known of the policy in {period}. "
                "Quote a later period, or give all that the tariff needs.",
            ) from None
        raise
    past, group = model.prior.past(earlier, quoted, warnings, as_of), group or source.group
    quoted.trend = model.prior.timing.quoted(period, source, as_of, warnings)
    if callable(others):
        others = model.risk.group_evidence(others, group, period, as_of)
    case = Case(past, quoted, years_of(period or 0), group, others)
    return Prepared(model, case, period, as_of, source, warnings)
