"""From a dropped file to an import: how it was read, and the role of each column."""

import asyncio
from typing import Any

from fastapi import Request, Response
from pydantic import Field

from core.errors import InputError
from core.frozen import Frozen
from core.history.definition import as_tuple
from service.api.access import WRITE
from service.api.routing import caller_of, service_of
from service.api.transfers import receive_upload
from service.console.pages.portfolios import described
from service.console.rendering import link, show
from service.console.routing import Fields, Uuid, fields_of, given, go, page_router
from service.errors import Conflict
from service.ingest.formats.header import locate
from service.ingest.options import FileOptions
from service.usecases import portfolios
from service.usecases.history import policies, staging
from service.usecases.history.imports import ImportOptions
from service.usecases.portfolios import PortfolioRequest
from service.usecases.values import Paging, Slug

router = page_router()

_PERIOD_ROLES = {
    "policy_id": "Policy id",
    "period": "Period (year)",
    "start": "Start date",
    "end": "End date",
    "claims": "Claims",
    "exposure": "Exposure",
    "categorical": "Categorical factor",
    "numeric": "Numeric factor",
    "prior_frequency": "Your own tariff",
    "base_premium": "Base premium",
    "group": "Group",
    "group+policy_id": "Group and policy id",
}
_CLAIM_ROLES = {
    "policy_id": "Policy id",
    "period": "Period (year)",
    "date": "Date",
    "claim_id": "Claim id",
    "type": "Type",
    "cost": "Cost",
    "fault_share": "Fault share",
    "severe": "Severe",
}
_SEVERAL = ("policy_id", "claims")
# What one step hands to the next, and a failed import hands back.
_CARRIED = ("portfolio", "file_name", "table", *FileOptions.model_fields)


class _Target(Frozen):
    portfolio: Slug | None = None
    table: str = Field("periods", pattern="^(periods|claims)$")


class _Named(Frozen):
    portfolio: Slug


def carried(fields: Fields) -> dict[str, str]:
    return {name: fields[name] for name in _CARRIED if fields.get(name)}


def _roles(headers: list[str], columns: dict[str, Any], factors: dict[str, str]) -> list[str]:
    """The role of each header, matched as an import would match it."""
    named: dict[str, list[str]] = {}
    for role, names in sorted(columns.items()):
        for name in as_tuple(names):
            named.setdefault(name, []).append(role)
    wanted = factors | {name: "+".join(roles) for name, roles in named.items()}
    found = {place: wanted[name] for name, place in locate(headers, (), list(wanted)).items()}
    return [found.get(place, "") for place in range(len(headers))]


def _chosen(fields: Fields, known: dict[str, str]) -> tuple[dict[str, Any], dict[str, str]]:
    """The form's roles as a definition's `columns` and `factors`."""
    columns: dict[str, list[str]] = {}
    factors = {}
    for field, role in fields.multi_items():
        if field.startswith("role:") and role:
            if role not in known:
                raise InputError("invalid_roles", f"{role!r} is not a role. Choose one from the list.")
            name = field.removeprefix("role:")
            if role in ("categorical", "numeric"):
                factors[name] = role
            else:
                for part in role.split("+"):
                    columns.setdefault(part, []).append(name)
    for role, names in columns.items():
        if len(names) > 1 and role not in _SEVERAL:
            raise InputError(
                "invalid_roles",
                f"{names[0]!r} and {names[1]!r} both have the role {known[role]!r}. Keep one.",
            )
    if "policy_id" in columns:
        columns["policy_id"].sort(key=lambda name: name not in columns.get("group", ()))
    return {role: names if len(names) > 1 else names[0] for role, names in columns.items()}, factors


def _stored(request: Request, name: str | None) -> tuple[dict[str, Any] | None, bool]:
    """The portfolio if it exists, and whether history or a model has settled its roles."""
    service = service_of(request)
    if name is None or not portfolios.exists(service, name):
        return None, False
    portfolio = described(request, name)
    return portfolio, bool(
        portfolio["active_version"] or policies.listed(service, name, Paging(limit=1)).items
    )


@router.post("/console/uploads", dependencies=[WRITE])
async def upload(request: Request) -> Response:
    async with receive_upload(request, fields=True) as received:
        upload_id = await asyncio.to_thread(staging.stage, service_of(request), received.path)
    return go(request, link("uploads", upload_id, **carried(Fields(received.fields))))


@router.get("/console/uploads/{upload_id}", dependencies=[WRITE])
def confirm(request: Request, upload_id: Uuid) -> Response:
    service, target = service_of(request), given(request, _Target)
    portfolio, settled = _stored(request, target.portfolio)
    preview, problem = None, None
    try:
        preview = staging.preview(service, upload_id, given(request, FileOptions))
    except InputError as error:  # shown above the options that may settle it
        problem = error.detail
    proposed = preview.model_dump()["definition"] if preview else None
    definition = portfolio or proposed or {"columns": {}, "factors": {}}
    headers = [column.name for column in preview.columns] if preview else []
    if of_claims := target.table == "claims":
        shared = {role: names for role, names in definition["columns"].items() if role in _CLAIM_ROLES}
        roles = _roles(headers, definition.get("claim_columns") or shared, {})
    else:
        roles = _roles(headers, definition["columns"], definition["factors"])
    return show(
        request,
        "upload.html",
        upload_id=upload_id,
        portfolio=portfolio,
        preview=preview,
        problem=problem,
        of_claims=of_claims,
        settled=settled and not of_claims,
        choices=_CLAIM_ROLES if of_claims else _PERIOD_ROLES,
        roles=roles,
        carried=carried(fields_of(request)),
    )


def _definition(request: Request, name: str, table: str) -> PortfolioRequest | None:
    """What the form makes of the portfolio, or None if it stays as it is."""
    service, fields = service_of(request), fields_of(request)
    if not any(field.startswith("role:") for field in fields):
        return None
    if table == "claims":
        old = portfolios.get(service, name).definition
        roles, _ = _chosen(fields, _CLAIM_ROLES)
        if old.claim_columns and set(as_tuple(old.claim_columns.policy_id)) == set(
            roles.get("policy_id", ())
        ):
            roles["policy_id"] = old.claim_columns.policy_id  # the order in which its parts are joined
        return PortfolioRequest.model_validate(dict(old) | {"claim_columns": roles})
    portfolio, settled = _stored(request, name)
    if settled:
        raise Conflict(
            "name_taken",
            f"The portfolio {name!r} exists. Choose another name, or add the file from its page.",
        )
    columns, factors = _chosen(fields, _PERIOD_ROLES)
    claim_columns = portfolio and portfolio.get("claim_columns")
    return PortfolioRequest.model_validate(
        {"columns": columns, "factors": factors, "claim_columns": claim_columns}
    )


@router.post("/console/uploads/{upload_id}", dependencies=[WRITE])
def start_import(request: Request, upload_id: Uuid) -> Response:
    service, caller, fields = service_of(request), caller_of(request), fields_of(request)
    name, table = given(request, _Named).portfolio, given(request, _Target).table
    options = given(request, ImportOptions)
    staging.check(service, upload_id)
    if definition := _definition(request, name, table):
        portfolios.define(service, caller, name, definition)
    kind = "claim_import" if table == "claims" else "import"
    job = staging.submit(service, caller, name, upload_id, options, kind)
    return go(request, link("jobs", job.id, upload=upload_id, file_name=fields.get("file_name")))
