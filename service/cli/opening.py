"""What a command starts from: checked settings and a migrated database."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from pydantic import ValidationError

from core.errors import InputError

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
        value = "" if name == "admin_key" else f" is {first['input']!r}"
        raise InputError("invalid_setting", f"BONUSMALUS_{name.upper()}{value}: {first['msg']}.") from None


@contextmanager
def opened() -> Iterator["Service"]:
    from service import logs
    from service.errors import Unavailable
    from service.usecases import upkeep
    from service.usecases.context import open_service

    settings = read_settings()
    logs.configure(settings.log_level)
    try:
        service = open_service(settings)
    except OSError as error:
        raise Unavailable("database_unavailable", f"{error}. Check BONUSMALUS_DATABASE_URL.") from None
    try:
        upkeep.migrate(service)
        yield service
    finally:
        service.close()
