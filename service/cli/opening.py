"""What a command starts from: checked settings and a migrated database."""

import difflib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from pydantic import ValidationError

from core.errors import InputError
from service.errors import Unavailable

if TYPE_CHECKING:
    from service.settings import Settings
    from service.usecases.context import Service


def read_settings() -> "Settings":
    from service.settings import Settings

    try:
        return Settings()
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0])
        value = "" if name in ("admin_key", "webhook_url", "webhook_secret") else f" is {first['input']!r}"
        remedy = first["msg"].removeprefix("Value error, ")
        raise InputError("invalid_setting", f"BONUSMALUS_{name.upper()}{value}: {remedy}.") from None


def _misspelt(settings: "Settings") -> Iterator[tuple[str, str]]:
    """Variables that are nearly a setting. Others are left alone: Kubernetes sets BONUSMALUS_PORT."""
    known = [name.upper() for name in type(settings).model_fields]
    for variable in os.environ:
        prefix, _, name = variable.upper().partition("_")
        if prefix == "BONUSMALUS" and name not in known:
            for meant in difflib.get_close_matches(name, known, 1, cutoff=0.75):
                yield variable, f"BONUSMALUS_{meant}"


def _prepare_files(service: "Service") -> None:
    try:
        service.files.prepare()
    except (OSError, ValueError, ImportError, Unavailable) as error:  # fsspec names a package that it needs
        reason = str(error.__cause__ if isinstance(error, Unavailable) else error).rstrip(".")
        raise InputError(
            "unusable_files", f"Cannot keep files: {reason}. Check BONUSMALUS_FILES_URL."
        ) from None


@contextmanager
def opened(*, uses_files: bool = False) -> Iterator["Service"]:
    from service import logs
    from service.usecases import upkeep
    from service.usecases.context import open_service

    settings = read_settings()
    logs.configure(settings.log_level)
    for variable, meant in _misspelt(settings):
        logs.log.warning("unknown_setting", variable=variable, did_you_mean=meant)
    try:
        service = open_service(settings)
    except OSError as error:
        raise InputError("unusable_database", f"{error}. Check BONUSMALUS_DATABASE_URL.") from None
    try:
        upkeep.migrate(service)
        if uses_files:
            _prepare_files(service)
        yield service
    finally:
        service.close()
