"""The terms of a whole table of periods: what `terms.py` does for one. Dates here are numbers of days."""

import datetime as dt

import numpy as np
import polars as pl

from core.history.left_out import KEYS, count_columns, counts_of, place_in_period
from core.history.periods import History
from core.history.terms import LEAST_RATE, OPEN_YEARS, span_exposure_expr
from core.numerics.arrays import Bools, Ints

NO_DAY = -(2**40)  # stands for a missing date, and comes before every real one


def day_number(day: dt.date) -> int:
    """The days since 1970, which is how NumPy and Polars hold a date."""
    return (day - dt.date(1970, 1, 1)).days


_LAST_DAY = day_number(dt.date.max)


def days_of(dates: pl.Series) -> Ints:
    """A column of dates as numbers of days."""
    return dates.to_physical().cast(pl.Int64).fill_null(NO_DAY).to_numpy()


def anniversaries(days: Ints, years: Ints | int) -> Ints:
    """Computes `anniversary` for many days."""
    dates = days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    later = (months + 12 * years).astype("datetime64[D]") + (dates - months)
    return np.asarray(np.minimum(later.astype(np.int64), _LAST_DAY))


def years_until(days: Ints, last: Ints | int) -> Ints:
    """The number of each day's latest anniversary up to `last`. It is negative before the day itself."""
    last = np.minimum(last, _LAST_DAY - 1)
    first_year, last_year = (
        np.asarray(x).astype("datetime64[D]").astype("datetime64[Y]") for x in (days, last)
    )
    years = (last_year - first_year).astype(np.int64)
    return np.asarray(years - (anniversaries(days, years) > last))


def are_open(starts: Ints, ends: Ints) -> Bools:
    """Computes `is_open` for many periods, whose ends are all given."""
    found = (ends == _LAST_DAY) | (ends - starts >= 365 * OPEN_YEARS)
    long = np.flatnonzero(found)
    found[long] = ends[long] >= anniversaries(starts[long], OPEN_YEARS)
    return np.asarray(found)


def open_rows(periods: pl.DataFrame) -> Bools:
    """Which of a table's dated periods are open."""
    return are_open(days_of(periods["period"]), days_of(periods["end"]))


def term_ends(periods: pl.DataFrame) -> Ints:
    """Computes `term_end_of` for each of a table's dated periods."""
    if "term_end" not in periods.columns:
        return np.full(periods.height, NO_DAY)
    ends = days_of(periods["term_end"])
    return np.where(are_open(days_of(periods["period"]), ends), NO_DAY, ends)


def anchors(periods: pl.DataFrame) -> tuple[Ints, Ints]:
    """For open periods: the day whose anniversaries they renew on, and the number of the first such."""
    ends = term_ends(periods)
    unstated = ends == NO_DAY
    return np.where(unstated, days_of(periods["period"]), ends + 1), unstated.astype(np.int64)


def closed(history: History, as_of: dt.date) -> History:
    """The history with each open period replaced, in its place, by its `lived_terms`."""
    return closed_with_origins(history, as_of)[0]


def closed_with_origins(history: History, as_of: dt.date) -> tuple[History, Ints | None]:
    """Gives the `closed` history, and the stored row that each row comes from: None if none is open."""
    periods, claims = history.periods, history.claims
    if "end" not in periods.columns or not (is_open := open_rows(periods)).any():
        return history, None
    opened = periods.filter(is_open)
    anchor, first = anchors(opened)

    def term_of(owner: Ints, days: Ints | int) -> Ints:
        return np.maximum(years_until(anchor[owner], days) - first[owner] + 1, 0)

    def start_of(owner: Ints, term: Ints) -> pl.Series:
        later = anniversaries(anchor[owner], first[owner] + term - 1)
        return pl.Series("period", np.where(term > 0, later, days_of(opened["period"])[owner])).cast(pl.Date)

    last_term, moved = term_of(np.arange(opened.height), day_number(as_of)), None
    if claims is not None:
        owners = opened.select(*KEYS, count="claims").with_row_index("owner")
        own = claims.with_row_index("claim").join(owners, on=KEYS, maintain_order="left")
        owner = own["owner"].to_numpy().astype(np.int64)
        term = term_of(owner, days_of(own["date"].fill_null(own["period"])))
        np.maximum.at(last_term, owner, term)
        moved = own.with_columns(to=start_of(owner, term)).filter(
            (place_in_period() < pl.col("count")) & (pl.col("to") != pl.col("period"))
        )
        claims = claims.with_columns(claims["period"].clone().scatter(own["claim"], start_of(owner, term)))

    owner = np.repeat(np.arange(opened.height), last_term + 1)
    term = np.arange(len(owner)) - np.repeat(np.cumsum(last_term + 1) - last_term - 1, last_term + 1)
    terms = _terms(opened[owner], start_of(owner, term), start_of(owner, term + 1), moved)
    if "cancelled" in terms.columns:
        terms = terms.with_columns(pl.col("cancelled") & pl.Series(term == last_term[owner]))
    origins = np.concatenate([np.flatnonzero(~is_open), np.flatnonzero(is_open)[owner]])
    order = origins.argsort(kind="stable")
    return History(pl.concat([periods.filter(~is_open), terms], how="diagonal")[order], claims), origins[
        order
    ]


def _terms(
    stored: pl.DataFrame, start: pl.Series, renewal: pl.Series, moved: pl.DataFrame | None
) -> pl.DataFrame:
    """Makes terms of rows that repeat their open period. `moved` are the claims that go `to` a later term."""
    is_first, end = stored["period"] == start, renewal - dt.timedelta(days=1)
    rate = pl.col("exposure") / span_exposure_expr(pl.col("period"), pl.col("end"))
    yearly = pl.when(rate >= LEAST_RATE).then(rate).otherwise(1.0)
    terms = stored.with_columns(
        start, end=end, term_end=end, exposure=yearly * span_exposure_expr(pl.lit(start), pl.lit(end))
    )
    names = count_columns(stored)
    if moved is None:
        gone = come = stored.select(pl.col(names) * 0)
    else:
        gone, come = counts_of(stored, moved), counts_of(terms, moved.with_columns(period="to"))
    of_first = pl.when(is_first)
    return terms.with_columns(
        *(
            of_first.then((pl.col(name) - gone[name]).clip(0)).otherwise(pl.col(name).clip(0, come[name]))
            for name in names
        ),
        *(of_first.then(name) for name in ("billed_coefficient", "billed_level") if name in stored.columns),
    )
