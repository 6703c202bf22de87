"""The diagnostics see a shard as the periods that were trained on, under the Poisson tariff."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from core.history.factors import table_of
from core.history.periods import History, factor_column
from core.history.rows import Rows, rows_of
from core.history.timing import middles, term_years
from core.model import Model
from core.numerics.arrays import Floats, Ints, distinct, joint_codes, sums
from core.numerics.newton import Inequalities
from core.numerics.shards import Shards, total
from core.tariff.estimation.basis import NO_BASIS, Basis, Numeric, Scaling, make_basis
from core.tariff.estimation.cells import training_rows
from core.tariff.estimation.constraints import chain_of, inequalities
from core.tariff.estimation.design import Design
from core.tariff.terms import Shrunk, mains_of


class Collapsed(NamedTuple):
    """This lists each distinct (cell, exposure, claims), with the number of periods that share it."""

    cell: Ints
    exposure: Floats
    claims: Floats
    weight: Floats


@dataclass(frozen=True)
class Observed:
    """This is one shard's training periods. A cell combines all factors, even those the tariff omits."""

    cells: pl.DataFrame
    design: Design
    level: float  # the calibration of a user's own tariff; a fitted Poisson tariff needs none
    frequency: Floats  # for each cell, at that level
    shrunk: bool
    policies: int
    # For each period, a policy's together and in order of time:
    cell: Ints
    policy: Ints
    years: Floats
    middles: Floats
    lived: Floats  # the exposure as stated, where `exposure` holds any trend and late claims
    exposure: Floats
    claims: Floats
    expected: Floats
    dispersion: float  # the last three are divided by it, so that `claims` scatter as Poisson counts do

    def by_policy(self, values: Floats) -> Floats:
        return sums(self.policy, values, self.policies)

    def by_cell(self, values: Floats) -> Floats:
        return sums(self.cell, values, len(self.frequency))

    def prior(self, model: Model) -> Floats:
        """Return each cell's frequency under that model, before calibration."""
        return model.frequencies(self.cells).values

    @cached_property
    def collapsed(self) -> Collapsed:
        first, row = distinct([self.cell, self.exposure, self.claims], len(self.cell))
        weight = np.bincount(row).astype(np.float64)
        return Collapsed(self.cell.take(first), self.exposure.take(first), self.claims.take(first), weight)


def basis_of(model: Model, scaling: Scaling | None = None) -> Basis:
    """Rebuild the columns of a model's Poisson fit. By default numeric ones are scaled by their range."""
    if model.fit is None or model.tariff is None:
        return NO_BASIS
    if scaling is None:
        mains, scaling = mains_of(model.terms), {}
        for curve in model.fit.curves:
            main = mains[curve.factor]
            assert isinstance(main, Numeric)
            for name, values in zip(main.names, main.columns(np.array(curve.x, float)), strict=True):
                scaling[name] = float(values.mean()), float(np.ptp(values)) or 1.0
    return make_basis(model.terms, scaling, model.fit.poisson.standard_errors.beta.__contains__)


def monotone_limits(model: Model, basis: Basis) -> Inequalities | None:
    """Return the limits that keep each monotone factor in order, on a step away from the Poisson tariff."""
    assert model.fit and model.options
    chains = [chain_of(x, basis.mains[x.factors[0]].names) for x in model.options.terms if x.monotone]
    return inequalities(chains, basis.names, model.fit.poisson.beta)


def _observe(history: History, model: Model, basis: Basis) -> Observed:
    assert model.options
    return observed_rows(rows_of(training_rows(history, model.definition, model.options)), model, basis)


def observed_rows(rows: Rows, model: Model, basis: Basis) -> Observed:
    """Set some `training_rows` beside the model's Poisson tariff, which must be able to rate them."""
    assert model.fit and model.options
    table = table_of(rows.table, model.definition.factors)
    own = ["prior_frequency"] if model.tariff is None else []
    codes = joint_codes([(column.codes, len(column.levels) + 1) for column in table.coded.values()])
    chosen, cell = distinct([*codes, *table.numbers.values(), *(rows[name] for name in own)], table.size)
    # The exposure is there only so that a portfolio with no factor still has its one cell.
    cells = rows.table.select("exposure", *own, *map(factor_column, model.definition.factors))[chosen]
    level, exposure = model.poisson_level, model.prior.exposures(rows.table) / model.dispersion
    frequency = level * model.with_beta(model.fit.poisson.beta).frequencies(cells).values
    return Observed(
        cells=cells,
        design=basis.design(table.take(chosen)),
        level=level,
        frequency=frequency,
        shrunk=any(isinstance(term, Shrunk) and term.k for term in model.terms),
        policies=rows.policies,
        cell=cell,
        policy=rows.policy,
        years=term_years(rows.table),
        middles=middles(rows.table, model.options.as_of),
        lived=rows["exposure"],
        exposure=exposure,
        claims=rows["claims"] / model.dispersion,
        expected=frequency.take(cell) * exposure,
        dispersion=model.dispersion,
    )


def observe(model: Model, shards: Shards[History]) -> Shards[Observed]:
    """Select from the stored history the periods that the model was trained on, with their design."""
    return shards.derive(_observe, model, basis_of(model))


def _poisson_sums(rows: Observed) -> tuple[float, float, Floats]:
    return rows.expected.sum(), rows.exposure.sum(), rows.design.gram(rows.by_cell(rows.expected))


def poisson_summary(shards: Shards[Observed]) -> tuple[float, Floats | None]:
    """Return the mean frequency, and the inverse information if anything was fitted."""
    expected, exposure, information = total(shards.map(_poisson_sums))
    if not len(information):
        return expected / exposure, None
    scale = np.outer(*[np.sqrt(np.diag(information))] * 2)
    return expected / exposure, np.linalg.pinv(information / scale, hermitian=True) / scale
