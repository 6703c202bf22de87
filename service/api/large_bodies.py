"""Keeps a large JSON body with very many faults from holding up the event loop.

FastAPI would write out every fault, which for a megabyte of empty objects takes seconds and a gigabyte.
"""

import json
from functools import cache
from itertools import islice
from typing import Any

from pydantic import TypeAdapter, ValidationError

from core.errors import InputError
from core.limits import MOST_JSON_OBJECTS
from service.api.problems import invalid

LARGE_BYTES = 2**16
_MANY_FAULTS, _KEPT = 1000, 100
_adapter = cache(TypeAdapter)


def check_objects(body: bytearray, most_bytes: int) -> None:
    """Refuses a body that is little but braces, before it is parsed."""
    most = MOST_JSON_OBJECTS * max(most_bytes // 2**20, 1)
    if (count := body.count(b"{")) > most:
        raise InputError(
            "too_many_objects",
            f"The body has {count:,} JSON objects, and may have {most:,}. Send a file instead.",
        )


def _start_of(value: Any) -> Any:
    """The value with only the first items of each list and object."""
    if isinstance(value, dict):
        return {name: _start_of(item) for name, item in islice(value.items(), _KEPT)}
    return [*map(_start_of, value[:_KEPT])] if isinstance(value, list) else value


def _faults(kind: Any, value: Any) -> ValidationError | None:
    try:
        _adapter(kind).validate_python(value)
    except ValidationError as error:
        return error
    return None


def refuse_many_faults(kind: Any, body: bytes) -> None:
    """Refuses a body with very many faults, and names those near its start. Call it on a thread."""
    value = json.loads(body)
    if (faults := _faults(kind, value)) and (count := faults.error_count()) > _MANY_FAULTS:
        first = _faults(kind, _start_of(value))
        named = first and first.error_count() <= 10 * _MANY_FAULTS and invalid(first).detail
        raise InputError(
            "invalid_request", f"The body has {count:,} faults. {named or 'Send a small part, to see which.'}"
        )
