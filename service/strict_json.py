"""Python keeps the last of two JSON fields with one name. Here, in requests and files, that is an error."""

from collections import Counter
from typing import TypeVar

T = TypeVar("T")


class RepeatedField(ValueError):
    """A JSON object gives one field twice."""


def without_repeats(pairs: list[tuple[str, T]]) -> dict[str, T]:
    """Makes a JSON object from its pairs, as an `object_pairs_hook`, and refuses a repeated name."""
    if len(fields := dict(pairs)) < len(pairs):
        ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
        raise RepeatedField(f"the field {name!r} is given twice")
    return fields
