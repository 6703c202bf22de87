"""The first step of a quote: which period is quoted, on which factors, and from which history."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

from core.errors import InputError, Notice
from core.history.calendar import day_observed, years_of
from core.history.earning import check_when
from core.history.periods import FactorValue, Period, PlacedClaim, When
from core.history.reading import Reading, read_history, read_member
from core.model import Model
from core.rating.billing.policy import Billing, Standing
from core.risk.base import Case, GroupEvidence, MembersOf

_NOTHING_STORED = Period(0, 0.0, 0)


@dataclass(slots=True)
class Prepared:
    """A policy that is ready to be quoted by `model`."""

    model: Model
    case: Case
    reading: Reading
    source: Period  # the stored period that lends the quoted one its factors and base premium
    warnings: list[Notice]
    stored: bool  # false for a history that came with the request
    billing: Billing | None = None  # if the contract reads the history

    @property
    def period(self) -> When | None:
        return self.reading.period

    @property
    def as_of(self) -> dt.date | None:
        return self.reading.as_of


def prepare(
    model: Model,
    periods: Sequence[Period],
    *,
    period: When | None = None,
    as_of: dt.date | None = None,
    look_back: bool = True,
    unmatched: Sequence[PlacedClaim] = (),
    stored: bool = True,
    read: Callable[..., Reading] = read_history,
    others: MembersOf | GroupEvidence | None = None,
    standing: Standing | None = None,
    factors: Mapping[str, FactorValue] | None = None,
    prior_frequency: float | None = None,
    group: str | None = None,
) -> Prepared:
    """Makes a history, as stored and in any order, ready for a quote of `period` or of its next renewal.

    `as_of` stops the earning of exposure and, with `look_back`, hides the claims that came after it.
    `unmatched` are the policy's claims that fall in no period. `read` is only for quotes of release 1.
    `others` finds the histories of a group's other members, or is what an earlier quote took from them.
    In that case `standing` is what it took from its replayed renewals, which rest on those members too.
    `factors`, `prior_frequency` and `group` replace those that the quoted period would have.
    """
    look_back, as_of = look_back and as_of is not None, day_observed(model.definition, as_of)
    if period is not None:
        check_when(period, model.definition)
    reading = read(periods, period, as_of, look_back, unmatched)
    period, ordered, found = reading.period, reading.stored, reading.source
    source, warnings = found or _NOTHING_STORED, list(model.quote_warnings)
    try:
        quoted = model.prior.one(
            {**source.factors, **factors} if factors else source.factors,
            period,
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
    members_of = partial(_read_members, others, as_of, look_back) if callable(others) else None
    earlier, billing = reading.earlier, None
    if model.contract.reads_history:
        billing = Billing(
            model, reading.rows, as_of, cache(members_of) if members_of and model.risk.rates_groups else None
        )
        billing.rows = reading.rows = billing.counted(reading.rows, reading.left_out)
        reading.earlier = reading.rows[: len(earlier)]
        earlier = billing.seen(reading.earlier, period, reading.left_out)
    past, group = model.prior.past(earlier, quoted, warnings, as_of), group or source.group
    quoted.trend = model.prior.timing.quoted(period, source, as_of, warnings)
    if billing and model.contract.remembers:
        billing.settle(period, quoted, None if members_of else standing)
    if callable(others):
        assert members_of
        others = (
            billing.evidence(group, period)
            if billing
            else model.risk.group_evidence(members_of, group, period, as_of)
        )
    case = Case(past, quoted, years_of(period or 0), group, others)
    return Prepared(model, case, reading, source, warnings, stored, billing)


def _read_members(
    members_of: MembersOf, as_of: dt.date | None, look_back: bool, group: str
) -> list[list[Period]]:
    return [read_member(each, as_of, look_back) for each in members_of(group)]
