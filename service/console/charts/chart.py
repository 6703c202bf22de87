"""A chart is a value that says what it shows, and nothing of how it is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

Values = Sequence[float | None]


@dataclass(frozen=True)
class Series:
    """A series is a line, points or bars. `low` and `high` are its band or whiskers, or all of a `range`."""

    label: str
    y: Values
    kind: Literal["line", "marked", "faint", "points", "dashes", "bars", "range"] = "line"
    low: Values | None = None
    high: Values | None = None
    base: Values | None = None  # where bars start
    texts: Sequence[str] | None = None  # above bars
    style: int | None = None  # so that one thing looks the same on every chart; by default, its position


@dataclass(frozen=True)
class Chart:
    title: str
    note: str
    x: Sequence[float] | Sequence[str]
    x_label: str
    y_label: str
    series: Sequence[Series]
    exposure: Sequence[float] | None = None  # drawn beneath
    reference: float | Literal["diagonal"] | None = None
    log_x: bool = False
    log_y: bool = False
    whole_x: bool = False
    percent: bool = False
    from_zero: bool = False
    ceiling: float | None = None
    wide: bool = False
