"""Quoting a stored policy or a newcomer, and reading the quotes that were recorded."""

import datetime as dt
import json
import os
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, Self

from pydantic import Field, model_validator
from pydantic_core import to_json

from core.errors import InputError
from core.frozen import Frozen
from core.history.calendar import calendar_of
from core.history.checks import check_when
from core.history.definition import Definition
from core.history.latest import latest_among
from core.history.periods import Period, PolicyHistory, When
from core.history.viewpoint import Viewpoint, viewpoint
from core.limits import MOST_GROUP_ROWS, expect
from core.rating.answers import PricedQuote, Quote, QuoteFields, quote_json
from core.rating.engine import Rating
from core.rating.explaining import explain, period_of
from core.rating.fellows import Members
from core.rating.quoting import rate_policy
from core.rating.schedule import Schedule
from service.errors import NotFound
from service.store.database import Connection, Query, query_of
from service.store.days import to_day
from service.store.schema import now
from service.store.tables import policies as stored_policies
from service.store.tables import quotes
from service.store.tables.bills import Status
from service.store.tables.quotes import QuoteRecord as QuoteRecord
from service.usecases import portfolios
from service.usecases.context import Service
from service.usecases.history import policies
from service.usecases.history.policies import refuse_foreign_roles
from service.usecases.history.sent import ListedClaims, ListedPeriod, sent_history
from service.usecases.modelling import schedules
from service.usecases.modelling.schedules import ScheduleEntry
from service.usecases.portfolios import Portfolio
from service.usecases.rating import inputs as recorded
from service.usecases.rating import scheduled
from service.usecases.rating.inputs import Inputs, Pricing, priced
from service.usecases.results import Recomputation
from service.usecases.values import (
    MOST_YEARS,
    AsOf,
    Exposure,
    Factors,
    Frequency,
    Id,
    Moment,
    Money,
    Page,
    Paging,
    Version,
    factor_values,
)

_FEW_ROWS = 1_500  # of periods and claims: so many are read on the event loop in 20 ms


class QuoteOptions(Frozen):
    period: Moment | None = Field(None, description="By default, the one after the last with exposure.")
    model_version: Version | None = Field(
        None, description="By default, the active model of the quoted term."
    )
    as_of: AsOf = None


class QuoteRequest(QuoteOptions):
    policy_id: Id | None = None
    history: list[ListedPeriod] | None = Field(None, description="For someone who is not in the portfolio.")
    claims: ListedClaims | None = Field(None, description="Beside `history`, as in a policy's PUT.")
    factors: Factors | None = Field(None, description="For a stored policy, those that change.")
    prior_frequency: Frequency | None = None
    group: Id | None = Field(None, description="The fleet or household that it joins.")
    exposure: Exposure = Field(1.0, description="In years, unless the portfolio's exposure is a volume.")
    base_premium: Money | None = None

    @model_validator(mode="after")
    def _one_history(self) -> Self:
        if self.policy_id is not None and (self.history is not None or self.claims is not None):
            raise ValueError("give `policy_id` for a stored history, or `history` for a newcomer, not both")
        return self


