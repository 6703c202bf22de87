"""These pages lead from a dropped file to an import: how it was read, and the role of each column."""

import asyncio
from typing import Any

from fastapi import Response
from pydantic import Field

from core.errors import InputError, Notice
from core.frozen import Frozen
from core.history.definition import ExposureKind, as_tuple
from core.history.fields import CLAIM_FIELDS, PERIOD_FIELDS
from service.api.access import FILTERS, WRITE, stands_for
from service.api.transfers import receive_upload
from service.console.pages.portfolios import described
from service.console.rendering import link
from service.console.routing import CurrentVisit, Fields, Uuid, Visit, fields_under, page_router
from service.errors import Conflict
from service.ingest.formats.header import locate
from service.ingest.options import FileOptions
from service.ingest.results import Answer, ColumnProfile, NeededOptions, Preview
from service.usecases import portfolios
from service.usecases.access import limits
from service.usecases.history import policies, staging
from service.usecases.history.imports import ImportOptions
from service.usecases.portfolios import PortfolioRequest
from service.usecases.values import Paging, Slug

router = page_router()

_FACTOR_ROLES = {
    "categorical": "Categorical factor",
    "numeric": "Numeric factor",
    "age": "Age, from a date or a year",
}
_PERIOD_ROLES = {
    "policy_id": "Policy id",
    "period": "Period (year)",
    "start": "Start date",
    "end": "End date",
    "claims": "Claims",
    "exposure": "Exposure",
    **_FACTOR_ROLES,
    **{name: field.label for name, field in PERIOD_FIELDS.items() if field.sent},
    "group+policy_id": "Group and policy id",
}
_CLAIM_ROLES = {
    "policy_id": "Policy id",
    "period": "Period (year)",
    **{name: field.label for name, field in CLAIM_FIELDS.items() if field.sent},
}
_Roles = dict[str, str | tuple[str, ...]]  # the column, or the columns, of each role
_OF_THE_PROPOSAL = {"no_claims_column", "claim_types_proposed", "repeated_ids", "rows_with_errors"}
_OR_IT_IS_DROPPED = "Give another column that role, or these claims are stored without it."
_SEVERAL = ("policy_id", "claims")
# What one step hands to the next, and a failed import hands back.
_CARRIED = ("portfolio", "file_name", "table", *FileOptions.model_fields)


class _Target(Frozen):
    portfolio: Slug | None = None
    table: str = Field("periods", pattern="^(periods|claims)$")


class _Named(Frozen):
    portfolio: Slug


class _Answer(Frozen):
    """This is what the form sends back of the candidate that was chosen for a question."""

    columns: list[str]
    exposure_kind: ExposureKind | None
    options: NeededOptions


def _answer(candidate: Answer) -> str:
    """Writes a candidate for the form. Of its options, only those that an answer settles go with it."""
    own = candidate.options.model_dump(include={"exposure_unit", "on_duplicate"})
    return _Answer(
        columns=candidate.columns, exposure_kind=candidate.exposure_kind, options=own
    ).model_dump_json()


def _answers(fields: Fields) -> dict[str, _Answer]:
    given = fields_under(fields, "answer:")
    return {role: _Answer.model_validate_json(text) for role, text in given.items() if text}


def _by_stem(preview: Preview) -> list[ColumnProfile]:
    """Returns a wide file's columns, with the last column of each stem under that stem's name."""
    from service.ingest.formats.wide import families

    columns = preview.columns
    stems = {x: own for x, own in families([column.name for column in columns]).items() if len(own) > 1}
    members = {place for own in stems.values() for place in own.values()}
    plain = [x for place, x in enumerate(columns) if place not in members and x.name not in stems]
    return plain + [columns[own[max(own)]].model_copy(update={"name": stem}) for stem, own in stems.items()]


def carried(fields: Fields) -> dict[str, str]:
    return {name: fields[name] for name in _CARRIED if fields.get(name)}


def _roles(headers: list[str], columns: _Roles, factors: dict[str, str]) -> list[str]:
    """Returns the role of each header, matched as an import would match it."""
    named: dict[str, list[str]] = {}
    for role, names in sorted(columns.items()):
        for name in as_tuple(names):
            named.setdefault(name, []).append(role)
    wanted = factors | {name: "+".join(roles) for name, roles in named.items()}
    found = {place: wanted[name] for name, place in locate(headers, (), list(wanted)).items()}
    return [found.get(place, "") for place in range(len(headers))]


