"""These pages lead from a dropped file to an import: how it was read, and the role of each column."""

import asyncio
from typing import Any

from fastapi import Response
from pydantic import Field

from core.errors import InputError, Notice
from core.frozen import Frozen
from core.history.definition import Definition, ExposureKind, as_tuple
from service.api.access import FILTERS, WRITE, stands_for
from service.api.transfers import receive_upload
from service.console.pages.portfolios import described
from service.console.pages.roles import (
    CLAIM_ROLES,
    PERIOD_ROLES,
    chosen_roles,
    misfit,
    roles_for_claims,
    roles_of,
)
from service.console.rendering import link
from service.console.routing import CurrentVisit, Fields, Uuid, Visit, fields_under, page_router
from service.console.wording import counted
from service.errors import Conflict
from service.ingest.options import FileOptions
from service.ingest.results import Answer, ColumnProfile, NeededOptions, Preview
from service.jobs import watching
from service.usecases import portfolios
from service.usecases.access import limits
from service.usecases.history import policies, staging
from service.usecases.history.imports import ImportOrder
from service.usecases.portfolios import PortfolioRequest
from service.usecases.values import Paging, Slug

router = page_router()

_OF_THE_PROPOSAL = {"no_claims_column", "claim_types_proposed", "repeated_ids", "rows_with_errors"}
# What one step hands to the next, and a failed import hands back.
_CARRIED = ("portfolio", "file_name", "table", "roles", *FileOptions.model_fields)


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


def _stored(visit: Visit, name: str | None) -> tuple[dict[str, Any] | None, bool]:
    """Returns the portfolio if it exists, and whether history or a model has settled its roles."""
    if name is None or not portfolios.exists(visit.service, name):
        return None, False
    portfolio = described(visit, name)
    settled = portfolio["active_version"] or policies.listed(visit.service, name, Paging(limit=1)).items
    return portfolio, bool(settled)


def _as_last_time(visit: Visit, name: str, needed: dict[str, Any]) -> tuple[dict[str, Any], list[Notice]]:
    """How the portfolio's last file of periods was read, with a warning if this one seems to differ."""
    wanted = watching.JobFilter(limit=1, portfolio=name, kind="import", status="succeeded")
    for job in watching.listed(visit.service, visit.caller, wanted).items:
        names: list[str] = ["exposure_unit", "end_inclusive", "on_missing"]
        kept = {name: job.options[name] for name in names if name in job.options}
        was, seems = (each.get("exposure_unit") or "years" for each in (kept, needed))
        message = (
            f"The last file's exposure was in {was}, and this looks like {seems}. Check `exposure_unit`."
        )
        return kept, [Notice(code="exposure_unit_differs", message=message)] if was != seems else []
    return {}, []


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
    needed.pop("on_error", None)  # rows are skipped only if the user says so
    questions = preview.questions if preview and not portfolio and target.table == "periods" else []
    for question in questions:
        if question.role == "claims" or not proposed:  # the table must start from some definition
            proposed = question.candidates[0].model_dump()["definition"] or proposed
            needed |= question.candidates[0].options.model_dump(include={"on_missing"})
    definition = portfolio or proposed or {"columns": {}, "factors": {}}
    again = visit.fields.get("roles") == "change"
    unseen: dict[str, str] = {name: needed[name] for name in ("sheet", "layout") if name in needed}
    columns = [] if preview is None else _by_stem(preview) if "layout" in needed else preview.columns
    if "layout" in needed and (again or not settled):
        unseen[f"role:{definition['columns'].get('period', 'period')}"] = "period"
    # Once a portfolio has its roles, what the proposal would have done is beside the point.
    quiet = {"columns_left_out", *(f"ambiguous_{x.role}" for x in (preview.questions if preview else ()))}
    quiet |= _OF_THE_PROPOSAL if portfolio else set()
    headers, renamed = [column.name for column in columns], list[Notice]()
    if of_claims := target.table == "claims":
        claim_roles, renamed = roles_for_claims(headers, definition, preview.claim_columns if preview else {})
        roles = roles_of(headers, claim_roles, {})
    else:
        roles = roles_of(headers, definition["columns"], definition["factors"])
    if tried := fields_under(visit.fields, "role:"):  # by an import that failed
        roles = [tried.get(header, "") for header in headers]
    if portfolio:
        needed, differs = ({}, []) if of_claims else _as_last_time(visit, portfolio["name"], needed)
        if portfolio.get("exposure_kind") == "volume":  # it has no unit of time to compare
            differs = []
        needed["observed_until"], renamed = portfolio.get("observed_until") or "", renamed + differs
    return visit.show(
        "upload.html",
        misfit=preview and misfit(preview, headers, portfolio if settled or of_claims else None, of_claims),
        has_rows=settled,
        upload_id=upload_id,
        portfolio=portfolio,
        preview=preview,
        problem=problem,
        of_claims=of_claims,
        settled=settled and not (of_claims or again),
        choices=CLAIM_ROLES if of_claims else PERIOD_ROLES,
        columns=columns,
        roles=roles,
        questions=questions,
        answer=_answer,
        reasons={x.column: x.reason for x in preview.left_out} if preview and not portfolio else {},
        warnings=[x for x in preview.warnings if x.code not in quiet] + renamed if preview else [],
        is_volume=definition.get("exposure_kind") == "volume",
        chosen=needed | dict(visit.fields),
        unseen=unseen,
        carried=carried(visit.fields),
    )


