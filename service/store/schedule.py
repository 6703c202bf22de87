"""A schedule says which model rates which terms, by the day or the numbered period on which they start."""

import datetime as dt
import json
from dataclasses import dataclass
from functools import lru_cache

from pydantic import Field

from core.frozen import Frozen
from core.history.calendar import is_before
from core.history.periods import When
from service.store.days import from_day, to_day


class ScheduleEntry(Frozen, validate_by_name=True, serialize_by_alias=True):
    """A model, which rates the terms that start from this entry's start until that of the next."""

    version: int
    start: When | None = Field(alias="from", description="Null for the model of all earlier terms.")


@dataclass(frozen=True, slots=True)
class Schedule:
    """The entries in order of their starts. Only the first can have none."""

    entries: tuple[ScheduleEntry, ...]

    def entry_for(self, start: When) -> ScheduleEntry | None:
        """The entry of a term that starts then, or None if that is before them all."""
        for entry in reversed(self.entries):
            if entry.start is None or not is_before(start, entry.start):
                return entry
        return None

    def entry_on(self, day: dt.date) -> ScheduleEntry:
        """The entry in force on a day, or else the first to come. A numbered period is read as a year."""
        start = day if isinstance(self.entries[-1].start, dt.date) else day.year
        return self.entry_for(start) or self.entries[0]

    def after(self, first: When, last: When) -> list[ScheduleEntry]:
        """The entries that start after `first`, and by `last`."""
        return [
            entry
            for entry in self.entries
            if entry.start is not None and is_before(first, entry.start) and not is_before(last, entry.start)
        ]

    def with_entry(self, new: ScheduleEntry) -> "Schedule":
        """The schedule with this entry in place of all that do not start before it."""
        if (start := new.start) is None:
            return Schedule((new,))
        return Schedule(
            (*(old for old in self.entries if old.start is None or is_before(old.start, start)), new)
        )

    def as_text(self) -> str | None:
        """The stored form, which is null while one model rates every term."""
        pairs = [(each.version, None if each.start is None else to_day(each.start)) for each in self.entries]
        return None if pairs[-1][1] is None else json.dumps(pairs)


def start_from(number: int | None, dated: bool) -> When | None:
    """Reads the start of an entry as it is stored."""
    return from_day(number) if dated and number is not None else number


@lru_cache(maxsize=256)
def from_text(text: str, dated: bool) -> Schedule:
    """Reads what `Schedule.as_text` wrote."""
    pairs = json.loads(text)
    return Schedule(tuple(ScheduleEntry(version=each, start=start_from(at, dated)) for each, at in pairs))
