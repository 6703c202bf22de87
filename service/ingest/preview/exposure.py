"""This module finds the exposure, and whether it is years, months, days or a volume."""

import math
import re

import numpy as np

from service.ingest.preview import headers as h
from service.ingest.preview.column import Column, correlation, logarithms
from service.ingest.preview.draft import Choice, Draft, listed
from service.ingest.rows.exposure import would_be_doubted

_LEAST_CLAIMS = 30
_BARE = rf"(?:(?:{h.COUNT}) (?:of |de )?)?(?:{h.MONTHS}|{h.DAYS})"  # a header with nothing but the unit


def _readings(column: Column) -> list[Choice]:
    """Returns the ways in which a column could be the exposure. There is one if the file settles it."""
    years, months, days = (
        Choice(f"{column.name}, in {unit}", [column], {"exposure_unit": unit})
        for unit in ("years", "months", "days")
    )
    volume = Choice(f"{column.name}, as a volume", [column], exposure_kind="volume")
    if (column.says(h.VOLUME) and not _is_fraction(column)) or not column.within(0, 1500):
        return [volume]
    if column.says(h.DAYS) or column.share(364, 366) >= 0.1:
        return [days]
    if column.says(h.MONTHS, r"\bmonth\b") or (column.share(12, 12) >= 0.1 and column.share(0, 12) >= 0.99):
        return [months]
    if not would_be_doubted(column.values):
        return [Choice.of(column)]
    if column.highest > 400 or column.says(r"years|yrs"):
        return [volume]
    return [days, volume] if column.highest > 36 else [months, days, years]


def _elasticity(column: Column, draft: Draft) -> float | None:
    """Says how claims grow with a column: 1 if in proportion, 0 if not at all. None if too few tell."""
    outcomes = draft.possible("claims", "amount")
    claims = np.nansum([outcome.numbers for outcome in outcomes], axis=0) if outcomes else np.zeros(1)
    if (claims > 0).sum() < _LEAST_CLAIMS:
        return None
    sizes, claims = column.numbers[column.numbers > 0], claims[column.numbers > 0]
    if len(sizes) < 2 or not (large := sizes > sizes.mean()).any() or large.all():
        return None
    more = (claims[large].sum() + 0.5) / (claims[~large].sum() + 0.5) * (~large).sum() / large.sum()
    return math.log(max(more, 1e-9)) / math.log(sizes[large].mean() / sizes[~large].mean())


def _fills_years(column: Column, full: float, often: float) -> bool:
    """Tells whether a column is often the `full` number of a year, within a day, and hardly ever more."""
    slack = full // 365
    return (
        column.distinct > 1
        and column.share(full - slack, full + slack) >= often
        and column.within(0, full + slack)
    )


def _is_year_of_time(column: Column) -> bool:
    """Tells whether a column is days or months, by its header and by its values."""
    return (column.says(h.DAYS, h.DURATION) and _fills_years(column, 365, 0.1)) or (
        column.says(h.MONTHS, h.DURATION) and _fills_years(column, 12, 0.3)
    )


def _is_length(column: Column) -> bool:
    """Tells whether a column is days or months, up to a year's, and some rows have less than a year."""
    is_singular = column.says(r"\bmonth\b") and column.says(h.COUNT, r"insured|covered")
    full = 366 if column.says(h.DAYS) else 12 if column.says(h.MONTHS) or is_singular else 0
    return (
        bool(full) and column.within(0, full) and column.lowest < min(full, 365) and not column.says(h.EVENT)
    )


def _is_cover(column: Column) -> bool:
    """Tells whether a column is such a length, and its header says that it is that of the cover."""
    is_named = column.says(h.COVER, h.DURATION) or re.fullmatch(_BARE, column.words) is not None
    return is_named and not column.says(h.AGE, h.PAST, h.WAITING) and _is_length(column)


def _may_be_cover(column: Column) -> bool:
    """Tells whether to ask of a column: a length of something, or months insured that may be a tenure."""
    is_longer = column.says(h.MONTHS) and column.says(h.COVER, h.DURATION) and 12 < column.highest <= 36
    return not column.says(h.WAITING) and (is_longer or (column.distinct > 1 and _is_length(column)))