def _definition(visit: Visit, name: str, table: str) -> PortfolioRequest | None:
    """Returns the definition that the form asks for, or None if the portfolio stays as it is."""
    if not any(field.startswith("role:") for field in visit.fields):
        return None
    if table == "claims":
        old = portfolios.get(visit.service, name).definition
        roles, _ = chosen_roles(visit.fields, CLAIM_ROLES)
        before = old.claim_columns.policy_id if old.claim_columns else ()
        if before and set(as_tuple(before)) == set(as_tuple(roles.get("policy_id"))):
            roles["policy_id"] = before  # the order in which its parts are joined
        return PortfolioRequest.model_validate(dict(old) | {"claim_columns": roles})
    portfolio, settled = _stored(visit, name)
    if settled and visit.fields.get("roles") != "change":
        detail = f"The portfolio {name!r} exists. Choose another name, or add the file from its page."
        raise Conflict("name_taken", detail)
    columns, factors = chosen_roles(visit.fields, PERIOD_ROLES)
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


def _ask_before_replacing(visit: Visit, name: str, table: str) -> None:
    if portfolios.exists(visit.service, name) and (size := portfolios.size(visit.service, name, table)):
        if table == "claims":
            lost = f"{name} has {counted(size, 'listed claim')}. All that came in files will be deleted"
        else:
            lost = f"The {counted(size, 'stored row')} of {name} will be deleted, with any bills"
        visit.ask(f"{lost}, and this file will take their place.")


@router.post("/console/uploads/{upload_id}", dependencies=[WRITE, FILTERS, stands_for()])
def start_import(visit: CurrentVisit, upload_id: Uuid) -> Response:
    name, table = visit.given(_Named).portfolio, visit.given(_Target).table
    answered = {x: value for each in _answers(visit.fields).values() for x, value in each.options if value}
    # The form offers a volume among the units, but that belongs to the definition.
    no_unit = {"exposure_unit": None} if visit.fields.get("exposure_unit") == "volume" else {}
    options = visit.given(ImportOrder, definition=None, **(no_unit | answered))
    # Which operations this stands for depends on the form.
    limits.require_operation(visit.caller, "import_claims" if table == "claims" else "import_periods")
    limits.require_import_mode(visit.caller, options.mode)
    staging.check(visit.service, visit.caller, upload_id)
    definition = _definition(visit, name, table)
    if options.mode == "replace":
        _ask_before_replacing(visit, name, table)
    if definition:
        limits.require_operation(visit.caller, "define_portfolio", "Giving columns their roles")
        roles = Definition(**definition.model_dump(include=set(Definition.model_fields)))
        if table == "periods" and not _stored(visit, name)[1]:  # it has nothing that other roles could harm
            portfolios.define(visit.service, visit.caller, name, definition)
        elif roles != portfolios.get(visit.service, name).definition:
            options = options.model_copy(update={"definition": roles})
    kind = "claim_import" if table == "claims" else "import"
    job = staging.submit(visit.service, visit.caller, name, upload_id, options, kind)
    return visit.watch(job, upload=upload_id, file_name=visit.fields.get("file_name"))
