"""Gathering the offers that wait for a person. It reads what other use cases decide, and writes nothing."""

import datetime as dt
import tempfile
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import polars as pl
from pydantic import Field

from core.errors import InputError
from core.frozen import Frozen
from core.history.calendar import after
from core.history.checks import check_when
from core.history.periods import When
from core.rating.answers import PricedQuote
from core.rules.premium import premium
from service.store.database import Connection, query_of
from service.store.tables import desk
from service.store.tables import quotes as stored_quotes
from service.store.tables.portfolios import latest_period
from service.usecases import jobs, portfolios
from service.usecases.billing import offers
from service.usecases.billing.offers import Figures, Offer, Stale
from service.usecases.billing.rechecks import Row
from service.usecases.context import Service
from service.usecases.history.policies import life_of
from service.usecases.modelling.rescheduling import month_after
from service.usecases.portfolios import Portfolio
from service.usecases.rating import quotes
from service.usecases.values import Moment

PAGE_SIZE = 25
# Each open offer takes a rating to tell whether it is stale. Of more than this, a recheck's finds are rated.
MOST_CHECKED = 500
Tray = Literal["waiting", "ready", "declined", "accepted"]
_TRAYS: dict[str, Tray] = {
    "referred": "waiting",
    "offered": "ready",
    "approved": "ready",
    "declined": "declined",
    "accepted": "accepted",
}


class DeskFilter(Frozen):
    first: Moment | None = Field(None, alias="from")
    last: Moment | None = Field(None, alias="to")
    show: Tray = "waiting"
    page: int = Field(1, ge=1, le=10**8)


@dataclass(frozen=True)
class Case:
    """A recorded quote as a person sees it."""

    offer: Offer
    stale: Stale | None

    @property
    def quote(self) -> PricedQuote:
        return PricedQuote.model_validate_json(self.offer.record.answer, extra="ignore")

    @property
    def is_open(self) -> bool:
        return self.offer.status in offers.OPEN

    @property
    def billed(self) -> Figures:
        """What accepting it bills, after any override."""
        (coefficient, level), base = self.offer.charged, self.quote.base_premium
        return Figures(coefficient, level, None if base is None else premium(base, coefficient))

    @property
    def request(self) -> quotes.QuoteRequest:
        """The request that quotes the same term and risk anew."""
        names = "factors", "prior_frequency", "group", "exposure", "base_premium"
        risk = {name: getattr(self.offer.inputs, name) for name in names}
        return quotes.QuoteRequest(policy_id=self.offer.record.policy_id, period=self.offer.period, **risk)


@dataclass(frozen=True)
class Desk:
    """The offers for a window of terms. `waiting` holds the referred and the stale."""

    first: When | None
    cases: list[Case]  # one page of the tray that was asked for
    counts: Counter[Tray]
    by_renewal: dict[str, Counter[Tray]]  # by the id of the job that recorded them
    all_checked: bool  # whether every open offer was checked for staleness just now
    to_record: tuple[When, When] | None  # the first and last term of the next renewal to record


def _cases(connection: Connection, service: Service, portfolio: Portfolio, ids: Sequence[str]) -> list[Case]:
    query, found = query_of(connection), dict[str, Case]()
    members = quotes.members_in(query, portfolio)
    for offer in offers.load(connection, service, stored_quotes.find_many(connection, ids)):
        stale = None
        if offer.status in offers.OPEN and (policy_id := offer.record.policy_id):
            try:
                stale = offers.staleness(offer, life_of(query, portfolio, policy_id), members)
            except InputError as error:  # a policy that is too large for a call must not close the desk
                stale = Stale(f"it has not been checked ({error.detail.rstrip('.')})")
        found[offer.record.id] = Case(offer, stale)
    return [found[each] for each in ids]


def case(service: Service, quote_id: str) -> Case:
    with service.database.read() as connection:
        portfolio = portfolios.find(query_of(connection), quotes.find(connection, quote_id).portfolio)
        return _cases(connection, service, portfolio, [quote_id])[0]


def _calendar(connection: Connection, portfolio: Portfolio) -> tuple[When | None, tuple[When, When] | None]:
    """The first term that is still of concern, which is last month's, and the next renewal to record."""
    query = query_of(connection)
    if today := portfolios.resolve_as_of(portfolio, None):
        renewed = desk.last_renewed(query, portfolio)
        first = month_after(max(today, renewed) if isinstance(renewed, dt.date) else today)
        since = (today.replace(day=1) - dt.timedelta(days=1)).replace(day=1)
        return since, (first, month_after(first) - dt.timedelta(days=1))
    lived = latest_period(query, portfolio)
    return lived, None if lived is None else (after(lived), after(lived))


def read(service: Service, name: str, wanted: DeskFilter) -> Desk:
    with portfolios.reading(service, name) as (connection, portfolio):
        for field, when in (("from", wanted.first), ("to", wanted.last)):
            if when is not None:
                check_when(when, portfolio.definition, field)
        since, to_record = _calendar(connection, portfolio)
        first = since if wanted.first is None else wanted.first
        entries = desk.entries(query_of(connection), portfolio, first, wanted.last)
        suspects = [each.quote_id for each in entries if each.status in offers.OPEN]
        if not (all_checked := len(suspects) <= MOST_CHECKED):
            suspects = [*desk.found_stale(query_of(connection), portfolio).intersection(suspects)]
        stale = {x.offer.record.id for x in _cases(connection, service, portfolio, suspects) if x.stale}
        counts, by_renewal, shown = Counter[Tray](), defaultdict[str, Counter[Tray]](Counter), []
        for quote_id, job_id, status in entries:
            if tray := "waiting" if quote_id in stale else _TRAYS.get(status):
                counts[tray] += 1
                if job_id:
                    by_renewal[job_id][tray] += 1
                if tray == wanted.show:
                    shown.append(quote_id)
        page = shown[(wanted.page - 1) * PAGE_SIZE :][:PAGE_SIZE]
        cases = _cases(connection, service, portfolio, page)
    return Desk(first, cases, counts, dict(by_renewal), all_checked, to_record)


def quoted_again(service: Service, renewal_id: str) -> list[str]:
    """The policies whose quote in a recorded renewal is no longer their latest for that term."""
    with service.database.read() as connection:
        return desk.overtaken_policies(query_of(connection), renewal_id)


def rechecked(service: Service, job: jobs.Job, limit: int = 200) -> list[Row]:
    """The first rows of a finished recheck's table, with the terms to correct before the stale offers."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            table = pl.read_parquet(service.files.fetch(jobs.output(service, job), Path(folder)), glob=False)
        except FileNotFoundError:  # an erasure has just taken it
            raise jobs.result_gone(job) from None
    first = table.sort(pl.col("status") != "accepted", "period", "policy_id").head(limit)
    return [Row(**row) for row in first.iter_rows(named=True)]