def new_id() -> str:
    # The time comes first, so that a million new ids land together in the index.
    return str(uuid.UUID(bytes=(time.time_ns() // 1_000_000).to_bytes(6) + os.urandom(10), version=4))


def new_record(portfolio: str, answer: QuoteFields, inputs: Inputs, actor: str) -> QuoteRecord:
    """A priced quote as it is stored."""
    return QuoteRecord(
        id=new_id(),
        portfolio=portfolio,
        policy_id=answer["policy_id"],
        model_version=answer["model_version"],
        answer=quote_json(answer).decode(),
        inputs=recorded.as_text(inputs),
        created_at=now(),
        created_by=actor,
        period=None if answer["period"] is None else to_day(answer["period"]),
        refer=answer["refer"],
    )


def group_members(query: Query, portfolio: Portfolio, group: str) -> dict[str, list[Period]]:
    """The whole history of each member of a group, unless they are more than a call may load."""
    if (found := stored_policies.members(query, portfolio, group, _FEW_ROWS)) is None:
        expect(100 * _FEW_ROWS)
        found = stored_policies.members(query, portfolio, group, MOST_GROUP_ROWS)
    if found is None:
        raise InputError(
            "group_too_large",
            f"The members of group {group!r} have over {MOST_GROUP_ROWS:,} periods and claims. Rate them in "
            "a renewal, or divide the group.",
        )
    return found


def members_in(query: Query, portfolio: Portfolio) -> Members:
    """The members of the portfolio's groups, each group read when a quote first needs it."""
    return Members(partial(group_members, query, portfolio), calendar_of(portfolio.definition))


def view_of(portfolio: Portfolio, period: When | None, as_of: dt.date | None) -> Viewpoint:
    """The viewpoint of a request to this portfolio."""
    return viewpoint(portfolio.definition, period, as_of, portfolios.resolve_as_of(portfolio, as_of))


def stored_histories(
    query: Query, portfolio: Portfolio, policy_ids: Sequence[str]
) -> Callable[[str], PolicyHistory]:
    """Returns what gives each policy's `stored_history`.

    Policies of a usual size are read in one statement. If any is very large, each is read when it is wanted.
    """
    together = stored_policies.read_few(query, portfolio, policy_ids, max(_FEW_ROWS, 25 * len(policy_ids)))

    def history_of(policy_id: str) -> PolicyHistory:
        if (found := together) is None:
            policies.check_size(query, portfolio, policy_id)
            found = stored_policies.read_many(query, portfolio, [policy_id])
        if policy_id not in found:
            raise policies.unknown_policy(portfolio, policy_id)
        return found[policy_id]

    return history_of


def stored_history(query: Query, portfolio: Portfolio, policy_id: str) -> PolicyHistory:
    """A stored policy's periods and unmatched claims. A policy with no period is unknown."""
    return stored_histories(query, portfolio, [policy_id])(policy_id)


def rater(
    query: Query, service: Service, portfolio: Portfolio, policy_ids: Sequence[str]
) -> Callable[[str, QuoteOptions], tuple[Rating, When | None]]:
    """Reads these policies, and returns what gives the rating of each, and its quoted period."""
    history_of, members = stored_histories(query, portfolio, policy_ids), members_in(query, portfolio)
    schedule_for = cache(partial(scheduled.schedule, query, service, portfolio))
    view_for = cache(partial(view_of, portfolio))

    def rate(policy_id: str, options: QuoteOptions) -> tuple[Rating, When | None]:
        history, schedule = history_of(policy_id), schedule_for(options.model_version)
        view = view_for(options.period, options.as_of)
        rating = rate_policy(history, schedule, view, policy_id, members)
        return rating, period_of(rating, view)

    return rate


def stored_quote(
    query: Query, service: Service, name: str, policy_id: str, options: QuoteOptions
) -> tuple[Rating, Quote]:
    """A stored policy's rating, and its quote."""
    rating, period = rater(query, service, portfolios.find(query, name), [policy_id])(policy_id, options)
    return rating, explain(rating, period)


def _gather(
    service: Service, portfolio: Portfolio, history_of: Callable[[str], PolicyHistory], request: QuoteRequest
) -> Inputs:
    as_of, most = portfolios.resolve_as_of(portfolio, request.as_of), service.settings.max_periods_per_policy
    return inputs_of(portfolio.definition, request, as_of, most, history_of)


def inputs_of(
    definition: Definition,
    request: QuoteRequest,
    as_of: dt.date | None,
    most: int,
    history_of: Callable[[str], PolicyHistory] | None = None,
) -> Inputs:
    """Checks a request, whose `history` may have so many periods at `most`. It needs no database."""
    refuse_foreign_roles(definition, prior_frequency=request.prior_frequency, group=request.group)
    if request.exposure > MOST_YEARS and definition.exposure_kind == "time":
        raise InputError(
            "invalid_request", f"`exposure` is {request.exposure:g}. Give years, up to {MOST_YEARS}."
        )
    latest = None
    if request.policy_id is not None:
        assert history_of
        history = history_of(request.policy_id)
    elif len(past := request.history or []) > most:
        raise InputError("too_many_periods", f"`history` has {len(past)} periods. Give the latest {most}.")
    else:
        history = sent_history(definition, past, request.claims)
        latest = latest_among(row.period for row in history.periods if row.exposure > 0).period
    return Inputs(
        periods=history.periods,
        unmatched=history.unmatched or None,
        look_back=request.as_of is not None,
        latest_period=latest if isinstance(latest, int) else None,
        period=request.period,
        as_of=as_of,
        factors=None if request.factors is None else factor_values(definition, request.factors, whole=False),
        prior_frequency=request.prior_frequency,
        group=request.group,
        exposure=request.exposure,
        base_premium=request.base_premium,
    )


def pricing_of(
    query: Query,
    service: Service,
    portfolio: Portfolio,
    history_of: Callable[[str], PolicyHistory],
    request: QuoteRequest,
    schedule: Schedule,
) -> Pricing:
    """Gathers the inputs of a stored policy or a newcomer, and rates them."""
    inputs = _gather(service, portfolio, history_of, request)
    if request.period is not None:
        check_when(request.period, portfolio.definition)
    if request.policy_id is None and schedule.named is not None:  # its levels are on that model's scale
        schedule = replace(schedule, entries=())
    elif request.period is None and not inputs.periods:  # nothing names a term, so it is one from today
        schedule = replace(schedule, named=portfolio.active_version)
    return Pricing(schedule, request.policy_id, inputs, members_in(query, portfolio))


def what_if(service: Service, name: str, request: QuoteRequest) -> PricedQuote:
    """What recording the quote would answer, with nothing stored."""
    with portfolios.reading(service, name) as (connection, portfolio):
        query = query_of(connection)
        schedule = scheduled.schedule(query, service, portfolio, request.model_version)
        history_of = partial(stored_history, query, portfolio)
        fields, _ = pricing_of(query, service, portfolio, history_of, request, schedule).price()
    return PricedQuote.model_validate(fields)


def as_recorded(
    connection: Connection, service: Service, row: QuoteRecord
) -> tuple[Portfolio, Schedule, Inputs]:
    """A recorded quote's portfolio, its inputs, and the schedule as it was when the quote was recorded."""
    query, inputs = query_of(connection), recorded.from_text(row.inputs)
    portfolio, named = portfolios.find(query, row.portfolio), row.model_version
    if inputs.schedule is None:  # earlier releases kept none, but the activations tell
        entries = schedules.as_it_stood(connection, portfolio, row.created_at).entries
    else:
        entries = tuple(ScheduleEntry(version=version, start=start) for version, start in inputs.schedule)
    schedule = scheduled.schedule(query, service, portfolio, named, entries)
    return (
        portfolio,
        schedule if inputs.named or inputs.format is None else replace(schedule, named=None),
        inputs,
    )


def find(connection: Connection, quote_id: str) -> QuoteRecord:
    if row := quotes.find(connection, quote_id):
        return row
    raise NotFound(
        "unknown_quote", f"No quote has the id {quote_id!r}. Check it; the quote may have been erased."
    )


def read(service: Service, quote_id: str) -> QuoteRecord:
    with service.database.read() as connection:
        return find(connection, quote_id)


class QuoteFilter(Paging):
    policy_id: Id | None = None
    status: Status | None = None
    first: Moment | None = Field(None, alias="from", description="The earliest quoted period.")
    last: Moment | None = Field(None, alias="to", description="The latest quoted period.")


def listed(service: Service, name: str, wanted: QuoteFilter) -> Page[QuoteRecord]:
    with portfolios.reading(service, name) as (connection, portfolio):
        for field, when in (("from", wanted.first), ("to", wanted.last)):
            if when is not None:
                check_when(when, portfolio.definition, field)
        chosen = {x: getattr(wanted, x) for x in ("policy_id", "status", "first", "last")}
        rows = quotes.latest(connection, portfolio, wanted.number, wanted.limit + 1, **chosen)
        return wanted.of_large(rows, lambda row: row.position, lambda row: len(row.answer) + len(row.inputs))


def _same(recorded: Any, again: Any) -> bool:
    """Numbers may differ in their last digits between machines; warnings, and later fields, do not count."""
    if isinstance(recorded, dict) and isinstance(again, dict):
        return all(
            _same(value, again.get(name))
            for name, value in recorded.items()
            if name not in ("warnings", "refer")
        )
    if isinstance(recorded, list) and isinstance(again, list):
        return len(recorded) == len(again) and all(map(_same, recorded, again))
    if isinstance(recorded, float) and isinstance(again, float):
        return abs(recorded - again) <= 1e-12 * max(1.0, abs(recorded))
    return bool(recorded == again)


CORRECTED = (
    "An earlier release recorded this quote, and the way that it rated has since been corrected. The manual "
    "lists the corrections in docs/upgrading.md."
)


def recompute(service: Service, quote_id: str) -> Recomputation:
    """Works a recorded quote out again from its stored inputs and models."""
    with service.database.read() as connection:
        row = find(connection, quote_id)
        _, schedule, inputs = as_recorded(connection, service, row)
        again, _ = priced(schedule, row.policy_id, inputs)
    matches = _same(json.loads(row.answer), json.loads(to_json(again)))
    note = None if matches or inputs.format else CORRECTED
    return Recomputation(id=quote_id, matches=matches, quote=again, note=note)
