"""A schedule's entries: each is a first day and the version of the model that rates terms from then on.

The engine and the service both read a schedule with these functions, which need no model.
"""

from collections.abc import Callable

from core.history.calendar import NEVER
from core.numerics.masks import Whole, where

Entries = tuple[tuple[int, int], ...]  # in order; the first day −NEVER stands for all earlier terms


def version_for(entries: Entries, start: Whole) -> Whole:
    """The version that is scheduled for a term which starts on this day, or −1 if there is none."""
    version = -1
    for first_day, scheduled in entries:
        version = where(start >= first_day, scheduled, version)
    return version


def switched(entries: Entries, day: int, version: int) -> Entries:
    """The entries once this version rates every term from `day` on."""
    return *(entry for entry in entries if entry[0] < day), (day, version)


def scales_ahead(entries: Entries, has_scale: Callable[[int], object]) -> Entries:
    """Entries that give each term the first model with a scale that is scheduled for it or for a later term.

    Here only model 2 has a scale, so the levels of terms before day 200 are on it.

    >>> ahead = scales_ahead(((50, 1), (100, 2), (200, 3)), lambda version: version == 2)
    >>> [version_for(ahead, start) for start in (0, 99, 199, 200)]
    [2, 2, 2, -1]
    """
    found, ahead = list[tuple[int, int]](), -1
    for first_day, version in reversed(entries):
        ahead = version if has_scale(version) else ahead
        found.insert(0, (first_day, ahead))
    return ((-NEVER, ahead), *found[1:]) if ahead >= 0 else ()
