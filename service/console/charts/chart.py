"""A chart as a value: what it shows, and nothing of how it is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

Values = Sequence[float | None]


@dataclass(frozen=True)
class Series:
    """`low` and `high` are a band about a line, or whiskers on points. A `range` has only those."""

    label: str
    y: Values
    kind: Literal["line", "marked", "faint", "points", "bars", "range"] = "line"
    low: Values | None = None
    high: Values | None = None
    x: Sequence[float] | None = None  # in place of the chart's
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
    exposure_label: str = "Exposure"
    reference: float | Literal["diagonal"] | None = None
    log_x: bool = False
    log_y: bool = False
    whole_x: bool = False
    percent: bool = False
    from_zero: bool = False
    ceiling: float | None = None
    wide: bool = False
