"""Python keeps the last of two JSON fields with one name. Here, in requests and files, that is an error."""

from collections import Counter
from typing import Any


class RepeatedField(ValueError):
    pass


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """For `object_pairs_hook`."""
    if len(fields := dict(pairs)) < len(pairs):
        ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
        raise RepeatedField(f"the field {name!r} is given twice")
    return fields
