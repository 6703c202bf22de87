"""The service's refusals, and the one place that turns any refusal into a problem document."""

from http import HTTPStatus
from typing import Any

from core.errors import BonusMalusError


class ServiceError(BonusMalusError):
    status = 500


class Unauthorized(ServiceError):
    status = 401


class Forbidden(ServiceError):
    status = 403


class NotFound(ServiceError):
    status = 404


class Conflict(ServiceError):
    status = 409


class Gone(ServiceError):
    status = 410


class PreconditionFailed(ServiceError):
    status = 412


class TooLarge(ServiceError):
    status = 413


class Unavailable(ServiceError):
    """The database or the file store is busy or out of reach. The same request may be sent again."""

    status = 503


def problem(status: int, code: str, detail: str) -> dict[str, str | int]:
    title = HTTPStatus(status).phrase
    return {"type": "about:blank", "title": title, "status": status, "code": code, "detail": detail}


def problem_of(error: BonusMalusError) -> dict[str, Any]:
    status = error.status if isinstance(error, ServiceError) else 422
    return error.extra | problem(status, error.code, error.detail)
