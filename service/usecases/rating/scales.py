"""Defining commercial scales, and placing a policy on one."""

import dataclasses
import datetime as dt
from typing import Annotated

from pydantic import Field

from core.errors import BonusMalusError, InputError, Notice, refers
from core.frozen import Frozen
from core.history.calendar import calendar_of
from core.history.periods import Claim, Period, PolicyHistory
from core.history.scope import chargeable
from core.rating.answers import ClaimLeftOut, Refer
from core.rating.explaining import claims_left_out
from core.rating.levels import policy_level
from core.rating.notices import listed as listed_notices
from core.rating.quoting import timeline_for
from core.rating.referrals.history import history_referrals, unused_history
from core.rules.scales.results import PolicyLevel
from core.rules.scales.scale import FRENCH, Scale
from service.errors import Conflict, NotFound
from service.store.database import Connection, Query, lock, query_of
from service.store.tables import audit, scales
from service.store.tables.scales import StoredScale as StoredScale
from service.usecases import portfolios
from service.usecases.context import Caller, Service
from service.usecases.history.sent import ListedPeriod, sent_history
from service.usecases.portfolios import Portfolio
from service.usecases.rating.quotes import QuoteOptions, rater, stored_history, view_of
from service.usecases.values import AsOf, Id, Moment, Page, Paging

_BUILT_IN = "french"


def _french() -> StoredScale:
    return StoredScale(name=_BUILT_IN, built_in=True, scale=FRENCH, created_at=None, created_by=None)


class LevelOptions(Frozen):
    period: Moment | None = Field(None, description="By default, the one after the last with exposure.")
    as_of: AsOf = None
    start_level: Id | None = Field(None, description="The level before its first period.")


class ScalePeriod(ListedPeriod):
    fault_shares: tuple[Annotated[float, Field(ge=0, le=1, strict=True)], ...] | None = Field(
        None, max_length=1000, description="One for each claim, in order of date. By default all are 1."
    )


class LevelRequest(LevelOptions):
    history: list[ScalePeriod] = Field(
        default_factory=list, description="As in a quote; no factor is needed."
    )


class ScaleLevel(PolicyLevel):
    policy_id: str | None = Field(description="Null for a newcomer.")
    scale: str
    as_of: dt.date | None
    claims_left_out: list[ClaimLeftOut] = Field(default_factory=list, description="As in a quote.")
    refer: Refer = False


def _unknown(portfolio: Portfolio, scale_name: str) -> NotFound:
    return NotFound(
        "unknown_scale",
        f"{portfolio.name!r} has no scale {scale_name!r}. Define it first, or use {_BUILT_IN!r}.",
    )


def _refuse_built_in(scale_name: str) -> None:
    if scale_name == _BUILT_IN:
        raise Conflict(
            "built_in_scale",
            f"The scale {_BUILT_IN!r} is built in and stays as it is. For a variant of it, define a scale "
            'of another name with `"kind": "french"`.',
        )


def resolve(query: Query, portfolio: Portfolio, scale_name: str) -> Scale:
    """The rules of the portfolio's scale of this name."""
    if scale := FRENCH if scale_name == _BUILT_IN else scales.rules(query, portfolio, scale_name):
        return scale
    raise _unknown(portfolio, scale_name)


def _read(connection: Connection, portfolio: Portfolio, scale_name: str) -> StoredScale:
    if stored := _french() if scale_name == _BUILT_IN else scales.find(connection, portfolio, scale_name):
        return stored
    raise _unknown(portfolio, scale_name)


def read(service: Service, name: str, scale_name: str) -> StoredScale:
    with portfolios.reading(service, name) as (connection, portfolio):
        return _read(connection, portfolio, scale_name)


def listed(service: Service, name: str, paging: Paging) -> Page[StoredScale]:
    after = paging.cursor or ""
    with portfolios.reading(service, name) as (connection, portfolio):
        rows = scales.listed(connection, portfolio, after, paging.limit + 1)
    if after < _BUILT_IN:
        rows = sorted([*rows, _french()], key=lambda row: row.name)
    return paging.of(rows, lambda row: row.name)


def define(
    service: Service, caller: Caller, name: str, scale_name: str, scale: Scale
) -> tuple[StoredScale, bool]:
    """The scale, and whether it is new. The audit trail keeps the rules of every version."""
    with service.database.write() as connection:
        portfolio = portfolios.held(connection, name)
        _refuse_built_in(scale_name)
        lock(connection, f"scale/{portfolio.id}/{scale_name}")
        old = scales.rules(query_of(connection), portfolio, scale_name)
        if old != scale:
            _put(connection, caller.name, portfolio, scale_name, scale)
        return _read(connection, portfolio, scale_name), old is None


def _put(connection: Connection, actor: str, portfolio: Portfolio, scale_name: str, scale: Scale) -> None:
    scales.put(connection, portfolio, scale_name, scale, actor)
    document = scale.model_dump(mode="json")
    audit.add(connection, actor, "scale_defined", portfolio.name, scale_name=scale_name, scale=document)


