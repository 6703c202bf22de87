"""Defining commercial scales, and placing a policy on one."""

import dataclasses
import datetime as dt
from typing import Annotated

from pydantic import Field

from core.errors import InputError, refers
from core.frozen import Frozen
from core.history.earning import check_when
from core.history.left_out import ClaimLeftOut
from core.history.periods import Claim, Period, PolicyHistory
from core.history.reading import read_history
from core.rating.answers import Refer
from core.rating.referrals.history import history_referrals, unused_history
from core.rules.scales.path import policy_level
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
from service.usecases.rating.quotes import stored_history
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
    document = scale.model_dump(mode="json")
    with service.database.write() as connection:
        portfolio = portfolios.held(connection, name)
        _refuse_built_in(scale_name)
        lock(connection, f"scale/{portfolio.id}/{scale_name}")
        old = scales.rules(query_of(connection), portfolio, scale_name)
        if old != scale:
            scales.put(connection, portfolio, scale_name, scale, caller.name)
            audit.add(connection, caller.name, "scale_defined", name, scale_name=scale_name, scale=document)
        return _read(connection, portfolio, scale_name), old is None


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
    as_of = portfolios.resolve_as_of(portfolio, options.as_of)
    if options.period is not None:
        check_when(options.period, portfolio.definition)
    periods, period, look_back = history.periods, options.period, options.as_of is not None
    found = policy_level(
        scale, periods, period, as_of=as_of, look_back=look_back, start_level=options.start_level
    )
    reading = read_history(periods, period, as_of, look_back, history.unmatched)
    warnings = (*found.warnings, *history_referrals(reading), *(() if policy_id else unused_history(reading)))
    return ScaleLevel(
        **dict(found, warnings=warnings),
        policy_id=policy_id,
        scale=name,
        as_of=as_of,
        claims_left_out=reading.left_out.before(reading.period),
        refer=refers(warnings),
    )


def level(service: Service, name: str, policy_id: str, scale_name: str, options: LevelOptions) -> ScaleLevel:
    """A stored policy's level, and the path that led to it. No model is needed."""
    with portfolios.reading(service, name) as (connection, portfolio):
        query = query_of(connection)
        scale, history = resolve(query, portfolio, scale_name), stored_history(query, portfolio, policy_id)
    return _placed(portfolio, policy_id, scale_name, scale, history, options)


def _given_period(portfolio: Portfolio, row: ScalePeriod) -> Period:
    (period,) = sent_history(portfolio.definition, [row]).periods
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
    periods = [_given_period(portfolio, row) for row in request.history]
    return _placed(portfolio, None, scale_name, scale, PolicyHistory(periods), request)
