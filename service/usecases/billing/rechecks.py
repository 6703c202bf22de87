"""Finding the offers that have gone stale, and the bills that a correction would move."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from core.errors import BonusMalusError
from core.history.calendar import is_before
from core.history.life.record import Life
from core.history.life.renewing import history_in
from core.history.periods import Period, When
from core.rating.differences import differences
from core.rating.engine import Fellows
from core.rules.premium import difference
from service.store.database import Connection, query_of
from service.store.tables import bills
from service.store.tables import policies as stored_policies
from service.store.tables import quotes as stored_quotes
from service.usecases import portfolios
from service.usecases.billing import corrections, offers
from service.usecases.billing.offers import Figures, Offer
from service.usecases.billing.tacit import AT_ONCE, in_parts
from service.usecases.context import Service
from service.usecases.portfolios import Portfolio
from service.usecases.rating import quotes


class Row(NamedTuple):
    """A stale quote or, if its status is `accepted`, a term to correct."""

    policy_id: str
    quote_id: str
    period: When | None
    status: str
    coefficient_before: float
    coefficient: float | None  # None if the policy is gone, or cannot be rated
    difference: float | None
    changes: str


class Found(NamedTuple):
    """How many offers and accepted terms were checked, and the rows of those that need something done."""

    offers: int
    terms: int
    rows: list[Row]


def _row(
    policy_id: str, offer: Offer, before: float, now: float | None, owed: float | None, told: Iterable[str]
) -> Row:
    return Row(policy_id, offer.record.id, offer.period, offer.status, before, now, owed, " | ".join(told))


def _changes(offer: Offer, periods: Sequence[Period], period: When | None) -> list[str]:
    found = differences(offer.inputs.periods, periods, period) if periods and period is not None else []
    return [change.message for change in found]


def _stale(policy_id: str, offer: Offer, life: Life, members: Fellows) -> Iterator[Row]:
    if stale := offers.staleness(offer, life, members):
        then, (now, _, due) = offer.figures, stale.revised or (None, None, None)
        owed = None if due is None or then.premium is None else difference([due], [then.premium])
        changes = [] if stale.final else _changes(offer, history_in(life).periods, offer.period)
        told = [f"Since the quote was recorded, {stale.cause}.", *changes]
        yield _row(policy_id, offer, then.coefficient, now, owed, told)


def _to_correct(
    policy_id: str, accepted: dict[When, Offer], wanted: set[When], life: Life, members: Fellows
) -> Iterator[Row]:
    """The terms among those `wanted` whose bill a correction from the first accepted term would move."""
    try:
        terms = corrections.corrected(policy_id, life, accepted, min(accepted), members).terms
    except BonusMalusError as error:
        for period in sorted(wanted):
            told = [f"The policy cannot be corrected: {error.detail}"]
            yield _row(policy_id, accepted[period], accepted[period].charged[0], None, None, told)
        return
    for term in terms:
        if term.period in wanted and term.changed and (offer := term.offer):
            before = term.coefficient_before or offer.charged[0]
            if not Figures(before, offer.charged[1], None).bills_as(
                Figures(term.coefficient, term.level, None)
            ):
                told = _changes(offer, term.inputs.periods, term.period) or [
                    "The rest of its group has changed."
                ]
                row = _row(policy_id, offer, before, term.coefficient, term.difference, told)
                yield row._replace(period=term.period)


def _check(
    connection: Connection,
    service: Service,
    portfolio: Portfolio,
    open_quotes: dict[str, list[str]],
    terms: dict[str, set[When]],
    members: Fellows,
) -> Iterator[Row]:
    """Checks some policies' open quotes, and their accepted terms that start on these days."""
    query, policy_ids = query_of(connection), sorted({*open_quotes, *terms})
    billed = bills.accepted_terms(query, portfolio, [*terms])
    billed = [x for x in billed if not is_before(max(terms[x.policy_id]), x.period)]  # a later one moves none
    ids = [*(each for own in open_quotes.values() for each in own), *(each.quote_id for each in billed)]
    loaded = {
        x.record.id: x for x in offers.load(connection, service, stored_quotes.find_many(connection, ids))
    }
    accepted = defaultdict[str, dict[When, Offer]](dict)
    for quote_id, policy_id, period in billed:
        accepted[policy_id][period] = loaded[quote_id]
    for policy_id, rows in stored_policies.stored_rows(query, portfolio, policy_ids).items():
        life = Life(*stored_policies.whole(rows, portfolio))
        if policy_id in terms:
            yield from _to_correct(policy_id, accepted[policy_id], terms[policy_id], life, members)
        for quote_id in open_quotes.get(policy_id, ()):
            yield from _stale(policy_id, loaded[quote_id], life, members)


def recheck(service: Service, name: str, first: When, last: When, progress: Callable[[float], None]) -> Found:
    """Checks each offer and each accepted term for a day in a window, in one state of the database."""
    with portfolios.reading(service, name) as (connection, portfolio):
        query, rows = query_of(connection), list[Row]()
        open_quotes, terms = defaultdict[str, list[str]](list), defaultdict[str, set[When]](set)
        for policy_id, quote_id in bills.quotes_between(query, portfolio, first, last, offers.OPEN):
            open_quotes[policy_id].append(quote_id)
        for _, policy_id, period in bills.accepted_between(query, portfolio, first, last):
            terms[policy_id].add(period)
        members, policy_ids = quotes.members_in(query, portfolio), sorted({*open_quotes, *terms})
        for done, part in enumerate(in_parts(policy_ids)):
            progress(done * AT_ONCE / len(policy_ids))
            own = {x: open_quotes[x] for x in part if x in open_quotes}
            rows += _check(
                connection, service, portfolio, own, {x: terms[x] for x in part if x in terms}, members
            )
    return Found(sum(map(len, open_quotes.values())), sum(map(len, terms.values())), rows)
