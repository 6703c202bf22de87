"""What a model expects of a period before it sees any claim: its frequency, and the variance around that."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from core.errors import InputError
from core.history.ages import aged, impossible_ages, with_ages
from core.history.book import Book, FactorRows, TableRows
from core.history.definition import Definition
from core.history.rows import Rows
from core.history.timing import Timing
from core.numerics.arrays import Floats, distinct
from core.numerics.masks import (
    Mask,
    Number,
    Value,
    Whole,
    anywhere,
    either,
    entries,
    exp,
    given,
    not_,
    said,
    where,
)
from core.risk.outcome import Outcome
from core.risk.parameters import ClaimType
from core.tariff.evaluation import Evaluated
from core.tariff.tariff import Tariff
from core.variance.link import Link

# Past these the solver's matrices lose every digit. No real policy comes near.
MOST_EXPECTED = 1e9
MOST_INFORMATION = 1e12
_MOST_KNOWN = 30_000  # combinations of factors, of about a kilobyte each
_NOTES = {"row": pl.Int64(), "code": pl.String(), "message": pl.String()}


@dataclass(slots=True)
class Prior:
    """One period's factors, with the prior frequency and the link's variance that follow from them.

    If it has a `problem`, the period cannot be rated, and the numbers are only harmless ones.
    """

    factors: Value  # as a tariff reads them, with ages in years
    frequency: Number
    variance: Number
    by_type: Sequence[Number] = ()  # each claim type's frequency, with the calibration
    problem: Value = None
    warnings: Value = None  # a tuple of them


@dataclass(frozen=True)
class PriorRows:
    """The priors of all rows of a table, for training. A row that cannot be rated expects no claim."""

    rows: Rows
    prior: Prior
    exposure: Floats  # times the trend, and the share of each row's claims that are known
    frequency: Floats
    expected: Floats
    claims: Floats  # counts, or capped amounts
    variance: Floats


@dataclass(frozen=True)
class Frequencies:
    """Each row's prior frequency, or NaN. The errors and the warnings have `row`, `code` and `message`."""

    values: Floats
    errors: pl.DataFrame
    warnings: pl.DataFrame


def evaluated(tariff: Tariff, factors: Value) -> Evaluated:
    """Applies a tariff to one period's factors, or to those of a book's rows."""
    if type(factors) is not FactorRows:
        return tariff.evaluator.of(factors)
    names, book = tuple(tariff.factors), factors.book
    if (cells := factors.cells(names)) is None:
        return tariff.evaluator.of_table(factors.table(names))
    # Each combination of factors is worked out once for the book, unless there is something to say of it.
    cell, count = cells
    values = book.once(tariff.evaluator, lambda: np.full(count, np.nan))
    if len(new := np.flatnonzero(np.isnan(found := values.take(cell)))):
        new = new.take(distinct([cell.take(new)], len(new))[0])
        linear, problem, noted = tariff.evaluator.of_table(factors.taken(new).table(names))
        if problem or noted:
            return tariff.evaluator.of_table(factors.table(names))
        values[cell.take(new)] = linear
        found = values.take(cell)
    return Evaluated(found)


