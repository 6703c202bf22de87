"""The desk: recording a renewal, and deciding and accepting its offers."""

import asyncio
import re
from contextlib import suppress
from typing import Annotated

from fastapi import Response
from pydantic import BeforeValidator

from core.errors import InputError
from core.frozen import Frozen
from service.api.access import QUOTE, WRITE, stands_for
from service.api.routing import PortfolioName
from service.console.pages.bills import OFFER, POLICY, shown_offer
from service.console.pages.portfolios import PORTFOLIO, described, jobs_of
from service.console.rendering import link
from service.console.routing import CurrentVisit, Uuid, Visit, page_router
from service.console.wording import counted
from service.errors import NotFound
from service.jobs import watching
from service.jobs.kinds import acceptance as tacit
from service.jobs.kinds import recheck, renewal
from service.usecases.billing import acceptance, desk, statuses
from service.usecases.history import policies
from service.usecases.rating import quotes, recording

router = page_router()
_QUOTE = "/console/quotes/{quote_id}"


class _Excepted(Frozen):
    """Policy ids, one a line or with commas between."""

    excepted: Annotated[
        tuple[str, ...], BeforeValidator(lambda text: re.findall(r"[^,\s][^,\r\n]*", text))
    ] = ()


@router.get(f"{PORTFOLIO}/desk", dependencies=[QUOTE, stands_for("read_portfolio", "list_quotes", *OFFER)])
def desk_page(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    found = desk.read(visit.service, portfolio, wanted := visit.given(desk.DeskFilter))
    readable = found.by_renewal if visit.may("quote", "read_job") else ()
    return visit.show(
        "desk.html",
        portfolio=described(visit, portfolio),
        desk=found,
        wanted=wanted,
        rechecks=jobs_of(visit, portfolio, recheck.KIND.name) if visit.may("write", "list_jobs") else [],
        page_size=desk.PAGE_SIZE,
        renewals=[watching.get(visit.service, visit.caller, job_id) for job_id in readable],
    )


@router.post(f"{PORTFOLIO}/offers", dependencies=[QUOTE, stands_for("renew", "list_quotes")])
def record_renewal(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    asked = visit.given(renewal.RenewalRequest, record=True, with_previous=True)
    window = {"from": asked.first or asked.period, "to": asked.last or asked.period}
    if quotes.listed(
        visit.service, portfolio, quotes.QuoteFilter.model_validate(window | {"limit": 1})
    ).items:
        visit.ask(
            "Offers for these terms are recorded already. On the desk the new ones take their place, "
            "with none of their decisions. Terms that were accepted stay as they are."
        )
    return visit.watch(renewal.KIND.submit(visit.service, visit.caller, portfolio, asked), then="desk")


@router.post(f"{PORTFOLIO}/rechecks", dependencies=[WRITE, stands_for("recheck_quotes")])
def start_recheck(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    asked = visit.given(recheck.RecheckRequest)
    return visit.watch(recheck.KIND.submit(visit.service, visit.caller, portfolio, asked))


@router.post("/console/jobs/{job_id}/acceptance", dependencies=[WRITE, stands_for("accept_renewal")])
def accept_the_rest(visit: CurrentVisit, job_id: Uuid) -> Response:
    watching.get(visit.service, visit.caller, job_id)
    typed, again = visit.given(_Excepted).excepted, desk.quoted_again(visit.service, job_id)
    asked = tacit.RenewalAcceptanceRequest.model_validate({"except": [*typed, *again]})
    visit.ask(
        "Each offer of this renewal that is ready becomes its term's bill. "
        "The referred, the stale and the declined stay as they are"
        + f". Left out by name: {counted(len(typed), 'policy', 'policies')}" * bool(typed)
        + f". Quoted again since, and left to be accepted singly: {len(again):,}" * bool(again)
        + "."
    )
    return visit.watch(tacit.submit(visit.service, visit.caller, job_id, asked))


@router.get(_QUOTE, dependencies=[QUOTE, stands_for(*OFFER)])
async def offer_page(visit: CurrentVisit, quote_id: Uuid) -> Response:
    """A quote is shown on its policy's page, if the policy is stored and the viewer may read that."""
    record = await asyncio.to_thread(quotes.read, visit.service, quote_id)
    if record.policy_id and visit.may("quote", "list_quotes", *POLICY):
        with suppress(NotFound):
            await visit.service.quick.run(policies.read, record.portfolio, record.policy_id)
            return visit.go(
                link("portfolios", record.portfolio, "policy", id=record.policy_id, quote=quote_id)
            )
    return await asyncio.to_thread(_alone, visit, record)


def _alone(visit: Visit, record: quotes.QuoteRecord) -> Response:
    return visit.show(
        "offer.html", portfolio=described(visit, record.portfolio), **shown_offer(visit, record.id)
    )


@router.post(f"{_QUOTE}/decision", dependencies=[WRITE, stands_for("decide_quote")])
def decide(visit: CurrentVisit, quote_id: Uuid) -> Response:
    statuses.decide(visit.service, visit.caller, quote_id, visit.given(statuses.DecisionRequest))
    return visit.go(link("quotes", quote_id))


@router.post(f"{_QUOTE}/acceptance", dependencies=[WRITE, stands_for("accept_quote")])
def accept(visit: CurrentVisit, quote_id: Uuid) -> Response:
    asked = visit.given(acceptance.AcceptanceRequest, **visit.ticked("allow_stale", "replace", "after_gap"))
    term = acceptance.accept(visit.service, visit.caller, quote_id, asked)
    return visit.go(link("quotes", quote_id), *(each.message for each in term.warnings))


@router.post(f"{PORTFOLIO}/quotes", dependencies=[QUOTE, stands_for("record_quote")])
async def record(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    made = await recording.record(visit.service, visit.caller, portfolio, visit.given(quotes.QuoteRequest))
    return visit.go(link("quotes", made.id))


@router.post(f"{_QUOTE}/quotes", dependencies=[QUOTE, stands_for("record_quote", "read_quote")])
async def record_anew(visit: CurrentVisit, quote_id: Uuid) -> Response:
    old = await asyncio.to_thread(desk.case, visit.service, quote_id)
    if old.offer.record.policy_id is None:
        raise InputError("no_stored_policy", "This is a newcomer's quote, so no history can have changed.")
    made = await recording.record(visit.service, visit.caller, old.offer.record.portfolio, old.request)
    return visit.go(link("quotes", made.id))
