"""Routes for keys, the audit trail, health and metrics."""

import datetime as dt
from typing import Annotated, Any

from fastapi import Path, Query, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel, Field

from core.frozen import Frozen
from service.api.routing import Listing, Routes, answer, caller_of, no_content, page, service_of
from service.usecases import upkeep
from service.usecases.access import keys
from service.usecases.context import Role
from service.usecases.values import Id, Page, Paging, Slug

routes = Routes("Administration")


class KeyRequest(Frozen):
    name: Slug = Field(description="Who or what holds it. The audit trail shows this.")
    role: Role


class Key(BaseModel):
    id: str
    name: str
    role: Role
    created_at: dt.datetime
    created_by: str
    revoked_at: dt.datetime | None


class NewKey(Key):
    key: str | None = Field(description="Shown once and never stored, so null when a request is repeated.")


class AuditEntry(BaseModel):
    id: int
    at: dt.datetime
    actor: str
    action: str
    portfolio: str | None
    policy_id: str | None
    detail: dict[str, Any]


class AuditFilter(Paging):
    portfolio: Slug | None = None
    policy_id: Id | None = None
    action: Slug | None = None


class Health(BaseModel):
    status: str


_WHEN = "2025-01-06T09:30:02Z"
_ASKED = {"name": "policy-admin", "role": "write"}
_KEY = {"id": "3f9a1c07be42", **_ASKED, "created_at": _WHEN, "created_by": "command line", "revoked_at": None}
_ENTRY = {
    "id": 57,
    "at": _WHEN,
    "actor": "actuary (3f9a1c07be42)",
    "action": "model_activated",
    "portfolio": "motor",
    "policy_id": None,
    "detail": {"version": 2},
}


@routes("POST /v1/keys", "admin", NewKey, _KEY | {"key": "bm_…"}, status=201, given=_ASKED)
def create_key(request: Request, body: KeyRequest) -> Response:
    """From the first key on, every route but health and these docs needs one."""
    return answer(keys.create(service_of(request), caller_of(request), body.name, body.role), 201)


@routes("GET /v1/keys", "admin", Page[Key], page(_KEY))
def list_keys(request: Request, paging: Listing) -> Response:
    """Revoked ones too."""
    return answer(keys.listed(service_of(request), paging))


@routes("DELETE /v1/keys/{key_id}", "admin", status=204)
def revoke_key(request: Request, key_id: Annotated[Slug, Path(examples=[_KEY["id"]])]) -> Response:
    """It stops working at once, in every process."""
    keys.revoke(service_of(request), caller_of(request), key_id)
    return no_content()


@routes("GET /v1/audit", "admin", Page[AuditEntry], page(_ENTRY))
def read_audit_trail(request: Request, wanted: Annotated[AuditFilter, Query()]) -> Response:
    """Who changed what, and when; latest first."""
    equal = {"portfolio": wanted.portfolio, "policy_id": wanted.policy_id, "action": wanted.action}
    return answer(upkeep.trail(service_of(request), wanted, **equal))


@routes("GET /healthz", None, Health, {"status": "alive"})
async def check_alive() -> Response:
    """The process lives."""
    return answer({"status": "alive"})


@routes("GET /readyz", None, Health, {"status": "ready"})
async def check_ready(request: Request) -> Response:
    """The database answers, so the process can quote."""
    await service_of(request).quick.run_on_thread(upkeep.check_ready)
    return answer({"status": "ready"})


@routes("GET /metrics", "quote", None, "bonusmalus_database_up 1.0\n", media=("text/plain",))
def read_metrics(request: Request) -> Response:
    """In Prometheus's text format."""
    return Response(request.app.state.metrics.text(), media_type=CONTENT_TYPE_LATEST)
