"""These types hold what a user may say about a file, and how large it may be."""

import codecs
import datetime as dt
import io
import re
import zoneinfo
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from core.errors import InputError
from core.frozen import Frozen
from core.history.definition import Definition, OnMissing

_Text = Annotated[str, Field(min_length=1, max_length=100, pattern=r"^[^\x00]+$")]
_MARKS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "point": ".", "dot": "."}


class FileOptions(Frozen):
    """File options say how to read a file. Each is needed only where the file cannot settle the matter."""

    sheet: _Text | None = Field(
        None, description="A sheet or an R data frame, by name or by position from 1."
    )
    encoding: _Text | None = Field(None, description="Such as `utf-8`, `windows-1252` or `windows-1250`.")
    delimiter: _Text | None = Field(None, description="One character, or `tab`.")
    header_row: int | None = Field(None, ge=1, le=1000, description="The row of the column names, from 1.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    date_format: _Text | None = Field(None, description="`dmy`, `mdy`, `ymd`, or a pattern like `%d/%m/%Y`.")
    time_zone: _Text | None = Field(
        None, description="Such as `Europe/Paris`: times in UTC then have the date that they have there."
    )

    @field_validator("time_zone")
    @classmethod
    def _zone_is_known(cls, value: str | None) -> str | None:
        if value is None:
            return None
        for zone in zoneinfo.available_timezones():
            if zone.casefold() == value.casefold() and ("/" in zone or zone.isupper()):
                return zone
        raise ValueError(f"{value!r} is not a known time zone: give one such as `Europe/Paris`, or `UTC`")

    @field_validator("delimiter", "decimal", mode="before")
    @classmethod
    def _mark_may_be_named(cls, value: Any) -> Any:
        return _MARKS.get(value.lower(), value) if isinstance(value, str) else value

    @field_validator("delimiter")
    @classmethod
    def _delimiter_is_one_character(cls, value: str | None) -> str | None:
        if value and (len(value) > 1 or not value.isascii() or value.isalnum() or value in '"\r\n'):
            raise ValueError(f"{value!r} cannot separate cells: give one character such as `;`, or `tab`")
        return value

    @field_validator("encoding")
    @classmethod
    def _encoding_is_known(cls, value: str | None) -> str | None:
        if value is None:
            return None
        try:
            io.TextIOWrapper(io.BytesIO(), encoding=value)  # refuses codecs that are not for text
            return codecs.lookup(value).name
        except (LookupError, ValueError):
            raise ValueError(f"{value!r} is not a known encoding: try `utf-8` or `windows-1252`") from None

    @field_validator("date_format")
    @classmethod
    def _date_format_gives_an_order(cls, value: str | None) -> str | None:
        if value and date_order(value) is None:
            raise ValueError(f"{value!r} is no date format: give `dmy`, `mdy`, `ymd` or one like `%d/%m/%Y`")
        return value


class ReadOptions(FileOptions):
    """Read options add those that apply once the columns have roles."""

    layout: Literal["long", "wide"] = Field(
        "long",
        description="`wide` has one row a policy, and columns like `Claims2023` for the stem `Claims`.",
    )
    exposure_basis: Literal["written", "earned"] | None = Field(
        None,
        description="Whether the exposure of a period that runs past `observed_until` is that of its whole "
        "length, or of the days up to then. Left out, the one that agrees with its dates.",
    )
    exposure_unit: Literal["years", "months", "days"] | None = Field(
        None, description="Left out, years; a file that looks otherwise is refused."
    )
    end_inclusive: bool = Field(True, description="Whether the `end` date is itself covered.")
    on_duplicate: Literal["error", "first", "last", "sum"] = Field(
        "error", description="For a policy and period, or a claim id, that is in the file twice."
    )
    on_missing: OnMissing = Field(
        "error", description="`keep` stores a row whose numeric factor or age is empty, as a gap."
    )

    def check(self, definition: Definition, observed_until: dt.date | None) -> None:
        """Refuses options that cannot apply to a file of this portfolio's periods."""
        roles = definition.columns
        if self.layout == "wide" and (definition.dated or not roles.policy_id):
            fault = (
                "`layout=wide` needs a `policy_id`, and periods that are numbered. Define the portfolio so."
            )
        elif self.exposure_unit and definition.exposure_kind == "volume":
            fault = f"`exposure_unit` is {self.exposure_unit}, but exposure is a volume here. Leave it out."
        elif self.exposure_basis and not (definition.dated and roles.exposure):
            fault = "`exposure_basis` is for a portfolio with `start` and an `exposure` column. Leave it out."
        elif self.exposure_basis == "earned" and not observed_until:
            fault = (
                "`exposure_basis` is earned, so give the day up to which it is earned as `observed_until`."
            )
        else:
            return
        raise InputError("invalid_options", fault)


def date_order(date_format: str) -> str | None:
    """Returns `dmy`, `mdy` or `ymd` for that word, or for a format such as `DD/MM/YYYY` or `%d/%m/%Y`."""
    if "%" in date_format:
        letters = "".join(re.findall(r"%([dmbByY])", date_format)).lower().replace("b", "m")
    else:
        letters = "".join(dict.fromkeys(re.findall(r"[a-z]", date_format.lower())))
    return letters if letters in ("dmy", "mdy", "ymd") else None


@dataclass(frozen=True)
class Limits:
    upload_bytes: int = 1 << 30  # also after unpacking
    columns: int = 1000
    periods_per_policy: int = 500