def _is_fraction(column: Column) -> bool:
    return column.kind == "number" and column.share(0.001, 1.01) >= 0.95 and column.share(0.99, 1.01) >= 0.1


def find_exposure(draft: Draft) -> None:
    """Gives the role `exposure`, or asks for it. With none, each row is a year or has its dates."""
    sizes = draft.where(
        lambda c: c.within(0, np.inf) and c.highest > 0 and not c.says(h.DERIVED, h.CLAIM, h.PAST)
    )
    named = [
        c for c in sizes if c.says(h.EXPOSURE) and (c.distinct > 2 or c.lowest > 0 or len(c.values) < 50)
    ]
    sizes = [c for c in sizes if not c.says(h.AGE) and c.share(0, 0) < 0.2]
    found = named or [c for c in sizes if _is_year_of_time(c) or (c.says(h.DURATION) and _is_fraction(c))]
    doubtful = []
    if not found and not draft.of("start"):
        found = [c for c in sizes if _is_cover(c)]
    if not found and not draft.of("start"):
        growth = {column: _elasticity(column, draft) for column in sizes if column.distinct > 2}
        in_step = [c for c, slope in growth.items() if slope is not None and 0.5 <= slope <= 1.6]
        found = [c for c in in_step if c.says(h.VOLUME, h.DAYS, h.MONTHS, h.DURATION)]
        doubtful = [c for c in sizes if _may_be_cover(c)]
        doubtful += [c for c, slope in growth.items() if slope is None and c.says(h.VOLUME, h.DAYS, h.MONTHS)]
        doubtful += [c for c, slope in growth.items() if _is_fraction(c) and (slope is None or slope > 0.2)]
        doubtful += [
            c
            for c, slope in growth.items()
            if _fills_years(c, 365, 0.1)
            or (_fills_years(c, 12, 0.3) and c.highest <= 13 and (slope or 1) > 0.2)
        ]
        doubtful += [
            c for c in growth if c.kind == "number" and c.says(h.DURATION) and (growth[c] or 1) > 0.1
        ]
        # An amount, or a large count, means little without the size of what it is on.
        if draft.possible("amount") or any(c.share(5, np.inf) > 0.3 for c in draft.possible("claims")):
            doubtful += in_step
    again = [
        c for i, c in enumerate(found) if any(correlation(c.numbers, x.numbers) > 0.999 for x in found[:i])
    ]
    choices = [x for c in dict.fromkeys(found or doubtful) if c not in again for x in _readings(c)]
    if found and len(choices) == 1:
        draft.choose("exposure", choices[0])
    elif choices:
        columns = list(dict.fromkeys(choice.columns[0] for choice in choices))
        none = [] if found else [Choice("None of them: each row is a year", [])]
        draft.ask(
            "exposure", f"What is each row's exposure? It could be {listed(columns)}.", [*choices, *none]
        )
    for exposure in draft.possible("exposure"):
        same = [column for column in draft.free if column.is_numeric and _is_again(column, exposure)]
        draft.leave([*again, *same], f"It measures what {exposure.name!r} does.")
    spans = draft.where(
        lambda c: c.says(h.EXPOSURE) or (c.is_numeric and (_is_year_of_time(c) or _is_cover(c)))
    )
    if draft.possible("exposure", "start"):
        draft.leave(spans, "It measures the exposure again.")
    elif spans:
        draft.leave(spans, "It is named as an exposure, but does not look like one in years, months or days.")
        message = f"Each row counts as a year. If {listed(spans)} gives the exposure, write that in years."
        draft.warn("no_exposure_column", message)


def _is_again(column: Column, exposure: Column) -> bool:
    """Tells whether a column is an amount that goes with the exposure, or the exposure's logarithm."""
    logs = logarithms(exposure)
    is_size = (
        correlation(column.numbers, exposure.numbers) > 0.9 and correlation(logarithms(column), logs) > 0.7
    )
    # An earned premium is in proportion to the time, though its rate varies.
    closeness = correlation(logarithms(column), logs) if exposure.highest <= 366 else 0.0
    is_earned = closeness > 0.6 and 0.8 < closeness * np.nanstd(logarithms(column)) / np.nanstd(logs) < 1.2
    return is_size or bool(is_earned) or correlation(column.numbers, logs) > 0.999
