"""The OpenAPI document: what FastAPI derives, with the roles, examples and problems that it cannot know."""

import json
from importlib import resources
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi

from service.api.problems import MEDIA_TYPE
from service.api.routing import RoleRoute
from service.errors import problem

DESCRIPTION = """Experience rating: load policies and claims, fit a model, and quote bonus-malus coefficients.

Errors are RFC 9457 problem documents with a stable `code`. Unknown fields and parameters are errors.
Once an API key exists, send one as a bearer token; a route's `x-role` is the least role it needs.

A list is `{items, next_cursor}`: send that as `cursor` for the next page. A job answers 202, with its address
in `Location`. Every `GET` also takes `HEAD`, and no answer holds NaN or Infinity."""

IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "Send the same request with the same key again, and nothing is made twice.",
    "schema": {"type": "string", "minLength": 1, "maxLength": 255},
}


# The group that `/docs` opens with, in the order of a policy's year. Each also stays in its own group.
POLICY_ADMIN = (
    *("record_quote", "accept_quote", "read_policy", "change_policy", "store_claim", "cancel_policy"),
    *("renew", "decide_quote", "accept_renewal", "recheck_quotes", "correct_terms", "list_events"),
)
_FIRST_GROUP = {"name": "Policy admin", "description": "The calls that a policy admin system needs first."}

_REFUSAL = problem(
    404, "unknown_portfolio", "There is no portfolio 'motr'. List them with GET /v1/portfolios."
)
_OUTAGE = problem(
    503, "database_unavailable", "The database cannot be reached. Send the request again shortly."
)
_SCHEMA = {"$ref": "#/components/schemas/Problem"}
# The error responses that every operation has.
_PROBLEMS = {
    status: {"description": description, "content": {MEDIA_TYPE: {"schema": _SCHEMA, "example": example}}}
    for status, description, example in (
        ("4XX", "Refused, and nothing changed. `detail` names the value and the remedy.", _REFUSAL),
        ("503", "The database is busy or lost. Send the request again after `Retry-After`.", _OUTAGE),
    )
}


def _put_policy_admin_first(made: dict[str, Any]) -> None:
    """Orders the groups and paths. A client's generator goes by an operation's first tag, which stays."""
    found = {x["operationId"]: (path, x) for path, own in made["paths"].items() for x in own.values()}
    groups = dict.fromkeys(tag for _, operation in found.values() for tag in operation["tags"])
    made["tags"] = [_FIRST_GROUP, *({"name": name} for name in groups)]
    for name in POLICY_ADMIN:
        found[name][1]["tags"] = [*found[name][1]["tags"], _FIRST_GROUP["name"]]
    made["paths"] = dict.fromkeys(found[name][0] for name in POLICY_ADMIN) | made["paths"]


def document(app: FastAPI) -> dict[str, Any]:
    """Builds the document when it is first asked for. Examples come from examples.json, by operation id."""
    if app.openapi_schema is not None:
        return app.openapi_schema
    made = get_openapi(
        title=app.title,
        version=app.version,
        description=DESCRIPTION,
        routes=app.routes,
        separate_input_output_schemas=False,  # the two would share a title, which generators refuse
    )
    examples = json.loads(resources.files(__package__).joinpath("examples.json").read_bytes())
    for route in app.routes:
        if not (isinstance(route, RoleRoute) and route.include_in_schema):
            continue
        (method,) = route.methods or {"GET"}
        operation, example = made["paths"][route.path][method.lower()], examples.get(route.name, {})
        operation.setdefault("security", [])
        if route.role:
            operation["x-role"] = route.role
        if method == "POST" and route.status_code in (201, 202):
            operation.setdefault("parameters", []).append(IDEMPOTENCY_KEY)
        if "request" in example:
            operation["requestBody"]["content"]["application/json"]["example"] = example["request"]
        operation["responses"].pop("422", None)
        for response in operation["responses"].values() if "answer" in example else ():
            next(iter(response["content"].values()))["example"] = example["answer"]
        operation["responses"] |= _PROBLEMS
    for unused in ("HTTPValidationError", "ValidationError"):
        made["components"]["schemas"].pop(unused, None)
    _put_policy_admin_first(made)
    app.openapi_schema = made
    return made
