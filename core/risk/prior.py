"""What a model expects of a period before it sees any claim: its frequency, and the variance around that."""

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from core.errors import InputError, Notice
from core.history.ages import OLDEST, aged, impossible, with_ages
from core.history.factors import cell_keys, table_of
from core.history.periods import FactorValue, Period, When, factor_column
from core.history.rows import Rows
from core.history.timing import Timing
from core.numerics.arrays import Bools, Floats, distinct
from core.risk.outcome import Outcome
from core.tariff.evaluation import NO_NOTES, Frequencies, failing, notes
from core.tariff.tariff import Tariff
from core.variance.link import Link

# Past these the solver's matrices lose every digit. No real policy comes near.
MOST_EXPECTED = 1e9
MOST_INFORMATION = 1e12


@dataclass(slots=True)
class Prior:
    """One period's factors, with the prior frequency and the link's variance that follow from them."""

    factors: Mapping[str, FactorValue]  # as a tariff reads them
    frequency: float
    variance: float
    stated: Mapping[str, FactorValue] = field(default_factory=dict)  # as stored: an age is a date or a year
    trend: float = 1.0  # of a quoted period; a past one has its own in `Past.exposures`


class Past(NamedTuple):
    """The periods that a quote draws on, each with its prior and its expected claims."""

    periods: list[Period]
    priors: list[Prior]
    expected: list[float]
    exposures: list[float]  # times the trend, and the share of their claims that are known

    def between(self, low: int, high: int) -> "Past":
        """The periods from the place `low` up to `high`."""
        return Past(
            self.periods[low:high], self.priors[low:high], self.expected[low:high], self.exposures[low:high]
        )


@dataclass(frozen=True)
class PriorRows:
    """The priors of all rows of a shard, as arrays.

    `errors` and `warnings` have `row`, `code` and `message`. A row that `failed` has harmless numbers.
    """

    rows: Rows
    as_of: dt.date | None
    timing: Timing
    exposure: Floats  # times the trend, and the share of each row's claims that are known
    frequency: Floats
    expected: Floats
    claims: Floats  # counts, or capped amounts
    variance: Floats
    failed: Bools
    errors: pl.DataFrame
    warnings: pl.DataFrame