def refuse_taken(query: Query, portfolio: Portfolio, scale_name: str) -> None:
    """Refuses a name for a new scale, if the portfolio has one of that name."""
    if scale_name == _BUILT_IN or scales.rules(query, portfolio, scale_name):
        raise Conflict(
            "scale_exists", f"{portfolio.name!r} has a scale {scale_name!r} already. Give another `name`."
        )


def add(connection: Connection, actor: str, portfolio: Portfolio, scale_name: str, scale: Scale) -> None:
    """Stores a new scale, and never in place of another."""
    lock(connection, f"scale/{portfolio.id}/{scale_name}")
    refuse_taken(query_of(connection), portfolio, scale_name)
    _put(connection, actor, portfolio, scale_name, scale)


def delete(service: Service, caller: Caller, name: str, scale_name: str) -> None:
    with service.database.write() as connection:
        portfolio = portfolios.held(connection, name)
        _refuse_built_in(scale_name)
        if not scales.delete(connection, portfolio, scale_name):
            raise _unknown(portfolio, scale_name)
        audit.add(connection, caller.name, "scale_deleted", name, scale_name=scale_name)


def _placed(
    portfolio: Portfolio,
    policy_id: str | None,
    name: str,
    scale: Scale,
    history: PolicyHistory,
    options: LevelOptions,
) -> ScaleLevel:
    asked = view_of(portfolio, options.period, options.as_of)
    timeline, view = timeline_for(history, calendar_of(portfolio.definition), asked)
    found = policy_level(scale, portfolio.definition, timeline, view, options.start_level)
    unused = [] if policy_id else unused_history(timeline, view)
    warnings = listed_notices(found.warnings, *history_referrals(timeline, view), *unused)
    return ScaleLevel(
        **dict(found, warnings=warnings, period=found.period if history.periods else options.period),
        policy_id=policy_id,
        scale=name,
        as_of=view.as_of,
        claims_left_out=claims_left_out(chargeable(timeline, view), view),
        refer=refers(warnings),
    )


def _billed_otherwise(
    query: Query,
    service: Service,
    portfolio: Portfolio,
    scale: Scale,
    found: ScaleLevel,
    options: LevelOptions,
) -> list[Notice]:
    """The note for a level that is not the one at which the active model bills the policy on this scale."""
    assert found.policy_id
    try:
        asked = QuoteOptions(period=options.period, as_of=options.as_of)
        rating, _ = rater(query, service, portfolio, [found.policy_id])(found.policy_id, asked)
    except BonusMalusError:  # nothing bills it, as when no model is active
        return []
    billing = rating.model.contract.scale
    if not billing or billing.scale != scale or (level := rating.standing.place.level) == found.level:
        return []
    message = (
        "This is the level that the history gives from the scale's start. The policy is billed at "
        f"level {level}, "
        "which follows from its bills and from the model's rules: see its quote."
    )
    return [Notice(code="not_the_billed_level", message=message)]


def level(service: Service, name: str, policy_id: str, scale_name: str, options: LevelOptions) -> ScaleLevel:
    """A stored policy's level, and the path that led to it. No model is needed."""
    with portfolios.reading(service, name) as (connection, portfolio):
        query = query_of(connection)
        scale, history = resolve(query, portfolio, scale_name), stored_history(query, portfolio, policy_id)
        found = _placed(portfolio, policy_id, scale_name, scale, history, options)
        notes = _billed_otherwise(query, service, portfolio, scale, found, options)
    return found.model_copy(update={"warnings": (*found.warnings, *notes)})


def _with_faults(period: Period, row: ScalePeriod) -> Period:
    if row.fault_shares is None:
        return period
    if len(row.fault_shares) != period.claims:
        raise InputError(
            "invalid_fault_shares",
            f"Period {row.period} has {period.claims} claim(s) and {len(row.fault_shares)} `fault_shares`. "
            "Give one for each claim.",
        )
    # These dates, long past, only keep the claims in the order given.
    details = (
        Claim(date=dt.date.fromordinal(day), fault_share=share)
        for day, share in enumerate(row.fault_shares, 1)
    )
    return dataclasses.replace(period, claim_details=tuple(details))


def level_of_history(service: Service, name: str, scale_name: str, request: LevelRequest) -> ScaleLevel:
    """The level of someone who is not in the portfolio. Nothing is stored."""
    with portfolios.reading(service, name) as (connection, portfolio):
        scale = resolve(query_of(connection), portfolio, scale_name)
    if (count := len(request.history)) > (most := service.settings.max_periods_per_policy):
        raise InputError("too_many_periods", f"`history` has {count} periods. Give the latest {most}.")
    sent = {row.period: row for row in request.history}
    periods = [
        _with_faults(x, sent[x.period]) for x in sent_history(portfolio.definition, request.history).periods
    ]
    return _placed(portfolio, None, scale_name, scale, PolicyHistory(periods), request)
