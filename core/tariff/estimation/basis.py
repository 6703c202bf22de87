"""A basis lists the columns that the solver fits. Its θ is standardised, and `beta` is in user units."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from core.history.factors import Table
from core.numerics.arrays import Floats, Ints, distinct, joint_codes
from core.numerics.newton import Inequalities
from core.numerics.shards import Shards
from core.tariff.estimation.cells import Cells
from core.tariff.estimation.constraints import Chain, in_order, inequalities
from core.tariff.estimation.design import Block, Design
from core.tariff.terms import (
    INTERCEPT,
    Discrete,
    Fractional,
    Interaction,
    Linear,
    Main,
    Term,
    mains_of,
    numbers_of,
)

Numeric = Linear | Fractional
Scaling = Mapping[str, tuple[float, float]]  # each numeric column's centre and scale


@dataclass(frozen=True)
class Column:
    """A column is the product of up to two parts, each a factor and a position in its term's `names`."""

    name: str
    parts: tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Basis:
    columns: tuple[Column, ...]
    mains: Mapping[str, Main]
    scaling: Scaling
    held: Mapping[str, float] = field(default_factory=dict)  # the `beta` of levels that have no column
    chains: tuple[Chain, ...] = ()  # their levels are in no product, so θ is `beta` there

    @cached_property
    def limits(self) -> Inequalities | None:
        """Return what keeps the monotone factors in order, for a solver whose point begins with θ."""
        return inequalities(self.chains, self.names, self.held)

    def start(self, wanted: Mapping[str, float]) -> Floats:
        """Return a θ within the `limits`, near the values `wanted` for some columns."""
        found = in_order({**wanted, **self.held}, self.chains, set(self.names))
        return np.array([found.get(name, 0.0) for name in self.names])

    def offset(self, table: Table) -> Floats | float:
        """Return what the held levels add to each row's log frequency."""
        return sum(
            np.array([*(self.held.get(name, 0.0) for name in main.names), 0.0]).take(main.code(table).codes)
            for main in self.mains.values()
            if self.held and isinstance(main, Discrete) and not self.held.keys().isdisjoint(main.names)
        )

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def without(self, names: Iterable[str]) -> "Basis":
        dropped = set(names)
        return replace(self, columns=tuple(each for each in self.columns if each.name not in dropped))

    @cached_property
    def to_user(self) -> tuple[list[str], Floats]:
        """Return the names in `beta`, and the matrix from θ to it. Uncentring can need a dropped column."""
        position = {name: index for index, name in enumerate(self.names)}
        own = {factor: main.names for factor, main in self.mains.items()}
        entries = []
        for index, column in enumerate(self.columns):
            products: list[tuple[tuple[str, ...], float]] = [((), 1.0)]
            for factor, place in column.parts:
                name = own[factor][place]
                centre, scale = self.scaling[name] if isinstance(self.mains[factor], Numeric) else (0.0, 1.0)
                shifts = [(names, -value * centre / scale) for names, value in products if centre]
                products = [((*names, name), value / scale) for names, value in products] + shifts
            for names, value in products:
                entries.append(
                    (position.setdefault(":".join(names) or INTERCEPT, len(position)), index, value)
                )
        matrix = np.zeros((len(position), len(self.columns)))
        for row, index, value in entries:
            matrix[row, index] += value
        return list(position), matrix

    def beta(self, theta: Floats) -> dict[str, float]:
        names, matrix = self.to_user
        fitted = dict(zip(names, (matrix @ theta).tolist(), strict=True))
        return in_order({**fitted, **self.held}, self.chains, fitted)

    def standard_errors(self, covariance: Floats) -> dict[str, float]:
        size = len(self.columns)
        matrix = self.to_user[1][:size]
        largest = np.abs(matrix).max(axis=1, initial=0)  # squaring an extreme scale would overflow
        matrix = matrix / largest[:, None]
        variances = ((matrix @ covariance[:size, :size]) * matrix).sum(axis=1)
        errors = zip(self.names, (largest * np.sqrt(np.maximum(variances, 0))).tolist(), strict=True)
        # A level that ties with the base, or with a held one, is as fixed as they are.
        return {name: x for name, x in errors if x or not any(name in chain for chain in self.chains)}

    def design(self, table: Table) -> Design:
        codes, counts, numbers = {}, {}, {}
        for factor, main in self.mains.items():
            if isinstance(main, Discrete):
                codes[factor], counts[factor] = main.code(table).codes, len(main.levels) + 1
                continue
            for place, values in enumerate(main.columns(numbers_of(factor, self.mains, table))):
                centre, scale = self.scaling[main.names[place]]
                numbers[factor, place] = (values - centre) / scale
        chosen, pattern = distinct(joint_codes([(codes[name], counts[name]) for name in codes]), table.size)

        # Columns that differ only in their levels make one block.
        groups: dict[tuple[tuple[str, ...], tuple[tuple[str, int], ...]], list[int]] = {}
        for index, column in enumerate(self.columns):
            factors = tuple(factor for factor, _ in column.parts if factor in codes)
            groups.setdefault((factors, tuple(x for x in column.parts if x in numbers)), []).append(index)
        blocks, slopes, dense_columns, dense = [], [], [], []
        for (factors, parts), indexes in groups.items():
            if parts and not factors:
                dense_columns += indexes
                dense.append(numbers[parts[0]] * numbers[parts[1]] if len(parts) > 1 else numbers[parts[0]])
                continue
            lookup = np.full([counts[name] for name in factors], len(indexes))
            for slot, index in enumerate(indexes):
                lookup[tuple(place for name, place in self.columns[index].parts if name in codes)] = slot
            slots: Ints = np.broadcast_to(lookup[tuple(codes[name][chosen] for name in factors)], len(chosen))
            if parts and parts[0] not in slopes:
                slopes.append(parts[0])
            blocks.append(Block(np.array(indexes), slots.copy(), slopes.index(parts[0]) if parts else None))
        return Design(
            size=len(self.columns),
            pattern=pattern,
            patterns=len(chosen),
            blocks=tuple(blocks),
            slopes=tuple(numbers[part] for part in slopes),
            dense_columns=np.array(dense_columns, np.intp),
            dense=np.array(dense).reshape(len(dense), table.size),
        )


