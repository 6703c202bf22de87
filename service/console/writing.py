"""These functions write numbers and times as the pages and the charts show them."""

import datetime as dt
import math
import re

_NOTHING = "–"


def number(value: float | None, places: int = 0, sign: str = "") -> str:
    if value is None:
        return _NOTHING
    if abs(value) >= 1e12:
        return f"{value:{sign}.3g}".replace("-", "−")
    return f"{value:{sign}z,.{places}f}".replace("-", "−")


def digits(value: float | None, significant: int = 3) -> str:
    """Writes a number of any size to so many significant digits."""
    if not value:
        return number(value)
    if abs(value) < 1e-6:
        return f"{value:.{significant}g}".replace("-", "−")
    return number(value, max(significant - 1 - math.floor(math.log10(abs(value))), 0))


def percent(value: float | None, places: int = 1, sign: str = "") -> str:
    return _NOTHING if value is None else f"{number(100 * value, places, sign)}%"


def p_value(value: float | None) -> str:
    return "< 0.001" if value is not None and value < 0.001 else number(value, 3)


def cell(value: object) -> str:
    """Writes a value of the user's own, as near as can be to how it was written."""
    if value is None:
        return _NOTHING
    return f"{value:.10g}" if isinstance(value, float) else str(value) or "(empty)"


def moment(value: dt.datetime) -> str:
    return f"{value:%Y-%m-%d %H:%M} UTC"


def short(value: float) -> str:
    """Writes a number for an axis, in thousands or millions if it is large."""
    size, suffix = (1e6, "M") if abs(value) >= 1e6 else (1e3, "k") if abs(value) >= 1e4 else (1, "")
    return f"{value / size:z.6g}{suffix}".replace("-", "−")


def band(level: str) -> str:
    """Writes a band such as `[25,30)` as it is said, and leaves any other level as it is."""
    if not (ends := re.fullmatch(r"[(\[](-inf|[-+.\de]+),(inf|[-+.\de]+)\)", level)):
        return level
    low, high = map(float, ends.groups())
    if math.isinf(low) or math.isinf(high):
        return f"<{short(high)}" if math.isinf(low) else f"{short(low)}+"
    return f"{short(low)}{' to ' if low < 0 else '–'}{short(high)}"
