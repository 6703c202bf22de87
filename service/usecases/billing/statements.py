"""A customer's statement of claims history, in the form in which another insurer quotes a newcomer."""

import datetime as dt
from dataclasses import replace

from pydantic import Field

from core.errors import Notice
from core.frozen import Frozen, Sparse, with_fields
from core.history import fields
from core.history.calendar import after, is_before
from core.history.life import changes
from core.history.life.record import Life
from core.history.periods import Period, When
from core.history.terms import DAY, anniversary
from service.store.database import query_of
from service.usecases import portfolios, results
from service.usecases.billing import terms
from service.usecases.billing.terms import Term
from service.usecases.context import Service
from service.usecases.history import policies


class StatementOptions(Frozen):
    years: int = Field(5, ge=1, le=100, description="Every term that reaches into so many years is given.")


class Cover(Sparse):
    """One period of cover, without this insurer's factors and prices."""

    period: When
    end: dt.date | None = None
    term_end: dt.date | None = None
    exposure: float
    claims: int = Field(description="With those that are known only as a count.")
    claims_by_type: dict[str, int] | None = None
    amount: float | None = None
    external: bool = Field(description="Always true, since it is so to the insurer who reads it.")


_CLAIM_FIELDS = results.shown_fields(fields.Claim, fields.CLAIM_FIELDS, always=True)


@with_fields({name: field for name, field in _CLAIM_FIELDS.items() if name != "claim_id"})
class StatedClaim(Frozen):
    """One claim. It has no id, which could clash with one of the next insurer's."""

    period: When


class Statement(Frozen):
    """A policy's cover, claims and bills. `POST /quotes` takes its `history` and `claims` for a newcomer."""

    policy_id: str
    as_of: dt.date | None = Field(description="The last day that it speaks for; null with numbered periods.")
    cancelled: bool
    history: list[Cover]
    claims: list[StatedClaim]
    terms: list[Term] = Field(description="What each term of `history` was billed, and any term to come.")
    warnings: list[Notice]


def _lived(life: Life, observed_until: dt.date | None) -> list[Period]:
    """The cover up to the last day observed, or to the last claim if that is later.

    A term that runs on is cut there, and ends there. Otherwise the days to come would pass for claim-free,
    and a quote for one of them would be taken for a day inside that term, which ignores the term's claims.
    """
    if observed_until is None:
        return [period for period in life.periods if period.informs]
    known = (each.moment for period in life.periods for each in life.claims_of(period))
    counted = (period.period for period in life.periods if period.claims)
    last = max(day for day in (observed_until, *known, *counted) if isinstance(day, dt.date))
    periods, _ = changes.split(life, min(last, dt.date.max - DAY) + DAY, [])
    end = periods[-1].end if periods else None
    return [
        replace(each, term_end=min(each.term_end, end)) if each.term_end and end else each for each in periods
    ]


def _recent(periods: list[Period], years: int) -> list[Period]:
    """The periods of the terms that reach into the last so many years of cover."""
    if not periods:
        return []
    renewal = after(periods[-1].end or periods[-1].period)
    first = renewal - years if isinstance(renewal, int) else anniversary(renewal, -years)
    reaches = (not is_before(max(x.end, x.term_end or x.end) if x.end else x.period, first) for x in periods)
    return periods[[*reaches].index(True) :]


def _doubts(life: Life, periods: list[Period]) -> list[Notice]:
    found = []
    if unmatched := life.unmatched():
        message = (
            f"{len(unmatched)} claim(s) fall in no period, such as one of {unmatched[0].moment}, and are "
            "left out. Correct them, or store their period, before you hand this over."
        )
        found.append(Notice(code="unmatched_claims", message=message))
    if external := [period for period in periods if period.external]:
        message = (
            f"{len(external)} period(s), the last from {external[-1].period}, were with an earlier insurer."
        )
        found.append(Notice(code="external_history", message=message))
    return found


def statement(service: Service, name: str, policy_id: str, options: StatementOptions) -> Statement:
    with portfolios.reading(service, name) as (connection, portfolio):
        life = policies.life_of(query_of(connection), portfolio, policy_id)
        if not life.periods:
            raise policies.unknown_policy(portfolio, policy_id)
        billed = terms.of_policy(connection, service, portfolio, policy_id)
    periods = _recent(_lived(life, portfolios.resolve_as_of(portfolio, None)), options.years)
    lived = replace(life, periods=periods)
    shown = (policies.shown_period(portfolio.definition, replace(each, external=True)) for each in periods)
    claims = [
        {field: getattr(each.claim, field) for field in StatedClaim.model_fields.keys() - {"period"}}
        | {"period": period.period}
        for period in periods
        for each in sorted(lived.claims_of(period), key=lambda each: each.moment)
    ]
    return Statement(
        policy_id=policy_id,
        as_of=periods[-1].end if periods else None,
        cancelled=life.periods[-1].cancelled,
        history=[Cover(**each.model_dump(include=set(Cover.model_fields))) for each in shown],
        claims=[StatedClaim(**each) for each in claims],
        terms=[term for term in billed if not (periods and is_before(term.period, periods[0].period))],
        warnings=_doubts(life, periods),
    )
