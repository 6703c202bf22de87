"""This module reads dates as people write them. A whole column decides if day or month comes first."""

import datetime as dt
import re
import unicodedata
from dataclasses import dataclass, field

import polars as pl

from core.errors import InputError, Notice

FIRST_YEAR, LAST_YEAR = 1900, 2199
DAY_ZERO = dt.date(1899, 12, 30)  # what day numbers count from, on the usual date system of 1900
# Excel's day numbers from 1982 to 2064. Lower ones could as well be SAS's, which count from 1960.
_SERIALS = range(30_000, 60_000)
# The last days of 2099, 2999 and 9999, which systems write for no end.
_ENDLESS_SERIALS = ("73050", "401768", "2958465")
_TIME = (
    r"(?i)(?:T|:|,? +)[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?"
    r" ?(?:[AP]M)? ?(?:Z|UTC|GMT|[-+][0-9:]{2,5})?$"
)
_IN_A_ZONE = (
    r"(?i)(?:T|,? +)(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2})(?:[.,][0-9]+)?)?"
    r" ?(?P<half>[AP]M)? ?(?:Z|UTC|GMT|(?P<sign>[-+])(?P<hours>[0-9]{2}):?(?P<minutes>[0-9]{2})?)\s*$"
)
_DAY, _HOUR = 86_400, 3600
_MONTH_NAMES = (
    "january janvier januar januari enero gennaio",
    "february fevrier februar februari febrero febbraio",
    "march mars marz maart marzo mrz mrt",
    "april avril abril aprile",
    "may mai mei mayo maggio",
    "june juin juni junio giugno",
    "july juillet juli julio luglio",
    "august aout augustus agosto",
    "september septembre septiembre settembre",
    "october octobre oktober octubre ottobre",
    "november novembre noviembre",
    "december decembre dezember diciembre dicembre",
)


def without_time(texts: pl.Series) -> pl.Series:
    """Strips the time and its zone, which leaves each date as it was written."""
    return texts.str.normalize("NFKC").str.strip_chars().str.replace(_TIME, "")


def _clock(texts: pl.Series) -> pl.DataFrame:
    """Gives the `time` of day and its `offset` from UTC, in seconds. Cells with no zone have no time."""
    hour, minute, second, hours, minutes = (
        pl.col(name).cast(pl.Int64) for name in ("hour", "minute", "second", "hours", "minutes")
    )
    half = pl.col("half").str.to_uppercase()
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "PM").cast(pl.Int64))
    offset = _HOUR * hours.fill_null(0) + 60 * minutes.fill_null(0)
    parts = texts.str.extract_groups(_IN_A_ZONE).struct.unnest()
    return parts.select(
        time=_HOUR * hour + 60 * minute + second.fill_null(0),
        offset=pl.when(sign="-").then(-offset).otherwise(offset),
    )


def in_zone(dates: pl.Series, texts: pl.Series, zone: str) -> pl.Series:
    """Moves the dates of those `texts` that are times with a zone to the date that they have in `zone`."""
    day, seconds = pl.lit(dates), pl.col("time") - pl.col("offset")
    moment = day.cast(pl.Datetime("ms", "UTC")) + pl.duration(seconds=seconds)
    local = pl.when(day.dt.year() <= LAST_YEAR).then(moment).dt.convert_time_zone(zone).dt.date()
    return _clock(texts).select(local.fill_null(day)).to_series()


def on_1900_system(texts: pl.Series, day_zero: dt.date | None) -> pl.Series:
    """Rewrites the day numbers of a workbook that counts from another day: 43844 from 1904 is 45306."""
    if day_zero is None:
        return texts
    days = texts.str.extract(r"^\s*([0-9]{5,7})(?:[.,][0-9]+)?\s*$").cast(pl.Int64)
    moved = pl.lit(days + (day_zero - DAY_ZERO).days)
    # Six digits are a month, as 202301 is, unless they stand for no end.
    is_day = (pl.lit(days) < _SERIALS.stop) | moved.cast(pl.String).is_in(_ENDLESS_SERIALS)
    return pl.select(pl.when(is_day).then(moved.cast(pl.String)).otherwise(pl.lit(texts))).to_series()


def day_numbers_note(column: str, serial: str, day_zero: dt.date | None) -> Notice:
    """Tells how a column's numbers are read as dates. `serial` is one of them, on the system of 1900."""
    date = parse_date(serial, "dmy")
    shown = f"counted from {day_zero}, {(date - day_zero).days}" if date and day_zero else serial
    message = f"Column {column!r} holds numbers, read as Excel's day numbers: {shown} is {date}."
    return Notice(code="excel_day_numbers", message=message)


def is_serial(text: str) -> bool:
    """Tells whether the text could be one of Excel's day numbers."""
    if text in _ENDLESS_SERIALS:
        return True
    return re.fullmatch(r"[0-9]{5}(?:[.,][0-9]+)?", text) is not None and int(text[:5]) in _SERIALS


