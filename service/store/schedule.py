"""A schedule says which model rates which terms, by the day or the numbered period on which they start."""

import datetime as dt
import json
from dataclasses import dataclass
from functools import lru_cache

from pydantic import Field

from core.frozen import Frozen
from core.history.calendar import NEVER
from core.history.periods import When
from core.rating.entries import Entries, switched, version_for
from service.store.days import from_day, to_day


class ScheduleEntry(Frozen, validate_by_name=True, serialize_by_alias=True):
    """A model, which rates the terms that start from this entry's start until that of the next."""

    version: int
    start: When | None = Field(alias="from", description="Null for the model of all earlier terms.")

    @property
    def day(self) -> int:
        """Its start, as the tables count days and periods."""
        return -NEVER if self.start is None else to_day(self.start)


@dataclass(frozen=True, slots=True)
class Schedule:
    """The entries in order of their starts. Only the first can have none."""

    entries: tuple[ScheduleEntry, ...]

    @property
    def in_days(self) -> Entries:
        """The entries as `core/rating/entries.py` reads them."""
        return tuple((entry.day, entry.version) for entry in self.entries)

    def entry_on(self, day: dt.date) -> ScheduleEntry:
        """The entry in force on a day, or else the first to come. A numbered period is read as a year."""
        start = to_day(day if isinstance(self.entries[-1].start, dt.date) else day.year)
        places = tuple((entry.day, place) for place, entry in enumerate(self.entries))
        return self.entries[max(int(version_for(places, start)), 0)]

    def with_entry(self, new: ScheduleEntry) -> "Schedule":
        """The schedule with this entry in place of all that do not start before it."""
        *kept, _ = switched(self.in_days, new.day, new.version)
        return Schedule((*self.entries[: len(kept)], new))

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
