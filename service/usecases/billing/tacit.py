"""Accepting the quotes of a whole renewal, by the rules of a single acceptance.

They are rated in a read, so that no writer waits for that. The write then takes the history's lock, and plans
again only the policies that have been written, or whose quotes have been decided, in the meantime.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from core.errors import BonusMalusError
from core.history.life.record import Life
from core.history.periods import Period, When
from core.rating.engine import Fellows
from core.rules.premium import premium
from service.store import totals
from service.store.database import Connection, query_of
from service.store.tables import audit, bills
from service.store.tables import policies as stored_policies
from service.store.tables import quotes as stored_quotes
from service.usecases import portfolios
from service.usecases.billing import acceptance, offers
from service.usecases.billing.offers import Offer
from service.usecases.context import Service
from service.usecases.history import editing, policies
from service.usecases.portfolios import Portfolio
from service.usecases.rating import quotes

AT_ONCE = 1000
_IN_STEP = 32  # so many are read, then rated, then accepted, which keeps each step's code in the cache
_PLAINLY = acceptance.AcceptanceRequest()


class Row(NamedTuple):
    """What became of one policy. It has figures only if it is `accepted`."""

    policy_id: str
    outcome: str
    quote_id: str | None = None
    period: When | None = None
    coefficient: float | None = None
    level: str | None = None
    premium: float | None = None
    message: str | None = None  # the refusal, or an acceptance's warnings


class _Write(NamedTuple):
    """What a new acceptance stores. It only ever adds periods or changes them, and touches no claim."""

    periods: list[Period]
    detail: dict[str, Any]  # for the trail


class _Planned(NamedTuple):
    row: Row
    basis: tuple[int, object] | None = None  # a hash of the policy's stored rows, and its quote's status
    write: _Write | None = None


@dataclass
class Plan:
    """What accepting a renewal would do, by policy, in one state of the database."""

    portfolio: Portfolio
    writes: int  # it rises with each write of the portfolio's history
    policies: dict[str, _Planned] = field(default_factory=dict)


def _accepted(
    service: Service, portfolio: Portfolio, offer: Offer, life: Life, members: Fellows
) -> tuple[Row, _Write | None]:
    policy_id, quote_id, definition = offer.record.policy_id or "", offer.record.id, portfolio.definition
    write, told = None, []
    if offer.status != "accepted":
        try:
            made = acceptance.accepted(offer, life, definition, _PLAINLY, members)
            editing.check_size(service.settings, life, len(made.life.periods))
            old, new = editing.changed_periods(life, editing.as_saved(definition, made.life))
        except BonusMalusError as error:
            return Row(policy_id, error.code, quote_id, offer.period, message=error.detail), None
        values = policies.differences(definition, policy_id, Life(old), Life(new))
        write, told = _Write(new, {"quote_id": quote_id, "period": str(made.period), **values}), made.warnings
    (coefficient, level), paid = offer.charged, offer.figures.premium
    if offer.override and (base := offer.rating.quoted.row.base_premium) is not None:
        paid = premium(base, coefficient)
    message = " | ".join(f"{each.code}: {each.message}" for each in told) or None
    return Row(policy_id, "accepted", quote_id, offer.period, coefficient, level, paid, message), write


def _plan_quotes(
    connection: Connection, service: Service, portfolio: Portfolio, quote_ids: Sequence[str], members: Fellows
) -> Iterator[_Planned]:
    query, records = query_of(connection), stored_quotes.find_many(connection, quote_ids)
    stored = stored_policies.stored_rows(query, portfolio, [each.policy_id or "" for each in records])
    loaded = offers.load(connection, service, records)
    while loaded:
        # They leave the list, since their ratings are large and would keep the garbage collector busy.
        few, loaded = loaded[:_IN_STEP], loaded[_IN_STEP:]
        own = [stored[offer.record.policy_id or ""] for offer in few]
        lives = [Life(*stored_policies.whole(rows, portfolio)) for rows in own]
        for offer in (each for each in few if each.status in offers.OPEN):
            with suppress(BonusMalusError):  # its acceptance says why
                _ = offer.rating
        for offer, rows, life in zip(few, own, lives, strict=True):
            row, write = _accepted(service, portfolio, offer, life, members)
            yield _Planned(row, (hash(repr(rows)), (offer.status, offer.last_decision)), write)


def in_parts(ids: Sequence[str]) -> Iterator[Sequence[str]]:
    return (ids[at : at + AT_ONCE] for at in range(0, len(ids), AT_ONCE))


def plan(
    service: Service, name: str, renewal_id: str, excepted: Collection[str], progress: Callable[[float], None]
) -> Plan:
    """Works out what becomes of each row of a recorded renewal, and stores nothing."""
    with portfolios.reading(service, name) as (connection, portfolio):
        query, quote_ids = query_of(connection), []
        made = Plan(portfolio, totals.total(query, portfolio, "writes"))
        for policy_id, quote_id in stored_quotes.of_renewal(connection, renewal_id):
            if policy_id in excepted:
                made.policies[policy_id] = _Planned(Row(policy_id, "excepted", quote_id))
            elif quote_id is None:
                message = "The renewal could not rate it. Its table says why."
                made.policies[policy_id] = _Planned(Row(policy_id, "not_rated", message=message))
            else:
                quote_ids.append(quote_id)
        members = quotes.members_in(query, portfolio)
        for done, part in enumerate(in_parts(quote_ids)):
            progress(done * AT_ONCE / len(quote_ids))
            for each in _plan_quotes(connection, service, portfolio, part, members):
                made.policies[each.row.policy_id] = each
    return made


def _overtaken(connection: Connection, portfolio: Portfolio, made: Plan) -> Iterator[str]:
    """The quotes whose plan no longer rests on what is stored."""
    query = query_of(connection)
    written = totals.total(query, portfolio, "writes") != made.writes
    for part in in_parts([policy_id for policy_id, each in made.policies.items() if each.basis]):
        planned = [made.policies[policy_id] for policy_id in part]
        statuses = bills.statuses(query, [each.row.quote_id or "" for each in planned])
        stored = stored_policies.stored_rows(query, portfolio, part) if written else None
        for (policy_id, _, quote_id, *_), basis, _ in planned:
            assert quote_id and basis
            now = basis[0] if stored is None else hash(repr(stored[policy_id])), statuses.get(quote_id)
            if now != basis or portfolio.definition != made.portfolio.definition:
                yield quote_id


def store(connection: Connection, service: Service, made: Plan, actor: str, job_id: str) -> list[Row]:
    """Brings a plan up to date and stores it. Returns a row for each policy, in order of id."""
    portfolio = portfolios.locked(connection, made.portfolio.name)
    members = quotes.members_in(query_of(connection), portfolio)
    for part in in_parts([*_overtaken(connection, portfolio, made)]):
        for each in _plan_quotes(connection, service, portfolio, part, members):
            made.policies[each.row.policy_id] = each
    ordered = [made.policies[policy_id] for policy_id in sorted(made.policies)]
    new = [(row, write) for row, _, write in ordered if write]
    stored_policies.put_periods(connection, portfolio, {row.policy_id: write.periods for row, write in new})
    terms = [bills.Acceptance(row.quote_id or "", row.policy_id, row.period or 0) for row, _ in new]
    bills.accept(connection, portfolio, actor, terms)
    details = {row.policy_id: write.detail | {"job_id": job_id} for row, write in new}
    audit.add_many(connection, actor, "quote_accepted", portfolio.name, details)
    return [each.row for each in ordered]