def parse_date(text: str, order: str) -> dt.date | None:
    """Reads one date. `order` applies only if the text does not show its own, as ISO and named months do.

    It may be after `LAST_YEAR`, as the end of a period that is open is.
    """
    if len(text) > 40:
        return None
    if is_serial(text):
        return DAY_ZERO + dt.timedelta(int(re.split("[.,]", text)[0]))
    if match := re.fullmatch(r"([0-9]{8})(?:\.0+)?", text):
        run = match[1]
        return _date(run[:4], run[4:6], run[6:]) or _ordered(run[:2], run[2:4], run[4:], order)
    if match := re.fullmatch(r"([0-9]{1,4})[-/. ] ?([0-9]{1,2})[-/. ] ?([0-9]{1,4})\.?", text):
        first, second, third = match.groups()
        return _date(first, second, third) if len(first) == 4 else _ordered(first, second, third, order)
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    parts = re.findall(r"[a-z]+|[0-9]+", re.sub(r"(?<=[0-9])(?:st|nd|rd|th|er)\b", "", plain))
    numbers = [part for part in parts if part.isdigit()]
    if len(parts) != 3 or len(numbers) != 2:
        return None
    (word,) = (part for part in parts if not part.isdigit())
    months = [i for i, names in enumerate(_MONTH_NAMES, 1) if len(word) > 2 and f" {word}" in f" {names}"]
    year_first = len(numbers[0]) == 4 or (order == "ymd" and len(numbers[1]) < 4)
    year, day = numbers if year_first else reversed(numbers)
    return _date(year, str(months[0]), day) if len(months) == 1 else None


def _ordered(first: str, second: str, third: str, order: str) -> dt.date | None:
    parts = dict(zip(order, (first, second, third), strict=True))
    return _date(parts["y"], parts["m"], parts["d"])


def _date(year: str, month: str, day: str) -> dt.date | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    number = int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 69 else 1900)
    try:
        return dt.date(number, int(month), int(day)) if number >= FIRST_YEAR else None
    except ValueError:
        return None


def parse_with_pattern(text: str, pattern: str) -> dt.date | None:
    try:
        date = dt.datetime.strptime(text, pattern).date()
    except (ValueError, re.error):
        return None
    return date if date.year >= FIRST_YEAR else None


@dataclass
class OrderSurvey:
    """This survey gathers what a column's cells say about the order of day and month."""

    votes: dict[str, int] = field(default_factory=lambda: {"dmy": 0, "mdy": 0})
    doubtful: str | None = None  # a cell like 01/02/2012
    serial: str | None = None
    utc_times: set[int] = field(default_factory=set)  # in seconds; three are enough to show that they vary

    def see(self, texts: pl.Series) -> None:
        texts = texts.unique(maintain_order=True)
        if len(self.utc_times) < 3:
            near = texts.filter(~texts.str.contains("9999", literal=True))  # an open end has any time
            self.utc_times.update(_clock(near).filter(offset=0)["time"].drop_nulls().unique().head(3))
        distinct = without_time(texts).drop_nulls().unique(maintain_order=True)
        for text in distinct.filter(~distinct.str.contains(r"^[0-9]{4}-")):
            day_first, month_first = parse_date(text, "dmy"), parse_date(text, "mdy")
            if day_first and month_first:
                self.doubtful = self.doubtful or (text if day_first != month_first else None)
                self.serial = self.serial or (text if is_serial(text) else None)
            elif day_first or month_first:
                self.votes["dmy" if day_first else "mdy"] += 1

    @property
    def orders(self) -> set[str]:
        return {order for order, votes in self.votes.items() if votes}

    def check_zone(self, column: str) -> None:
        """Refuses times in UTC that are one place's midnight, summer and winter, and so a day early."""
        early, late = min(self.utc_times, default=0), max(self.utc_times, default=0)
        one_midnight = len(self.utc_times) <= 2 and late - early in (0, _HOUR, _DAY - _HOUR)
        if one_midnight and late % 900 == 0 and late >= 10 * _HOUR:
            raise InputError(
                "ambiguous_time_zone",
                f"The times in column {column!r} are in UTC, and {late // _HOUR}:{late % _HOUR // 60:02} "
                "looks like midnight of the next day in another zone. Set `time_zone` to that zone, such as "
                "`Europe/Paris`, or to `UTC` to take the dates as they are written.",
            )

    def decide(self, column: str, elsewhere: set[str]) -> str:
        """Returns the column's order, or refuses. `elsewhere` has those of the file's other columns."""
        orders = self.orders or elsewhere
        if len(orders) == 1:
            return next(iter(orders))
        if self.doubtful:
            raise InputError(
                "ambiguous_date",
                f"In column {column!r}, {self.doubtful!r} could be {parse_date(self.doubtful, 'dmy')} or "
                f"{parse_date(self.doubtful, 'mdy')}. Set `date_format` to `dmy` for the first or `mdy` for "
                "the second.",
            )
        return "mdy" if self.votes["mdy"] > self.votes["dmy"] else "dmy"
