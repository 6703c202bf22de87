"""Quoting a stored policy or a newcomer, and reading the quotes that were recorded."""

import datetime as dt
import json
import time
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

from pydantic import Field, TypeAdapter, model_validator
from pydantic_core import to_json

from core.errors import InputError, referral
from core.frozen import Frozen
from core.history.earning import check_when
from core.history.periods import Period, PlacedClaim, PolicyHistory, When
from core.history.reading import read_history
from core.history.release_1 import read_as_release_1
from core.history.term_start import term_start
from core.model import Model
from core.rating import single
from core.rating.answers import PricedQuote, Quote, QuoteFields
from core.rating.billing.policy import Standing
from core.rating.case import Prepared, prepare
from core.rating.plain import is_plain, plain_fields
from core.risk.base import GroupEvidence, MembersOf
from service.errors import NotFound
from service.store.database import Connection, Query, query_of
from service.store.tables import models as stored_models
from service.store.tables import policies as stored_policies
from service.store.tables import quotes
from service.store.tables.quotes import QuoteRecord as QuoteRecord
from service.usecases import portfolios
from service.usecases.context import Service
from service.usecases.history import policies
from service.usecases.history.sent import ListedPeriod, sent_history
from service.usecases.modelling import models
from service.usecases.portfolios import Portfolio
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


class QuoteOptions(Frozen):
    period: Moment | None = Field(None, description="By default, the one after the last with exposure.")
    model_version: Version | None = Field(
        None, description="By default, the active model of the quoted term."
    )
    as_of: AsOf = None


class QuoteRequest(QuoteOptions):
    policy_id: Id | None = None
    history: list[ListedPeriod] | None = Field(None, description="For someone who is not in the portfolio.")
    factors: Factors | None = Field(None, description="For a stored policy, those that change.")
    prior_frequency: Frequency | None = None
    group: Id | None = Field(None, description="The fleet or household that it joins.")
    exposure: Exposure = Field(1.0, description="In years, unless the portfolio's exposure is a volume.")
    base_premium: Money | None = None

    @model_validator(mode="after")
    def _one_history(self) -> Self:
        if self.policy_id is not None and self.history is not None:
            raise ValueError("give `policy_id` for a stored history, or `history` for a newcomer, not both")
        return self


class Inputs(Frozen):
    """All that a recorded quote was computed from, but for its model. This is a stored format."""

    periods: list[Period]
    others: GroupEvidence | None = Field(None, description="Sums over the group's other members.")
    standing: Standing | None = Field(None, description="With groups: what was replayed on those members.")
    period: When | None = None
    as_of: dt.date | None = None
    look_back: bool | None = Field(None, description="Whether `as_of` hid later claims. Null in release 1.")
    unmatched: tuple[PlacedClaim, ...] | None = None
    factors: dict[str, str | float | None] | None = None
    prior_frequency: float | None = None
    group: str | None = None
    exposure: float = 1.0
    base_premium: float | None = None


_inputs = TypeAdapter(Inputs)


