"""Routes for keys, the audit trail, health and metrics."""

import asyncio
from typing import Annotated

from fastapi import Path, Query, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST

from core.frozen import Frozen
from service.api.access import ADMIN, FILTERS, PUBLIC, QUOTE
from service.api.routing import CurrentCaller, CurrentService, Listing, api_router, deniable
from service.usecases import upkeep
from service.usecases.access import keys
from service.usecases.values import Page, Slug

router = api_router("Administration")
KeyId = Annotated[Slug, Path(examples=["3f9a1c07be42"])]


class Health(Frozen):
    status: str


@router.post("/v1/keys", dependencies=[ADMIN, FILTERS], status_code=201)
def create_key(
    request: Request, service: CurrentService, caller: CurrentCaller, body: keys.KeyRequest
) -> keys.NewKey:
    """Makes an API key. From the first key on, every route but health and these docs needs one."""
    return keys.create(service, caller, body, deniable(request.app.routes))


@router.get("/v1/keys", dependencies=[ADMIN, FILTERS])
def list_keys(service: CurrentService, caller: CurrentCaller, paging: Listing) -> Page[keys.Key]:
    """Lists the keys, revoked ones too."""
    return keys.listed(service, caller, paging)


@router.delete("/v1/keys/{key_id}", dependencies=[ADMIN, FILTERS], status_code=204)
def revoke_key(service: CurrentService, caller: CurrentCaller, key_id: KeyId) -> None:
    """Stops a key from working, at once and in every process."""
    keys.revoke(service, caller, key_id)


@router.get("/v1/audit", dependencies=[ADMIN, FILTERS])
def read_audit_trail(
    service: CurrentService, caller: CurrentCaller, wanted: Annotated[upkeep.AuditFilter, Query()]
) -> Page[upkeep.AuditEntry]:
    """Lists who changed what, and when; latest first. A job's entry is in the name of its sender."""
    return upkeep.trail(service, caller, wanted)


@router.get("/healthz", dependencies=[PUBLIC])
async def check_alive() -> Health:
    """Answers as long as the process lives."""
    return Health(status="alive")


@router.get("/readyz", dependencies=[PUBLIC])
async def check_ready(service: CurrentService) -> Health:
    """Checks that the process can quote and write: the database answers, is no standby, and has room.

    A local disk is full with under 1 MiB free. PostgreSQL's counts as full for 30 s after it refused a write.
    """
    await service.quick.run_on_thread(upkeep.check_ready, service)
    await asyncio.to_thread(upkeep.check_room, service)
    return Health(status="ready")


@router.get("/metrics", dependencies=[QUOTE], response_class=PlainTextResponse)
def read_metrics(request: Request) -> Response:
    """Gives the metrics in Prometheus's text format. They cover all portfolios, so the key must too."""
    return Response(request.app.state.metrics.text(), media_type=CONTENT_TYPE_LATEST)
