"""The main effects of a frequency tariff, made ready for a regression on claims, such as of their costs."""

import math
from typing import NamedTuple

import numpy as np

from core.history.factors import Table
from core.numerics.arrays import Floats, sums
from core.numerics.shards import Shards, total
from core.tariff.estimation.aliasing import aliased_columns
from core.tariff.estimation.basis import Basis, make_basis
from core.tariff.tariff import Tariff
from core.tariff.terms import Discrete, Main, mains_of, numbers_of

FEW = 10  # claims, below which a level has no effect of its own

# The factors of a shard's claims, and for each claim 1 if the regression uses it, else 0.
Claims = tuple[Table, Floats]


class MainEffects(NamedTuple):
    """The columns that the claims can support. The `thin` levels go with their factor's base level."""

    basis: Basis
    base_levels: dict[str, str]
    thin: list[str]

    def tariff(self, theta: Floats) -> Tariff:
        """The tariff that a fitted θ stands for."""
        terms = tuple(self.basis.mains.values())
        return Tariff(beta=self.basis.beta(theta), base_levels=self.base_levels, terms=terms)


def _survey(claims: Claims, mains: list[Main]) -> tuple[Floats, ...]:
    """Counts the claims; then for each term those of each level, or each column's sum and sum of squares."""
    table, used = claims
    found = [np.array(used.sum())]
    for main in mains:
        if isinstance(main, Discrete):
            found.append(sums(main.code(table).codes, used, len(main.levels))[: len(main.levels)])
        else:
            columns = main.columns(numbers_of(main.factor, mains_of(tuple(mains)), table))
            found.append(np.array([[used @ column, used @ column**2] for column in columns]))
    return tuple(found)


def _gram(claims: Claims, basis: Basis) -> Floats:
    return basis.design(claims[0]).gram(claims[1])


def main_effects(claims: Shards[Claims], mains: list[Main], usual_bases: dict[str, str]) -> MainEffects:
    """Leaves out the levels with few claims, and the columns that are constant or repeat others."""
    count, *by_term = total(claims.map(_survey, mains))
    free, bases, scaling, thin = set(), {}, {}, []
    for main, totals in zip(mains, by_term, strict=True):
        if isinstance(main, Discrete):
            base = main.levels.index(usual_bases[main.factor])
            base = base if totals[base] >= FEW else int(totals.argmax())
            bases[main.factor] = main.levels[base]
            others = [
                pair for index, pair in enumerate(zip(main.names, totals, strict=True)) if index != base
            ]
            free |= {name for name, seen in others if seen >= FEW}
            thin += [name for name, seen in others if seen < FEW]
            continue
        for name, (mean, square) in zip(main.names, (totals / count).tolist(), strict=True):
            varies = square - mean**2 > 1e-12 * square
            scaling[name] = mean, math.sqrt(square - mean**2) if varies else 1.0
            free |= {name} if varies else set()
    basis = make_basis(mains, scaling, free.__contains__)
    aliased = aliased_columns(total(claims.map(_gram, basis)), basis.names)
    return MainEffects(basis.without(aliased), bases, thin)
