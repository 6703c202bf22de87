"""One JSON object a line on standard error. No line holds a key, a policy id or a rating factor."""

import datetime as dt
import logging
import os
import traceback
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from pydantic.warnings import UnsupportedFieldAttributeWarning
from pydantic_core import to_json

_LEVELS = {10: "debug", 20: "info", 30: "warning", 40: "error", 50: "critical"}
_FULL_DISK = suppress(OSError)  # a log that cannot be written must not stop the service


class Log:
    """Writes each event as one line, in one call, so that the lines of several processes do not mix."""

    def __init__(self) -> None:
        self.least = logging.INFO

    def write(self, level: int, event: str, fields: Mapping[str, object]) -> None:
        if level >= self.least:
            line = {**fields, "event": event, "level": _LEVELS[level], "timestamp": dt.datetime.now(dt.UTC)}
            with _FULL_DISK:
                os.write(2, to_json(line, fallback=repr) + b"\n")

    def info(self, event: str, **fields: object) -> None:
        self.write(logging.INFO, event, fields)

    def warning(self, event: str, **fields: object) -> None:
        self.write(logging.WARNING, event, fields)

    def error(self, event: str, **fields: object) -> None:
        self.write(logging.ERROR, event, fields)


log = Log()


def failure(error: BaseException) -> dict[str, str | list[str]]:
    """Where an error arose, without its message, which may quote a user's data."""
    frames = traceback.extract_tb(error.__traceback__)
    return {
        "error": type(error).__name__,
        "trace": [f"{'/'.join(Path(f.filename).parts[-3:])}:{f.lineno} {f.name}" for f in frames[-12:]],
    }


class _Forward(logging.Handler):
    """Gives libraries' logs the same form."""

    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        level = min(max(record.levelno // 10 * 10, logging.DEBUG), logging.CRITICAL)
        log.write(level, record.getMessage(), {"logger": record.name, **(failure(error) if error else {})})


def configure(level: str) -> None:
    log.least = logging.getLevelNamesMapping()[level.upper()]
    logging.basicConfig(handlers=[_Forward()], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    # FastAPI causes this one, and silences it only for models that are not built on first use.
    warnings.filterwarnings("ignore", category=UnsupportedFieldAttributeWarning)
