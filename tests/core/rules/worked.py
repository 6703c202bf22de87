"""Policies whose bills can be worked by hand: n claims in T years give (1 + n) / (1 + 0.1 × T)."""

import datetime as dt

import numpy as np
import polars as pl
import pytest

from core.errors import InputError
from core.history.book import LEVEL_SCALE, Book
from core.history.definition import Definition
from core.history.periods import Claim, History, Period
from core.history.rows import rows_of
from core.history.viewpoint import viewpoint
from core.model import load_model
from core.rating.renewal import Renewal, rated
from core.rating.schedule import Schedule
from tests.core.rating.books import flat
from tests.core.rating.lives import Life, quote, tables_of

D = dt.date.fromisoformat
LIMITS = {"change_limits": [-0.1, 0.25]}


def model(dated=False, counted=None, **rules):
    time = {"start": "from", "end": "to"} if dated else {"period": "year"}
    definition = Definition(columns={"policy_id": "id", "claims": "n", "prior_frequency": "f", **time})
    return load_model({"variance": "constant", "sigma2": 1, "counted": counted, "rules": rules}, definition)


def start(year, dated):
    return dt.date(year, 1, 1) if dated else year


def term(first, last, claims=0, exposure=1.0, **more):
    """`claims` is a bare count, or a list of claims."""
    count, listed = (claims, ()) if isinstance(claims, int) else (len(claims), tuple(claims))
    return Period(first, exposure, count, end=last, prior_frequency=0.1, claim_details=listed, **more)


def years(first, claims, dated=False):
    """Calendar years with these claims. A year with `None` is missing."""
    return [
        term(start(year, dated), dt.date(year, 12, 31) if dated else None, own)
        for year, own in enumerate(claims, first)
        if own is not None
    ]


def claim(day, reported=None, **more):
    """A claim whose id is its day."""
    return Claim(**{"claim_id": day, "date": D(day), "reported": reported and D(reported)} | more)


def bill(models, periods, period, **seen):
    """The quote under a model or a schedule. A renewal's row must say the same, or give the same error."""
    schedule = models if isinstance(models, Schedule) else Schedule.of(models)
    seen = seen or {"observed_until": D("2040-01-01")}
    row = _renewed(schedule, periods, period, seen)
    try:
        answer = quote(schedule, periods, period=period, **seen)
    except InputError as error:
        assert row["error"] == f"{error.code}: {error.detail}"
        raise
    shown = flat(answer)
    for name in {"coefficient", "previous_coefficient", "level", "warnings", "refer"} & row.keys():
        assert row[name] == pytest.approx(shown[name]), name
    return answer


def _renewed(schedule, periods, period, seen):
    definition = next(iter(schedule.models.values())).definition
    stored = tables_of({"A": periods if isinstance(periods, Life) else Life(periods)}, definition)
    scales = [row.scale_version and schedule.scale_text(row.scale_version) for row in periods]
    stored = History(stored.periods.with_columns(pl.Series(LEVEL_SCALE, scales, pl.String)), stored.claims)
    book, days = Book(rows_of(stored), definition), np.array([schedule.calendar.day(period)])
    (table,) = rated(
        Renewal(book, np.array([0]), days, viewpoint(definition, **seen), 0), schedule, []
    ).values()
    return table.row(0, named=True)


def left_out(answer):
    """The id, or else the count, and the reason of each claim that did not count."""
    return [(each["claim_id"] or each["claims"], each["reason"]) for each in answer["claims_left_out"]]


def warned(answer):
    """The severity of each warning by its code, but for the note that terms were replayed."""
    found = {each["code"]: each["severity"] for each in answer["warnings"]}
    return {code: severity for code, severity in found.items() if code != "previous_coefficient_replayed"}