def new_id() -> str:
    # The time comes first, so that a million new ids land together in the index.
    return str(uuid.UUID(bytes=(time.time_ns() // 1_000_000).to_bytes(6) + uuid.uuid4().bytes[6:]))


def priced(
    model: Model, version: int, policy_id: str | None, inputs: Inputs, members_of: MembersOf | None = None
) -> tuple[PricedQuote, Inputs]:
    """Prices the inputs, and gives them back with what the quote took from its group's other members."""
    prepared = prepare(
        model,
        inputs.periods,
        period=inputs.period,
        as_of=inputs.as_of,
        look_back=bool(inputs.look_back),
        unmatched=inputs.unmatched or (),
        stored=policy_id is not None,
        read=read_as_release_1 if inputs.look_back is None else read_history,
        others=members_of or inputs.others,
        standing=inputs.standing,
        factors=inputs.factors,
        prior_frequency=inputs.prior_frequency,
        group=inputs.group,
    )
    quote = single.quote(prepared, policy_id, version)
    answer = single.price(prepared, quote, inputs.exposure, inputs.base_premium)
    standing = prepared.billing.standing if prepared.billing and model.risk.rates_groups else None
    return answer, inputs.model_copy(update={"others": prepared.case.others, "standing": standing})


def inputs_text(inputs: Inputs) -> str:
    return _inputs.dump_json(inputs, exclude_none=True).decode()


def inputs_of(record: QuoteRecord) -> Inputs:
    """Reads what a quote was recorded with."""
    return _inputs.validate_json(record.inputs, strict=True)


def other_members(
    query: Query, portfolio: Portfolio, policy_id: str | None, group: str
) -> list[list[Period]]:
    """The histories of a group's members, without the policy's own."""
    members = stored_policies.members(query, portfolio, group)
    return [periods for member, periods in members.items() if member != policy_id]


def stored_histories(
    query: Query, portfolio: Portfolio, policy_ids: Sequence[str]
) -> Callable[[str], PolicyHistory]:
    """Reads these policies in one statement, and returns what gives each one's `stored_history`."""
    found = stored_policies.read_many(query, portfolio, policy_ids)

    def history_of(policy_id: str) -> PolicyHistory:
        if policy_id not in found:
            raise policies.unknown_policy(portfolio, policy_id)
        return found[policy_id]

    return history_of


def stored_history(query: Query, portfolio: Portfolio, policy_id: str) -> PolicyHistory:
    """A stored policy's periods and unmatched claims. A policy with no period is unknown."""
    return stored_histories(query, portfolio, [policy_id])(policy_id)


def _term_start(portfolio: Portfolio, periods: list[Period], options: QuoteOptions) -> When | None:
    """The start of the quoted term, if it decides the model. Most portfolios have no schedule to pay for."""
    if portfolio.schedule is None or options.model_version is not None:
        return None
    if options.period is not None:
        check_when(options.period, portfolio.definition)
    return term_start(periods, options.period, portfolios.resolve_as_of(portfolio, options.as_of))


def _prepared(
    query: Query,
    portfolio: Portfolio,
    model: Model,
    policy_id: str,
    history: PolicyHistory,
    options: QuoteOptions,
) -> Prepared:
    return prepare(
        model,
        history.periods,
        period=options.period,
        as_of=portfolios.resolve_as_of(portfolio, options.as_of),
        look_back=options.as_of is not None,
        unmatched=history.unmatched,
        others=partial(other_members, query, portfolio, policy_id),
    )


def stored_quote(
    query: Query, service: Service, name: str, policy_id: str, options: QuoteOptions
) -> tuple[Prepared, Quote]:
    """A stored policy as its model sees it, and its quote."""
    portfolio = portfolios.find(query, name)
    history = stored_history(query, portfolio, policy_id)
    start = _term_start(portfolio, history.periods, options)
    version, model = models.resolve(query, service, portfolio, options.model_version, start)
    prepared = _prepared(query, portfolio, model, policy_id, history, options)
    return prepared, single.quote(prepared, policy_id, version)


def rater(
    query: Query, service: Service, portfolio: Portfolio, policy_ids: Sequence[str]
) -> Callable[[str, QuoteOptions], QuoteFields]:
    """Reads these policies, and returns what gives the fields of each one's `stored_quote`."""
    history_of = stored_histories(query, portfolio, policy_ids)
    found: dict[tuple[int | None, When | None], tuple[int, Model, bool]] = {}

    def rate(policy_id: str, options: QuoteOptions) -> QuoteFields:
        history = history_of(policy_id)
        if (wanted := (options.model_version, _term_start(portfolio, history.periods, options))) not in found:
            version, model = models.resolve(query, service, portfolio, *wanted)
            found[wanted] = version, model, is_plain(model)
        version, model, plain = found[wanted]
        plain = plain and options.period is None and options.as_of is None
        if plain and (fields := plain_fields(model, history, policy_id, version)):
            return fields
        prepared = _prepared(query, portfolio, model, policy_id, history, options)
        return single.quote_fields(prepared, policy_id, version)

    return rate


def _gather(
    service: Service, portfolio: Portfolio, history_of: Callable[[str], PolicyHistory], request: QuoteRequest
) -> Inputs:
    definition = portfolio.definition
    as_of = portfolios.resolve_as_of(portfolio, request.as_of)
    policies.refuse_foreign_roles(definition, prior_frequency=request.prior_frequency, group=request.group)
    if request.exposure > MOST_YEARS and definition.exposure_kind == "time":
        raise InputError(
            "invalid_request", f"`exposure` is {request.exposure:g}. Give years, up to {MOST_YEARS}."
        )
    if request.policy_id is not None:
        history = history_of(request.policy_id)
    elif len(past := request.history or []) > (most := service.settings.max_periods_per_policy):
        raise InputError("too_many_periods", f"`history` has {len(past)} periods. Give the latest {most}.")
    else:
        history = sent_history(definition, past)
    return Inputs.model_construct(
        periods=history.periods,
        unmatched=history.unmatched or None,
        look_back=request.as_of is not None,
        period=request.period,
        as_of=as_of,
        factors=None if request.factors is None else factor_values(definition, request.factors, whole=False),
        prior_frequency=request.prior_frequency,
        group=request.group,
        exposure=request.exposure,
        base_premium=request.base_premium,
    )


def for_the_record(query: Query, portfolio: Portfolio, version: int, model: Model) -> Model:
    """The model with which to record quotes: one that was never put to use refers them all."""
    if version == portfolio.active_version or stored_models.was_activated(query, portfolio, version):
        return model
    message = (
        f"Model {version} has never been active or scheduled. Activate it, or leave `model_version` out to "
        "quote with the active one."
    )
    return model.with_warnings(referral("model_not_active", message))


def price_request(
    query: Query,
    service: Service,
    portfolio: Portfolio,
    history_of: Callable[[str], PolicyHistory],
    request: QuoteRequest,
    recorded: bool = False,
) -> tuple[PricedQuote, Inputs]:
    """The priced quote of a stored policy or a newcomer, and all that it was computed from."""
    models.resolve_version(query, portfolio, request.model_version)  # a missing model is the first fault
    inputs, policy_id = _gather(service, portfolio, history_of, request), request.policy_id
    start = _term_start(portfolio, inputs.periods, request)
    version, model = models.resolve(query, service, portfolio, request.model_version, start)
    if recorded:
        model = for_the_record(query, portfolio, version, model)
    return priced(model, version, policy_id, inputs, partial(other_members, query, portfolio, policy_id))


def what_if(service: Service, name: str, request: QuoteRequest) -> PricedQuote:
    """What recording the quote would answer, with nothing stored."""
    with portfolios.reading(service, name) as (connection, portfolio):
        query = query_of(connection)
        return price_request(query, service, portfolio, partial(stored_history, query, portfolio), request)[0]


def find(connection: Connection, quote_id: str) -> QuoteRecord:
    if row := quotes.find(connection, quote_id):
        return row
    raise NotFound(
        "unknown_quote", f"No quote has the id {quote_id!r}. Check it; the quote may have been erased."
    )


def read(service: Service, quote_id: str) -> QuoteRecord:
    with service.database.read() as connection:
        return find(connection, quote_id)


def listed(service: Service, name: str, policy_id: str | None, paging: Paging) -> Page[QuoteRecord]:
    with portfolios.reading(service, name) as (connection, portfolio):
        rows = quotes.latest(connection, portfolio, policy_id, paging.number, paging.limit + 1)
    return paging.of(rows, lambda row: row.position)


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


def recompute(service: Service, quote_id: str) -> Recomputation:
    """Works a recorded quote out again from its stored inputs and model."""
    with service.database.read() as connection:
        query, row = query_of(connection), find(connection, quote_id)
        _, model = models.resolve(query, service, portfolios.find(query, row.portfolio), row.model_version)
    again, _ = priced(model, row.model_version, row.policy_id, inputs_of(row))
    matches = _same(json.loads(row.answer), json.loads(to_json(again)))
    return Recomputation(id=quote_id, matches=matches, quote=again)
