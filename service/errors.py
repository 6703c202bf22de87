"""The service's refusals, and the one place that turns any refusal into a problem document."""

import errno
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


class NoRoom(Unavailable):
    """A disk is full, so trying again helps only once someone has made room."""

    @classmethod
    def for_files(cls) -> "NoRoom":
        detail = "The disk of BONUSMALUS_FILES_URL or TMPDIR is full. Make room there, and try again."
        return cls("storage_unavailable", detail)

    @classmethod
    def for_database(cls) -> "NoRoom":
        return cls("database_unavailable", "The database's disk is full. Make room there, and try again.")


def is_full_disk(error: BaseException | None) -> bool:
    """Whether a file could not be written for want of room, however a library has wrapped that."""
    if error is None or isinstance(error, BonusMalusError):
        return False
    numbers = errno.ENOSPC, errno.EDQUOT
    in_polars = any(f"(os error {number})" in str(error) for number in numbers)
    return in_polars or getattr(error, "errno", None) in numbers or is_full_disk(error.__context__)


def problem(status: int, code: str, detail: str) -> dict[str, str | int]:
    title = HTTPStatus(status).phrase
    return {"type": "about:blank", "title": title, "status": status, "code": code, "detail": detail}


def problem_of(error: BonusMalusError) -> dict[str, Any]:
    status = error.status if isinstance(error, ServiceError) else 422
    return error.extra | problem(status, error.code, error.detail)
