"""Small random books whose policies have had a real life: terms, open ends, cancellations and odd claims."""

import datetime as dt
from dataclasses import replace

import numpy as np
import polars as pl

from core.history.periods import OPTIONAL_CLAIM_SCHEMA, OPTIONAL_PERIOD_SCHEMA, Claim, History, PlacedClaim
from core.history.terms import span_exposure
from tests.core.rating import books
from tests.core.rating.books import history_of, random_policies

DAY = dt.timedelta(1)


class Life(list):
    """A policy's periods, with its claims that fall in none."""

    unmatched = ()


def quote(model, periods, **asked):
    """The quote of a list of periods, or of a `Life`."""
    return books.quote(model, periods, unmatched=getattr(periods, "unmatched", ()), **asked)


def random_lives(seed, dated):
    random = np.random.default_rng([seed, 1])

    def pick(*values):
        return values[random.integers(len(values))]

    def claim_in(row, claim):
        date = claim.date
        if dated and row.end.year > 2050 and date:
            date = row.period + pick(0, 200, 400, 900, 2500) * DAY
        reported = pick(None, None, (date or row.period) + pick(0, 500) * DAY) if dated else None
        name = pick(None, f"C{random.integers(100)}")
        return replace(claim, claim_id=name, date=date, reported=reported, waived=pick(False, False, True))

    lives = {}
    for name, rows in random_policies(seed, dated).items():
        life = lives[name] = Life(rows)
        last, stated = rows[-1], pick(True, False)
        if dated and random.random() < 0.35:
            leap_day = dt.date(last.period.year // 4 * 4 + 4, 2, 29)
            last.period, last.end = (
                pick(last.period, last.period, leap_day),
                pick(dt.date.max, dt.date(2099, 12, 31)),
            )
            last.exposure = pick(1.0, span_exposure(last.period, last.end) * pick(1, 1, 0.5))
        for row in rows:
            if dated and stated and random.random() < 0.9:
                row.term_end = min(row.end, row.period + 364 * DAY) + pick(0, 0, 180) * DAY
            if not dated and row.exposure and random.random() < 0.05:
                row.exposure = 12.0
            if random.random() < 0.05:
                row.factors = {**row.factors, "age": pick(0.0, 150.0)}
            row.cancelled, row.external = random.random() < (0.25 if row is last else 0.05), pick(True, False)
            row.claim_details = tuple(claim_in(row, claim) for claim in row.claim_details)
        if not dated and random.random() < 0.1:
            last.period = pick(2040, 20245)
        if random.random() < 0.2:
            moment = rows[0].period - (pick(1, 365, 367) * DAY if dated else pick(1, 2))
            life.unmatched = (PlacedClaim(moment, Claim("U", moment if dated else None)),)
    return lives


def tables_of(lives, definition, shuffle=None):
    """The same lives as tables, with every optional column, as the store would give them."""
    plain = history_of(lives, definition)
    rows = [row for life in lives.values() for row in life]
    claims = [claim for row in rows for claim in row.claim_details]
    periods = plain.periods.with_columns(
        pl.Series(name, [getattr(row, name) for row in rows], kind)
        for name, kind in OPTIONAL_PERIOD_SCHEMA.items()
        if name != "amount"
    )
    listed = plain.claims.with_columns(
        *(
            pl.Series(name, [getattr(each, name) for each in claims], kind)
            for name, kind in OPTIONAL_CLAIM_SCHEMA.items()
        ),
        moment="period",
    )
    lost = [
        {"policy_id": name, "moment": each.moment}
        | {field: getattr(each.claim, field) for field in ("claim_id", "date", "reported")}
        for name, life in lives.items()
        for each in life.unmatched
    ]
    return History(
        periods if shuffle is None else periods.sample(fraction=1, shuffle=True, seed=shuffle),
        pl.concat([listed, pl.DataFrame(lost, listed.schema)]),
    )
