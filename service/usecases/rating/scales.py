"""Defining commercial scales, placing a policy on one, and asking for an analysis."""

import dataclasses
import datetime as dt
from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from core.errors import InputError
from core.frozen import Frozen
from core.history.earning import check_when
from core.history.periods import Claim, Period
from core.rules.scales.path import policy_level
from core.rules.scales.scale import FRENCH, Scale, load_scale
from service.errors import Conflict, NotFound
from service.store.database import Connection, Query, lock, query_of
from service.store.tables import audit, scales
from service.usecases import jobs, portfolios
from service.usecases.context import Caller, Service
from service.usecases.history import policies
from service.usecases.modelling import models
from service.usecases.portfolios import Portfolio
from service.usecases.rating.quotes import PastPeriod, QuoteOptions
from service.usecases.values import Day, Id, Moment, Paging

_BUILT_IN = "french"


class LevelOptions(Frozen):
    period: Moment | None = Field(None, description="By default, the one after the last with exposure.")
    as_of: Day | None = Field(None, description="In a dated portfolio, the last day observed.")
    start_level: Id | None = Field(None, description="The level before its first period.")


class ScalePeriod(PastPeriod):
    fault_shares: tuple[Annotated[float, Field(ge=0, le=1, strict=True)], ...] | None = Field(
        None, max_length=1000, description="One for each claim, in order of date. By default all are 1."
    )


class LevelRequest(LevelOptions):
    history: list[ScalePeriod] = Field(
        default_factory=list, description="As in a quote; no factor is needed."
    )


class AnalysisRequest(QuoteOptions):
    first: Day | None = Field(None, alias="from", description="If dated, the first start date to renew.")
    last: Day | None = Field(None, alias="to", description="If dated, the last start date to renew.")
    years: int = Field(30, ge=1, le=100, strict=True, description="How many years to follow the scale for.")

    @model_validator(mode="after")
    def _window_is_whole(self) -> Self:
        if (self.first or self.last) and not (self.first and self.last and self.first <= self.last):
            raise ValueError(f"`from` is {self.first} and `to` is {self.last}: give both, in order")
        return self

    @property
    def window(self) -> tuple[dt.date, dt.date] | None:
        return (self.first, self.last) if self.first and self.last else None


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
    if scale_name == _BUILT_IN:
        return FRENCH
    if (document := scales.document(query, portfolio, scale_name)) is None:
        raise _unknown(portfolio, scale_name)
    return load_scale(document)


def _built_in() -> dict[str, Any]:
    return {
        "name": _BUILT_IN,
        "scale": FRENCH.model_dump(mode="json"),
        "created_at": None,
        "created_by": None,
    }


def _shown(row: dict[str, Any]) -> dict[str, Any]:
    return row | {"built_in": row["name"] == _BUILT_IN}


def _read(connection: Connection, portfolio: Portfolio, scale_name: str) -> dict[str, Any]:
    row = _built_in() if scale_name == _BUILT_IN else scales.find(connection, portfolio, scale_name)
    if row is None:
        raise _unknown(portfolio, scale_name)
    return _shown(row)


def read(service: Service, name: str, scale_name: str) -> dict[str, Any]:
    with service.database.read() as connection:
        return _read(connection, portfolios.find(query_of(connection), name), scale_name)


def listed(service: Service, name: str, paging: Paging) -> dict[str, Any]:
    after = paging.cursor or ""
    with service.database.read() as connection:
        rows = scales.listed(connection, portfolios.find(query_of(connection), name), after, paging.limit + 1)
    if after < _BUILT_IN:
        rows = sorted([*rows, _built_in()], key=lambda row: row["name"])
    return paging.of(rows, lambda row: row["name"], _shown)


def define(
    service: Service, caller: Caller, name: str, scale_name: str, scale: Scale
) -> tuple[dict[str, Any], bool]:
    """The scale, and whether it is new. The audit trail keeps the rules of every version."""
    document = scale.model_dump(mode="json")
    with service.database.write() as connection:
        portfolio = portfolios.held(connection, name)
        _refuse_built_in(scale_name)
        lock(connection, f"scale/{portfolio.id}/{scale_name}")
        old = scales.document(query_of(connection), portfolio, scale_name)
        if old != document:
            scales.put(connection, portfolio, scale_name, document, caller.name)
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
    portfolio: Portfolio, scale: Scale, periods: Sequence[Period], options: LevelOptions
) -> dict[str, Any]:
    as_of = portfolios.resolve_as_of(portfolio, options.as_of)
    if options.period is not None:
        check_when(options.period, portfolio.definition)
    found = policy_level(scale, periods, options.period, as_of=as_of, start_level=options.start_level)
    return {"as_of": as_of, **found.model_dump()}


def level(
    service: Service, name: str, policy_id: str, scale_name: str, options: LevelOptions
) -> dict[str, Any]:
    """A stored policy's level, and the path that led to it. No model is needed."""
    with service.database.read() as connection:
        query = query_of(connection)
        portfolio = portfolios.find(query, name)
        scale, periods = resolve(query, portfolio, scale_name), policies.history(query, portfolio, policy_id)
    return {"policy_id": policy_id, "scale": scale_name, **_placed(portfolio, scale, periods, options)}


def _given_period(portfolio: Portfolio, row: ScalePeriod) -> Period:
    period = policies.to_period(portfolio.definition, row.period, row, whole=False)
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


def level_of_history(service: Service, name: str, scale_name: str, request: LevelRequest) -> dict[str, Any]:
    """The same for someone who is not in the portfolio. Nothing is stored."""
    with service.database.read() as connection:
        query = query_of(connection)
        portfolio = portfolios.find(query, name)
        scale = resolve(query, portfolio, scale_name)
    if (count := len(request.history)) > (most := service.settings.max_periods_per_policy):
        raise InputError("too_many_periods", f"`history` has {count} periods. Give the latest {most}.")
    periods = [_given_period(portfolio, row) for row in request.history]
    return {"policy_id": None, "scale": scale_name, **_placed(portfolio, scale, periods, request)}


def submit(
    service: Service, caller: Caller, name: str, scale_name: str, request: AnalysisRequest
) -> jobs.Job:
    """The job keeps the scale's rules, so a later change to the scale does not touch it."""

    def options(connection: Connection, portfolio: Portfolio) -> dict[str, Any]:
        query = query_of(connection)
        scale = resolve(query, portfolio, scale_name)
        portfolios.resolve_as_of(portfolio, request.as_of)
        if portfolio.definition.dated and request.period is not None:
            raise InputError(
                "window_needed", f"{name!r} is dated: give `from` and `to` in place of `period`."
            )
        if request.window and not portfolio.definition.dated:
            raise InputError(
                "not_dated", f"{name!r} has numbered periods: give `period`, not `from` and `to`."
            )
        if request.period is not None:
            check_when(request.period, portfolio.definition)
        return request.model_dump(mode="json", by_alias=True, exclude_none=True) | {
            "model_version": models.resolve_version(query, portfolio, request.model_version),
            "scale_name": scale_name,
            "scale": scale.model_dump(mode="json"),
        }

    return jobs.submit(service, caller, name, "scale_analysis", options)