def _claim_roles(
    headers: list[str], definition: dict[str, Any], proposed: dict[str, str]
) -> tuple[_Roles, list[Notice]]:
    """Returns the roles for a file of claims, and a warning for each stored one whose column it lacks.

    The form replaces the stored roles, so such a role would otherwise be dropped without a word.
    """
    stored = {role: names for role, names in (definition.get("claim_columns") or {}).items() if names}
    shared = {role: names for role, names in definition["columns"].items() if role in _CLAIM_ROLES and names}
    roles: _Roles = {
        role: names
        for role, names in (stored or shared).items()
        if len(locate(headers, (), as_tuple(names))) == len(as_tuple(names))
    }
    lost = [role for role in stored if role not in roles]
    free = {name for name, role in zip(headers, _roles(headers, roles, {}), strict=True) if not role}
    for role, name in proposed.items():
        if role not in roles and name in free and (role in lost or not stored):
            roles[role] = name
    messages = (
        f"The file has no column {'/'.join(as_tuple(stored[role]))!r} for the role {_CLAIM_ROLES[role]}. "
        + (f"{roles[role]!r} is proposed in its place: check it." if role in roles else _OR_IT_IS_DROPPED)
        for role in lost
    )
    return roles, [Notice(code="claim_column_missing", message=message) for message in messages]


def _chosen(fields: Fields, known: dict[str, str]) -> tuple[_Roles, dict[str, str]]:
    """Reads the form's roles as a definition's `columns` and `factors`."""
    columns: dict[str, list[str]] = {}
    factors = {}
    for field, role in fields.multi_items():
        if field.startswith("role:") and role:
            if role not in known:
                raise InputError("invalid_roles", f"{role!r} is not a role. Choose one from the list.")
            name = field.removeprefix("role:")
            if role in _FACTOR_ROLES:
                factors[name] = role
            else:
                for part in role.split("+"):
                    columns.setdefault(part, []).append(name)
    for role, names in columns.items():
        if len(names) > 1 and role not in _SEVERAL:
            detail = f"{names[0]!r} and {names[1]!r} both have the role {known[role]!r}. Keep one."
            raise InputError("invalid_roles", detail)
    if "policy_id" in columns:
        columns["policy_id"].sort(key=lambda name: name not in columns.get("group", ()))
    return {role: tuple(names) if len(names) > 1 else names[0] for role, names in columns.items()}, factors


def _stored(visit: Visit, name: str | None) -> tuple[dict[str, Any] | None, bool]:
    """Returns the portfolio if it exists, and whether history or a model has settled its roles."""
    if name is None or not portfolios.exists(visit.service, name):
        return None, False
    portfolio = described(visit, name)
    settled = portfolio["active_version"] or policies.listed(visit.service, name, Paging(limit=1)).items
    return portfolio, bool(settled)


@router.post("/console/uploads", dependencies=[WRITE, FILTERS, stands_for("preview_file")])
async def upload(visit: CurrentVisit) -> Response:
    async with receive_upload(visit.request, fields=True) as received:
        upload_id = await asyncio.to_thread(staging.stage, visit.service, visit.caller, received.path)
    return visit.go(link("uploads", upload_id, **carried(Fields(received.fields))))


