"""Routes that take a recorded quote from an offer to a bill."""

from typing import Annotated

from fastapi import Query, Response

from core.rating.causes import Explanation
from service.api.access import QUOTE, WRITE
from service.api.openapi import IDEMPOTENCY_KEY
from service.api.routes.jobs import JobId, StartJob, starts
from service.api.routes.quotes import QuoteId
from service.api.routing import PORTFOLIO, CurrentCaller, CurrentService, PolicyId, PortfolioName, api_router
from service.api.tagging import IF_MATCH, PolicyTarget
from service.jobs.kinds import acceptance as tacit
from service.jobs.kinds import recheck
from service.usecases.billing import acceptance, corrections, explanations, statements, statuses, terms

router = api_router("Bills")
_QUOTE, _POLICY = "/v1/quotes/{quote_id}", PORTFOLIO + "/policies/{policy_id}"
_ONCE = {"parameters": [IDEMPOTENCY_KEY]}


@router.get(f"{_QUOTE}/status", dependencies=[QUOTE])
def read_quote_status(service: CurrentService, quote_id: QuoteId) -> statuses.QuoteStatus:
    """Says whether a recorded quote may be accepted, whether it is stale, and what has been decided."""
    return statuses.read(service, quote_id)


@router.post(f"{_QUOTE}/decision", dependencies=[WRITE], openapi_extra=_ONCE)
def decide_quote(
    service: CurrentService, caller: CurrentCaller, quote_id: QuoteId, body: statuses.DecisionRequest
) -> statuses.QuoteStatus:
    """Approves a quote, declines it, or approves it at another coefficient or level."""
    return statuses.decide(service, caller, quote_id, body)


@router.post(f"{_QUOTE}/acceptance", dependencies=[WRITE], openapi_extra=_ONCE)
def accept_quote(
    service: CurrentService, caller: CurrentCaller, quote_id: QuoteId, body: acceptance.AcceptanceRequest
) -> acceptance.AcceptedTerm:
    """Makes the quote its term's bill, and makes the term if it is not stored."""
    return acceptance.accept(service, caller, quote_id, body)


@router.get(f"{_POLICY}/terms", dependencies=[QUOTE])
def list_terms(service: CurrentService, portfolio: PortfolioName, policy_id: PolicyId) -> terms.Terms:
    """Lists a policy's terms, oldest first, with what each was charged."""
    return terms.listed(service, portfolio, policy_id)


@router.post(
    f"{_POLICY}/corrections", dependencies=[WRITE], openapi_extra={"parameters": [IDEMPOTENCY_KEY, IF_MATCH]}
)
def correct_terms(target: PolicyTarget, body: corrections.CorrectionRequest) -> corrections.Correction:
    """Rates the accepted terms again with their claims as they are now, and says what is owed."""
    return corrections.correct(target, body)


@router.get(f"{_QUOTE}/explanation", dependencies=[QUOTE])
def explain_quote(service: CurrentService, quote_id: QuoteId) -> Explanation:
    """Says why the coefficient moved since the term before: time, claims, factors, the model, a decision."""
    return explanations.read(service, quote_id)


@router.post("/v1/jobs/{job_id}/acceptance", **starts(tacit.KIND))
async def accept_renewal(job_id: JobId, body: tacit.RenewalAcceptanceRequest, start: StartJob) -> Response:
    """Accepts each quote of a recorded renewal that may be. The job's table gives each policy's `outcome`."""
    return await start(tacit.submit, job_id, body)


@router.post(f"{PORTFOLIO}/rechecks", **starts(recheck.KIND))
async def recheck_quotes(portfolio: PortfolioName, body: recheck.RecheckRequest, start: StartJob) -> Response:
    """Lists a window's stale quotes, and the accepted terms in it that a correction would move."""
    return await start(recheck.KIND.submit, portfolio, body)


@router.get(f"{_POLICY}/statement", dependencies=[QUOTE])
def read_statement(
    service: CurrentService,
    portfolio: PortfolioName,
    policy_id: PolicyId,
    options: Annotated[statements.StatementOptions, Query()],
) -> statements.Statement:
    """Gives a customer's cover, claims and bills, to take to another insurer."""
    return statements.statement(service, portfolio, policy_id, options)