@dataclass(frozen=True)
class PriorModel:
    """The a priori part of a model. `tariff` is None if the portfolio brings its own."""

    definition: Definition
    tariff: Tariff | None
    calibration: float
    link: Link
    outcome: Outcome = field(default_factory=Outcome)
    timing: Timing = field(default_factory=Timing)
    trained_as_of: dt.date | None = None
    ages: tuple[str, ...] = ()  # the factors that are rated as the whole years at a term's start
    types: tuple[ClaimType, ...] = ()
    _known: dict[object, Prior] = field(default_factory=dict, init=False, compare=False, repr=False)

    def of(self, row: Value, stamp: Whole) -> Prior:
        """The prior of a stored period, whose term starts on the day with this `Calendar.stamp`."""
        try:
            factors = aged(row.factors, self.ages, stamp) if self.ages else row.factors
        except InputError as refusal:
            return Prior(row.factors, 1.0, 1.0, [1.0] * len(self.types), refusal)
        if type(factors) is not dict or self.tariff is None:
            return self._of_factors(factors, row.prior_frequency)
        # A book has far fewer combinations of factors than periods, so each is worked out once.
        if (found := self._known.get(cell := (*factors, *factors.values()))) is None:
            found = self._of_factors(factors, None)
            if len(self._known) > _MOST_KNOWN:
                self._known.clear()
            if found.problem is None:
                self._known[cell] = found
        return found

    def _of_factors(self, factors: Value, own_frequency: Number) -> Prior:
        warnings, problem = None, impossible_ages(factors, self.ages)
        if self.tariff is not None:
            linear, refusal, warnings = evaluated(self.tariff, factors)
            frequency = exp(linear)
        else:
            usable = own_frequency is not None and own_frequency > 0
            frequency, refusal = where(usable, own_frequency, 1.0), said(not_(usable), _no_prior_frequency)
        problem, by_type = either(problem, refusal), []
        for kind in self.types:
            if kind.tariff:
                linear, refusal, _ = evaluated(kind.tariff, factors)
                problem = either(problem, refusal)
            by_type.append(exp(linear) if kind.tariff else (kind.share or 0.0) * self.calibration * frequency)
        return Prior(factors, frequency, self.link.at(frequency), by_type, problem, warnings)

    def checked(self, prior: Prior, exposure: Number) -> Prior:
        """The prior, with a problem if so much exposure expects more claims than can be rated."""
        count = self.calibration * exposure * prior.frequency / self.outcome.dispersion
        usable: Mask = (count < MOST_EXPECTED) & (count * prior.variance < MOST_INFORMATION)
        if usable is True or not anywhere(not_(usable)):
            return prior
        return replace(prior, problem=either(prior.problem, said(not_(usable), _extreme_history)))

    def of_rows(self, periods: pl.DataFrame) -> Prior:
        """The prior of every row of a table. Ages are counted at any `term_start`, or else at `period`."""
        periods = with_ages(periods, self.ages)
        plain = self.definition.with_ages_as_numbers() if self.definition.ages else self.definition
        rows = TableRows(Book(Rows(periods, None, np.zeros(1, np.intp)), plain), np.arange(periods.height))
        return self._of_factors(rows.factors, rows.prior_frequency)

    def frequencies(self, periods: pl.DataFrame) -> Frequencies:
        """Every row's prior frequency, before calibration, with tables of the errors and the warnings."""
        prior, size = self.of_rows(periods), periods.height
        failed, warned = (np.broadcast_to(given(each), size) for each in (prior.problem, prior.warnings))
        errors = [(row, x.code, x.detail) for row, x in entries(prior.problem, failed)]
        warnings = [
            (row, x.code, x.message) for row, own in entries(prior.warnings, warned & ~failed) for x in own
        ]
        notes = (pl.DataFrame(rows, _NOTES, orient="row") for rows in (errors, warnings))
        return Frequencies(np.where(failed, np.nan, prior.frequency), *notes)

    def exposures(self, periods: pl.DataFrame, as_of: dt.date | None = None) -> Floats:
        """Every row's exposure, times its `Timing.factor`. By default `as_of` is that of the training."""
        exposure = periods["exposure"].to_numpy()
        return exposure * self.timing.many(periods, as_of or self.trained_as_of) if self.timing else exposure

    def many(self, rows: Rows, as_of: dt.date | None = None) -> PriorRows:
        """The priors of all rows of a table from `earned`."""
        exposure, size = self.exposures(rows.table, as_of), rows.table.height
        prior = self.checked(self.of_rows(rows.table), exposure)
        frequency, variance = np.broadcast_to(prior.frequency, size), np.broadcast_to(prior.variance, size)
        expected = np.where(given(prior.problem), 0.0, self.calibration * exposure * frequency)
        return PriorRows(rows, prior, exposure, frequency, expected, self.outcome.of_rows(rows), variance)


def _no_prior_frequency() -> InputError:
    return InputError(
        "missing_prior_frequency", "This portfolio brings its own tariff: give a positive `prior_frequency`."
    )


def _extreme_history() -> InputError:
    return InputError(
        "extreme_history",
        "A period expects more claims than can be rated: check its exposure and its prior frequency.",
    )
