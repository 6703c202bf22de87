"""This module gives each row its exposure in years: from a column in any unit, from dates, or 1."""

import datetime as dt

import numpy as np
import polars as pl

from core.errors import InputError, Notice
from core.history.checks import OPEN_VOLUME, whole_exposure
from core.history.definition import Definition
from core.history.terms import EXPOSURE_TOLERANCE, span_exposure_expr
from service.ingest.fields import Field
from service.ingest.options import ReadOptions
from service.ingest.rows.problems import Problems
from service.ingest.rows.terms import IS_OPEN

MOST_YEARS = 100
_PER_YEAR = {"years": 1, "months": 12, "days": 365}
_ROUNDING = 0.01  # of an exposure given to two decimals, or counted without its last day
_UNITS = "set `exposure_unit` to `years`, `months` or `days`"


def _tally(exposure: pl.Series) -> np.ndarray:
    """Counts the exposures above 0, those too long for years, and those that are a year in months or days."""
    return np.array([(exposure > 0).sum(), (exposure > 5).sum(), exposure.is_in([12.0, 365.0, 366.0]).sum()])


def _suggests_another_unit(positive: int, long: int, whole_years: int) -> bool:
    return bool(long > 0 and (2 * long >= positive or 5 * whole_years >= positive))


def would_be_doubted(exposure: pl.Series) -> bool:
    """Tells whether an import would refuse to take these exposures as years."""
    return _suggests_another_unit(*_tally(exposure)) or bool((exposure > MOST_YEARS).any())


def default_exposure(dated: bool) -> pl.Expr:
    return span_exposure_expr(pl.col("period"), pl.col("end")) if dated else pl.lit(1.0)


def _runs_past(day: dt.date) -> pl.Expr:
    return (pl.col("end") > day) & ~IS_OPEN


def _share_lived(day: dt.date) -> pl.Expr:
    days = (pl.col("end") - pl.col("period")).dt.total_days() + 1
    return ((pl.lit(day) - pl.col("period")).dt.total_days() + 1).clip(0) / days


def looks_earned(day: dt.date) -> pl.Expr:
    """Marks the exposures that agree with a period's days up to `day`, and not with its whole length."""
    stated, whole = pl.col("exposure"), default_exposure(True)
    gap = (stated - whole * _share_lived(day)).abs()
    return _runs_past(day) & (gap <= _ROUNDING) & (gap < (stated - whole).abs())


class Exposures:
    """Converts a file's exposures to years, and watches for signs that their unit is wrong."""

    def __init__(
        self,
        field: Field,
        definition: Definition,
        options: ReadOptions,
        observed_until: dt.date | None,
        problems: Problems,
    ) -> None:
        self._field = field
        self._dated = definition.dated
        self._is_volume = definition.exposure_kind == "volume"
        # An export's own column holds what is stored, and a volume is no time: neither is doubted.
        self._as_is = field.is_override or self._is_volume
        self._unit = "years" if self._as_is else options.exposure_unit
        self._basis = options.exposure_basis or ("written" if self._is_volume else None)
        self._observed_until = observed_until
        self._earned = 0
        self._problems = problems
        self._tally = np.zeros(3, np.int64)
        self._longest = 0.0
        self._apart = 0
        self._widest_gap = 0.0

    def in_years(self, frame: pl.DataFrame) -> pl.DataFrame:
        if not self._field.columns:
            return frame.with_columns(exposure=default_exposure(self._dated))
        stated = frame["exposure"]
        if self._dated and not self._as_is:  # the dates give the exposure of an open period
            stated = frame.select(pl.when(~IS_OPEN).then("exposure")).to_series()
        if self._unit is None:
            self._tally += _tally(stated)
            self._longest = max([self._longest, *stated.drop_nulls().top_k(1)])
            if self._tally[0] >= 100_000:  # enough to tell, and before each row becomes an error
                self.check_unit()
        # NumPy's division is exact, where Polars multiplies by the reciprocal.
        years = pl.Series(stated.to_numpy() / _PER_YEAR[self._unit or "years"], nan_to_null=True)
        absurd = (years > MOST_YEARS).fill_null(False) & (not self._as_is)
        value, remedy = pl.col("exposure"), f"Correct it, or {_UNITS}."
        message = pl.format(f"An exposure of {{}} is more than {MOST_YEARS} years. {remedy}", value)
        self._problems.add(frame.filter(absurd), "out_of_range", self._field.column, value, message)
        return frame.with_columns(exposure=years, bad=pl.col("bad") | absurd)

    def for_whole_periods(self, batch: pl.DataFrame) -> pl.DataFrame:
        """Gives good rows, once they are added up, the exposure of their whole length, as it is stored."""
        value, whole, day = pl.col("exposure"), default_exposure(True), self._observed_until
        if (negative := batch["exposure"] < 0).any():
            wrong = negative & (batch["exposure"] < -1e-9)  # less is the rounding of a full reversal
            message = pl.format("The period's exposure adds up to {}, below 0. Correct its rows.", value)
            self._problems.add(batch.filter(wrong), "out_of_range", self._field.column, value, message)
            batch = batch.filter(~wrong).with_columns(value.clip(0))
        if not (self._dated and self._field.columns) or self._field.is_override:
            return batch
        if day and self._basis != "written":
            earned = _runs_past(day) if self._basis else looks_earned(day)
            self._earned += batch.select(earned.sum()).item()
            share = _share_lived(day)
            not_begun = value if self._is_volume else whole
            at_its_rate = pl.when(share > 0).then(value / share).otherwise(not_begun)
            batch = batch.with_columns(exposure=pl.when(earned).then(at_its_rate).otherwise(value))
        if self._is_volume:
            batch = batch.filter(
                ~self._problems.check([OPEN_VOLUME], batch, {"exposure": self._field.column})
            )
        batch = batch.with_columns(exposure=whole_exposure("volume" if self._is_volume else "time"))
        if not self._is_volume:
            gaps = batch.select((value - whole).abs()).to_series()
            self._apart += int((gaps > EXPOSURE_TOLERANCE).sum())
            self._widest_gap = max([self._widest_gap, *gaps.top_k(1)])
        return batch

    def check_unit(self) -> None:
        if _suggests_another_unit(*self._tally):
            unit = "days" if self._longest > 36 else "months"
            raise InputError(
                "ambiguous_exposure_unit",
                f"The exposures in column {self._field.column!r} reach {self._longest:g}, and look like "
                f"{unit} rather than years. To say which, {_UNITS}. If they are no time, as payroll is not, "
                "set the portfolio's `exposure_kind` to `volume`.",
            )

    def warnings(self) -> list[Notice]:
        column, warnings = self._field.column, []
        if self._longest > 2:
            message = (
                f"The exposures in column {column!r} reach {self._longest:g}, and were read as years. "
                f"If they are not, {_UNITS}."
            )
            warnings.append(Notice(code="long_exposure", message=message))
        if self._earned and not self._basis:
            message = (
                f"In {self._earned:,} period(s) that run past {self._observed_until}, column {column!r} "
                "agrees with the days up to then. It was taken as already earned, and later days earn at the "
                "same rate. To settle it, set `exposure_basis` to `earned` or `written`."
            )
            warnings.append(Notice(code="exposure_already_earned", message=message))
        if self._apart:
            message = (
                f"In {self._apart:,} row(s) the exposure in column {column!r} differs from the dates, by up "
                f"to {self._widest_gap:.2f} years. The column was used; to use the dates, take it out of the "
                "definition."
            )
            warnings.append(Notice(code="exposure_differs_from_dates", message=message))
        return warnings
