"""One JSON object a line on standard error. No line holds a key, a policy id or a rating factor."""

import datetime as dt
import logging
import os
import sys
import traceback
import warnings
from pathlib import Path
from typing import Any

import structlog
from pydantic.warnings import UnsupportedFieldAttributeWarning
from pydantic_core import to_json

log = structlog.get_logger()
_requests = logging.getLogger("bonusmalus.requests")  # only holds the level


def _render(_logger: Any, _level: str, event: Any) -> str:
    return to_json(event, fallback=repr).decode()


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
        log.log(level, record.getMessage(), logger=record.name, **(failure(error) if error else {}))


def request_line(fields: dict[str, str | float | dt.datetime | None]) -> None:
    """What `log.info("request", **fields)` writes, at a third of its cost, which shows in a quote's."""
    if _requests.isEnabledFor(logging.INFO):
        fields |= {"event": "request", "level": "info", "timestamp": dt.datetime.now(dt.UTC)}
        os.write(2, to_json(fields) + b"\n")


def configure(level: str) -> None:
    _requests.setLevel(level.upper())
    structlog.configure(
        processors=[structlog.processors.add_log_level, structlog.processors.TimeStamper("iso"), _render],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
        cache_logger_on_first_use=True,
    )
    logging.basicConfig(handlers=[_Forward()], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    # FastAPI causes this one, and silences it only for models that are not built on first use.
    warnings.filterwarnings("ignore", category=UnsupportedFieldAttributeWarning)
