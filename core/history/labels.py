"""People write a period as a label: a year such as `2023/24` or `FY2023`, or a month or a quarter."""

import datetime as dt
import re

_YEAR = r"(?P<year>(?:19|20|21)[0-9]{2})"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_SPANS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}(?:[-/ ]?m|[-/])?(?P<month>0[1-9]|1[0-2])",
        rf"{_YEAR}(?:[-/ ]?m|[-/])(?P<month>[1-9])",
        rf"(?P<month>0?[1-9]|1[0-2])[-/]{_YEAR}",
        rf"{_NAMED}[-/ ]?{_YEAR}",
        rf"{_YEAR}[-/ ]?{_NAMED}",
        rf"{_YEAR}[-/ ]?[qtk](?P<quarter>[1-4])",
        rf"[qtk](?P<quarter>[1-4])[-/ ]?{_YEAR}",
    )
]
_WORD = (
    r"(?:[facpu]y|uwy?|gj|y|yr|p|(?:(?:policy|fiscal|financial) )?year|p[eé]riode?|season|saison"
    r"|an|ann[eé]e|exercice|jahr|jaar|a[nñ]o|anno|år|rok)"
)
_LABEL = re.compile(
    rf"(?:{_WORD}[-_. ]*)?(?P<first>[0-9]{{1,4}})(?: ?[-/–] ?(?P<next>[0-9]{{2}}|[0-9]{{4}}))?", re.IGNORECASE
)


def number_of(label: str) -> int | None:
    """Reads a label as a year or a period's number. A year that runs into the next is the first of them."""
    if not (match := _LABEL.fullmatch(label.strip())):
        return None
    first, following = int(match["first"]), match["next"]
    if following and (first < 1000 or int(following) != (first + 1) % 10 ** len(following)):
        return None
    return first


def span_of(label: str) -> tuple[dt.date, dt.date] | None:
    """Reads a label such as `202301` or `Q1 2023` as the first and last day of its month or quarter."""
    for pattern in _SPANS:
        if match := pattern.fullmatch(label.strip()):
            parts = match.groupdict()
            if quarter := parts.get("quarter"):
                first, after = 3 * int(quarter) - 3, 3 * int(quarter)
            else:
                after = int(parts.get("month") or _MONTHS.index(parts["name"].lower()) + 1)
                first = after - 1
            year = int(parts["year"])
            following = dt.date(year + after // 12, after % 12 + 1, 1)
            return dt.date(year, first + 1, 1), following - dt.timedelta(days=1)
    return None


def month_among(labels: list[str]) -> str | None:
    """Returns one of a column's distinct labels if they are months or quarters, and so are no years.

    `2011-12` could be either. It is a year beside others like `2010-11`, or with a slash.
    """
    spans = [label for label in labels if span_of(label)]
    if all(number_of(label) is not None for label in spans) and (len(labels) > 1 or "/" in "".join(spans)):
        return None
    return min(spans) if 2 * len(spans) > len(labels) else None