@router.get("/console/uploads/{upload_id}", dependencies=[WRITE, FILTERS, stands_for("preview_file")])
def confirm(visit: CurrentVisit, upload_id: Uuid) -> Response:
    service, target = visit.service, visit.given(_Target)
    portfolio, settled = _stored(visit, target.portfolio)
    preview, problem = None, None
    try:
        preview = staging.preview(service, visit.caller, upload_id, visit.given(FileOptions))
    except InputError as error:  # shown above the options that may settle it
        problem = error.detail
    proposed = preview.model_dump()["definition"] if preview else None
    needed = preview.options.model_dump() if preview and target.table == "periods" else {}
    questions = preview.questions if preview and not portfolio and target.table == "periods" else []
    for question in questions:
        if question.role == "claims" or not proposed:  # the table must start from some definition
            proposed = question.candidates[0].model_dump()["definition"] or proposed
            needed |= question.candidates[0].options.model_dump(include={"on_missing"})
    definition = portfolio or proposed or {"columns": {}, "factors": {}}
    unseen: dict[str, str] = {name: needed[name] for name in ("sheet", "layout") if name in needed}
    columns = [] if preview is None else _by_stem(preview) if "layout" in needed else preview.columns
    if "layout" in needed and not settled:
        unseen[f"role:{definition['columns'].get('period', 'period')}"] = "period"
    # Once a portfolio has its roles, what the proposal would have done is beside the point.
    quiet = {"columns_left_out", *(f"ambiguous_{x.role}" for x in (preview.questions if preview else ()))}
    quiet |= _OF_THE_PROPOSAL if portfolio else set()
    headers, renamed = [column.name for column in columns], list[Notice]()
    if of_claims := target.table == "claims":
        claim_roles, renamed = _claim_roles(headers, definition, preview.claim_columns if preview else {})
        roles = _roles(headers, claim_roles, {})
    else:
        roles = _roles(headers, definition["columns"], definition["factors"])
    return visit.show(
        "upload.html",
        upload_id=upload_id,
        portfolio=portfolio,
        preview=preview,
        problem=problem,
        of_claims=of_claims,
        settled=settled and not of_claims,
        choices=_CLAIM_ROLES if of_claims else _PERIOD_ROLES,
        columns=columns,
        roles=roles,
        questions=questions,
        answer=_answer,
        reasons={x.column: x.reason for x in preview.left_out} if preview and not portfolio else {},
        warnings=[x for x in preview.warnings if x.code not in quiet] + renamed if preview else [],
        is_volume=definition.get("exposure_kind") == "volume",
        chosen=({} if portfolio else needed) | dict(visit.fields),
        unseen=unseen,
        carried=carried(visit.fields),
    )


def _definition(visit: Visit, name: str, table: str) -> PortfolioRequest | None:
    """Returns the definition that the form asks for, or None if the portfolio stays as it is."""
    if not any(field.startswith("role:") for field in visit.fields):
        return None
    if table == "claims":
        old = portfolios.get(visit.service, name).definition
        roles, _ = _chosen(visit.fields, _CLAIM_ROLES)
        before = old.claim_columns.policy_id if old.claim_columns else ()
        if before and set(as_tuple(before)) == set(as_tuple(roles.get("policy_id"))):
            roles["policy_id"] = before  # the order in which its parts are joined
        return PortfolioRequest.model_validate(dict(old) | {"claim_columns": roles})
    portfolio, settled = _stored(visit, name)
    if settled:
        detail = f"The portfolio {name!r} exists. Choose another name, or add the file from its page."
        raise Conflict("name_taken", detail)
    columns, factors = _chosen(visit.fields, _PERIOD_ROLES)
    claim_columns = portfolio and portfolio.get("claim_columns")
    is_volume = visit.fields.get("exposure_unit") == "volume"
    for role, answer in _answers(visit.fields).items():
        columns.pop(role, None)
        if names := answer.columns:
            columns[role] = tuple(names) if len(names) > 1 else names[0]
        factors = {name: kind for name, kind in factors.items() if name not in names}
        is_volume |= answer.exposure_kind == "volume"
    return PortfolioRequest(
        columns=columns,
        factors=factors,
        claim_columns=claim_columns,
        exposure_kind="volume" if is_volume else "time",
    )


@router.post("/console/uploads/{upload_id}", dependencies=[WRITE, FILTERS, stands_for()])
def start_import(visit: CurrentVisit, upload_id: Uuid) -> Response:
    name, table = visit.given(_Named).portfolio, visit.given(_Target).table
    answered = {x: value for each in _answers(visit.fields).values() for x, value in each.options if value}
    # The form offers a volume among the units, but that belongs to the definition.
    no_unit = {"exposure_unit": None} if visit.fields.get("exposure_unit") == "volume" else {}
    options = visit.given(ImportOptions, **(no_unit | answered))
    # Which operations this stands for depends on the form.
    limits.require_operation(visit.caller, "import_claims" if table == "claims" else "import_periods")
    limits.require_import_mode(visit.caller, options.mode)
    staging.check(visit.service, visit.caller, upload_id)
    if definition := _definition(visit, name, table):
        limits.require_operation(visit.caller, "define_portfolio", "Giving columns their roles")
        portfolios.define(visit.service, visit.caller, name, definition)
    kind = "claim_import" if table == "claims" else "import"
    job = staging.submit(visit.service, visit.caller, name, upload_id, options, kind)
    return visit.watch(job, upload=upload_id, file_name=visit.fields.get("file_name"))
