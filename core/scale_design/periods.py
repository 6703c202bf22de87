"""A shard as a design sees it: each period's cell, record and claims, and what the tariff alone expects."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from core.evidence.backtests.folds import one_step_rows
from core.evidence.diagnostics.observed import Observed, observed_rows
from core.history.earning import up_to
from core.history.periods import History, When
from core.history.rows import rows_of
from core.history.viewpoint import viewpoint
from core.model import Model
from core.numerics.arrays import Bools, Floats, Ints
from core.rules.scales.scale import Scale
from core.scale_design.records import Records, with_records
from core.tariff.estimation.basis import Basis
from core.tariff.estimation.cells import training_rows

_KEYS = "policy_id", "period"


class Fit(NamedTuple):
    """A scale with its own tariff. `theta` is how far that lies from the tariff alone."""

    scale: Scale
    theta: Floats
    log_likelihood: float


@dataclass(frozen=True)
class Periods:
    """One shard's periods. The last period is held out, and the tariff has not seen it."""

    rows: Observed
    records: Records
    record: Ints
    last: Bools
    credible: Floats  # the claims that full credibility expects of the `last` ones
    faults: Floats  # how many claims were at fault, with shared fault, and not at fault

    def expected(self, fit: Fit, places: Ints, *, new_tariff: bool = True) -> Floats:
        """The claims that a scale expects of some periods."""
        found = np.exp(self.records.logarithms(fit.scale)).take(self.record.take(places))
        if new_tariff:
            found *= np.exp(self.rows.design.times(fit.theta)).take(self.rows.cell.take(places))
        return found * self.rows.expected.take(places)


def periods_of(history: History, earlier: Model, basis: Basis, until: When, held_out: pl.Expr) -> Periods:
    """Walks a shard up to `until`. `earlier` is the model without the periods that are `held_out`.

    A held-out period that it cannot rate, as with a new level, is left out.
    """
    assert earlier.options
    view = viewpoint(earlier.definition, as_of=earlier.options.as_of)
    history = with_records(up_to(history, until), earlier, view)
    seen = training_rows(history, earlier.definition, earlier.options.model_copy(update={"until": until}))
    rated = one_step_rows(earlier, history, held_out, earlier.options.as_of)
    rated = rated.select(*_KEYS, credible=pl.col("prior") * pl.col("coefficient").clip(1e-6))
    table = seen.periods.join(rated, on=_KEYS, how="left", maintain_order="left")
    rows = rows_of(History(table.filter(~held_out | pl.col("credible").is_not_null())))
    last = rows.table.select(held_out).to_series().to_numpy()
    listed = rows_of(seen).listed  # which leaves out those of other insurers' periods, as the counts do
    shares = np.zeros(0) if listed is None else listed["fault_share"].drop_nulls().to_numpy()
    shared, faultless = np.sum((shares > 0) & (shares < 1)), np.sum(shares == 0)
    at_fault = max(seen.periods["claims"].to_numpy().sum() - shared - faultless, 0)
    return Periods(
        observed_rows(rows, earlier, basis),
        *Records.of(rows.table),
        last,
        rows["credible"][last] / earlier.dispersion,
        np.array([at_fault, shared, faultless], float),
    )
