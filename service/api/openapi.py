"""The OpenAPI document: what FastAPI derives, with the problems and the key that it cannot know of."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi

from service.api.problems import MEDIA_TYPE, Problem
from service.errors import problem

DESCRIPTION = """Experience rating: load policies and claims, fit a model, and quote bonus-malus coefficients.

Errors are RFC 9457 problem documents with a stable `code`. Unknown fields and parameters are errors.
Once an API key exists, send one as a bearer token; a route's `x-role` is the least role it needs."""

_REFUSAL = problem(
    404, "unknown_portfolio", "There is no portfolio 'motr'. List them with GET /v1/portfolios."
)
_OUTAGE = problem(
    503, "database_unavailable", "The database cannot be reached. Send the request again shortly."
)


def _problem(description: str, example: dict[str, Any]) -> dict[str, Any]:
    schema = {"$ref": f"#/components/schemas/{Problem.__name__}"}
    return {"description": description, "content": {MEDIA_TYPE: {"schema": schema, "example": example}}}


_PROBLEMS = {
    "4XX": _problem("Refused, and nothing changed. `detail` names the value and the remedy.", _REFUSAL),
    "503": _problem("The database is busy or lost. Send the request again after `Retry-After`.", _OUTAGE),
}


def document(app: FastAPI) -> dict[str, Any]:
    if app.openapi_schema is None:
        made = get_openapi(title=app.title, version=app.version, description=DESCRIPTION, routes=app.routes)
        for operations in made["paths"].values():
            for operation in operations.values():
                operation["responses"].pop("422", None)
                operation["responses"] |= _PROBLEMS
        for unused in ("HTTPValidationError", "ValidationError"):
            made["components"]["schemas"].pop(unused, None)
        made["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        app.openapi_schema = made
    return app.openapi_schema
