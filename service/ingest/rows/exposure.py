"""This module gives each row its exposure in years: from a column in any unit, from dates, or 1."""

import numpy as np
import polars as pl

from core.errors import InputError, Notice
from core.history.earning import span_exposure_expr
from service.ingest.fields import Field
from service.ingest.options import ReadOptions
from service.ingest.rows.problems import Problems

MOST_YEARS = 100
_PER_YEAR = {"years": 1, "months": 12, "days": 365}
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


class Exposures:
    """Converts a file's exposures to years, and watches for signs that their unit is wrong."""

    def __init__(self, field: Field, dated: bool, options: ReadOptions, problems: Problems) -> None:
        self._field = field
        self._dated = dated
        self._unit = "years" if field.is_override else options.exposure_unit
        self._problems = problems
        self._tally = np.zeros(3, np.int64)
        self._longest = 0.0
        self._apart = 0
        self._widest_gap = 0.0

    def in_years(self, frame: pl.DataFrame) -> pl.DataFrame:
        if not self._field.columns:
            return frame.with_columns(exposure=default_exposure(self._dated))
        stated = frame["exposure"]
        if self._unit is None:
            self._tally += _tally(stated)
            self._longest = max([self._longest, *stated.drop_nulls().top_k(1)])
            if self._tally[0] >= 100_000:  # enough to tell, and before each row becomes an error
                self._check_unit()
        # NumPy's division is exact, where Polars multiplies by the reciprocal.
        years = pl.Series(stated.to_numpy() / _PER_YEAR[self._unit or "years"], nan_to_null=True)
        absurd = (years > MOST_YEARS).fill_null(False) & (not self._field.is_override)
        value, remedy = pl.col("exposure"), f"Correct it, or {_UNITS}."
        message = pl.format(f"An exposure of {{}} is more than {MOST_YEARS} years. {remedy}", value)
        self._problems.add(frame.filter(absurd), "out_of_range", self._field.column, value, message)
        frame = frame.with_columns(exposure=years, bad=pl.col("bad") | absurd)
        if self._dated and not self._field.is_override:
            gaps = frame.filter(~pl.col("bad")).select((value - default_exposure(True)).abs()).to_series()
            self._apart += int((gaps > 0.02).sum())
            self._widest_gap = max([self._widest_gap, *gaps.top_k(1)])
        return frame

    def _check_unit(self) -> None:
        if _suggests_another_unit(*self._tally):
            unit = "days" if self._longest > 36 else "months"
            raise InputError(
                "ambiguous_exposure_unit",
                f"The exposures in column {self._field.column!r} reach {self._longest:g}, and look like "
                f"{unit} rather than years. To say which, {_UNITS}.",
            )

    def conclude(self) -> list[Notice]:
        self._check_unit()
        column, warnings = self._field.column, []
        if self._longest > 2:
            message = (
                f"The exposures in column {column!r} reach {self._longest:g}, and were read as years. "
                f"If they are not, {_UNITS}."
            )
            warnings.append(Notice(code="long_exposure", message=message))
        if self._apart:
            message = (
                f"In {self._apart:,} row(s) the exposure in column {column!r} differs from the dates, by up "
                f"to {self._widest_gap:.2f} years. The column was used; to use the dates, take it out of the "
                "definition."
            )
            warnings.append(Notice(code="exposure_differs_from_dates", message=message))
        return warnings