@dataclass(frozen=True)
class PriorModel:
    """The a priori part of a model. `tariff` is None if the portfolio brings its own."""

    tariff: Tariff | None
    calibration: float
    link: Link
    outcome: Outcome = field(default_factory=Outcome)
    timing: Timing = field(default_factory=Timing)
    trained_as_of: dt.date | None = None
    ages: tuple[str, ...] = ()  # the factors that are rated as the whole years at a period's start

    def one(
        self,
        stated: Mapping[str, FactorValue],
        start: When | None,
        own_frequency: float | None,
        warnings: list[Notice] | None,
    ) -> Prior:
        """The prior of the period from `start`. The tariff's warnings are added to the list, once each."""
        factors = aged(stated, self.ages, start) if self.ages else stated
        if self.tariff is not None:
            frequency = math.exp(self.tariff.evaluator.one(factors, warnings))
        elif own_frequency is not None and own_frequency > 0:
            frequency = own_frequency
        else:
            raise _no_prior_frequency()
        return Prior(factors, frequency, self.link.one(frequency), stated)

    def exposure_of(self, row: Period, as_of: dt.date | None) -> float:
        """A past period's earned exposure, times its trend and the share of its claims known on `as_of`."""
        return row.exposure * self.timing.one(row, as_of) if self.timing else row.exposure

    def expected_claims(self, exposure: float, prior: Prior) -> float:
        """The claims that the calibrated tariff expects of a period."""
        expected = self.calibration * exposure * prior.frequency
        count = expected / self.outcome.dispersion
        if not (count < MOST_EXPECTED and count * prior.variance < MOST_INFORMATION):
            raise _extreme_history()
        return expected

    def past(
        self, periods: Sequence[Period], quoted: Prior, warnings: list[Notice], as_of: dt.date | None
    ) -> Past:
        """The periods that inform. What one does not state is taken from the quoted period."""
        rows, prior = [row for row in periods if row.informs], quoted
        exposures = (
            [self.exposure_of(row, as_of) for row in rows] if self.timing else [x.exposure for x in rows]
        )
        priors, expected, each_its_own = [], [], self.tariff is None or self.ages
        for row, exposure in zip(rows, exposures, strict=True):
            if each_its_own or (row.factors is not prior.factors and row.factors != prior.factors):
                frequency = quoted.frequency if row.prior_frequency is None else row.prior_frequency
                prior = self.one({**quoted.stated, **row.factors}, row.period, frequency, warnings)
            priors.append(prior)
            expected.append(self.expected_claims(exposure, prior))
        return Past(rows, priors, expected, exposures)

    def frequencies(self, periods: pl.DataFrame) -> Frequencies:
        """Every row's prior frequency, before calibration."""
        if self.tariff is not None:
            periods = with_ages(periods, self.ages)
            found, refused = self.tariff.frequencies(periods), self._impossible_ages(periods)
            return failing(found.values, [*refused, found.errors], found.warnings) if refused else found
        values = periods["prior_frequency"].to_numpy()
        bad = ~(np.isfinite(values) & (values > 0))
        errors = notes(bad, bad, lambda _: _no_prior_frequency())
        return Frequencies(np.where(bad, np.nan, values), errors[0] if errors else NO_NOTES, NO_NOTES)

    def _impossible_ages(self, periods: pl.DataFrame) -> list[pl.DataFrame]:
        given = {x: periods[factor_column(x)].to_numpy() for x in self.ages if factor_column(x) in periods}
        return [
            note
            for name, ages in given.items()
            for note in notes((ages < 0) | (ages > OLDEST), ages, partial(impossible, name))
        ]

    def exposures(self, periods: pl.DataFrame, as_of: dt.date | None = None) -> Floats:
        """Every row's `exposure_of`. By default `as_of` is that of the training."""
        exposure = periods["exposure"].to_numpy()
        return exposure * self.timing.many(periods, as_of or self.trained_as_of) if self.timing else exposure

    def many(self, rows: Rows, as_of: dt.date | None = None) -> PriorRows:
        """The priors of all rows, whose exposure has been earned up to `as_of`: by default the training's."""
        if self.ages:
            rows = replace(rows, table=with_ages(rows.table, self.ages))
        found, variance = self._frequencies_and_variances(rows.table)
        frequency, failed = found.values, np.zeros(len(variance), bool)
        failed[found.errors["row"].to_numpy()] = True
        exposure = self.exposures(rows.table, as_of)
        expected = self.calibration * exposure * frequency
        unit = self.outcome.dispersion
        extreme = ~failed & ~(
            (expected < MOST_EXPECTED * unit) & (expected * variance < MOST_INFORMATION * unit)
        )
        errors = pl.concat([found.errors, *notes(extreme, extreme, lambda _: _extreme_history())])
        if errors.height:
            failed |= extreme
            expected[failed] = 0.0
        claims = self.outcome.many(rows)
        return PriorRows(
            rows,
            as_of,
            self.timing,
            exposure,
            frequency,
            expected,
            claims,
            variance,
            failed,
            errors,
            found.warnings,
        )

    def _frequencies_and_variances(self, periods: pl.DataFrame) -> tuple[Frequencies, Floats]:
        """A row that cannot be rated gets the frequency 1."""
        if self.tariff and not self._impossible_ages(periods):
            # Each combination of factors is worked out once, unless there is something to say about its rows.
            table = table_of(periods, self.tariff.factors)
            chosen, cell = distinct(cell_keys(table), table.size)
            found = self.tariff.evaluator.many(table.take(chosen))
            if found.errors.is_empty() and found.warnings.is_empty():
                frequency = np.exp(found.values)
                return replace(found, values=frequency.take(cell)), self.link.many(frequency).take(cell)
        found = self.frequencies(periods)
        frequency = np.nan_to_num(found.values, nan=1.0) if found.errors.height else found.values
        return replace(found, values=frequency), self.link.many(frequency)


def _no_prior_frequency() -> InputError:
    return InputError(
        "missing_prior_frequency", "This portfolio brings its own tariff: give a positive `prior_frequency`."
    )


def _extreme_history() -> InputError:
    return InputError(
        "extreme_history",
        "A period expects more claims than can be rated: check its exposure and its prior frequency.",
    )