NO_BASIS = Basis((), {}, {})


def make_basis(terms: Iterable[Term], scaling: Scaling, free: Callable[[str], bool]) -> Basis:
    """List the intercept, then the free columns of the main terms, then their free products."""
    terms = tuple(terms)
    mains = mains_of(terms)
    own = {
        factor: [Column(name, ((factor, place),)) for place, name in enumerate(main.names) if free(name)]
        for factor, main in mains.items()
    }
    columns = [Column(INTERCEPT, ()), *(x for each in own.values() for x in each)]
    for term in terms:
        if isinstance(term, Interaction):
            first, second = (own[factor] for factor in term.factors)
            products = (Column(f"{x.name}:{y.name}", x.parts + y.parts) for x in first for y in second)
            columns += (column for column in products if free(column.name))
    return Basis(tuple(columns), mains, scaling)


def _moments(cells: Cells, mains: list[Numeric], every: Mapping[str, Main]) -> Floats:
    """Return each numeric column's weight, lowest and highest value, mean and standard deviation."""
    found = []
    weight = cells.cell_exposure.sum()
    share = cells.cell_exposure / (weight or 1)
    for main in mains:
        for values in main.columns(numbers_of(main.factor, every, cells.table)):
            low, high, mean = values.min(initial=np.inf), values.max(initial=-np.inf), share @ values
            span = high - low if high > low else 1.0
            found.append((weight, low, high, mean, span * math.sqrt(share @ ((values - mean) / span) ** 2)))
    return np.array(found)


def scaling_of(cells: Shards[Cells], terms: Iterable[Term]) -> Scaling:
    every = mains_of(tuple(terms))
    mains = [term for term in every.values() if isinstance(term, Numeric)]
    if not mains:
        return {}
    weight, low, high, mean, deviation = np.array(cells.map(_moments, mains, every)).transpose(2, 0, 1)
    share, low, high = weight / weight.sum(axis=0), low.min(axis=0), high.max(axis=0)
    # A column that varies only by rounding is constant: its scale keeps it at nothing.
    varies = high - low > 1e-12 * np.abs(high)
    centre, span = (share * mean).sum(axis=0), np.where(varies, high - low, 1.0)
    between = np.where(weight > 0, mean - centre, 0)
    scale = span * np.sqrt((share * ((deviation / span) ** 2 + (between / span) ** 2)).sum(axis=0))
    pairs = zip(centre.tolist(), np.where(varies, scale, np.inf).tolist(), strict=True)
    return dict(zip((name for main in mains for name in main.names), pairs, strict=True))
