"""A first pass over the training data settles the tariff's terms, base levels and free columns."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import dropwhile, product

import numpy as np

from core.errors import FitError, InputError, Notice
from core.history.definition import Definition
from core.history.factors import combinations
from core.numerics.arrays import Bools, Ints, sums
from core.numerics.shards import Shards
from core.tariff.estimation.basis import Basis, Scaling, make_basis
from core.tariff.estimation.cells import Cells, rated_factors
from core.tariff.estimation.constraints import Chain, check_levels, constraints_of
from core.tariff.options import TariffOptions, TermOption
from core.tariff.report import LevelTotals
from core.tariff.terms import (
    NO_BAND,
    Bands,
    Categorical,
    Discrete,
    Fractional,
    Gap,
    Interaction,
    Linear,
    Main,
    Shrunk,
    Term,
    gap_name,
    level_columns,
    mains_of,
    places_of,
    product_names,
)
from core.text import level_key

Factors = tuple[str, ...]
Levels = tuple[str, ...]
Totals = dict[Levels, tuple[float, float]]  # exposure and claims


@dataclass(frozen=True)
class Layout:
    terms: tuple[Term, ...]
    base_levels: dict[str, str]
    levels: dict[str, dict[str, LevelTotals]]
    ranges: dict[str, tuple[float, float]]
    means: dict[str, float]
    # Levels, and pairs of levels, that have exposure but no claim, by their name in `beta`.
    claimless: dict[str, tuple[Factors, Levels]] = field(default_factory=dict)
    warnings: tuple[Notice, ...] = ()
    held: dict[str, float] = field(default_factory=dict)
    chains: tuple[Chain, ...] = ()

    def basis(self, terms: Iterable[Term], scaling: Scaling) -> Basis:
        """List the terms' free columns, without base levels, held ones and those that no claim informs."""
        terms = tuple(terms)
        fixed = {
            *self.claimless,
            *self.held,
            *(f"{name}={level}" for name, level in self.base_levels.items()),
        }
        for term in terms:
            if isinstance(term, Interaction):
                fixed.update(pair_name(term.factors, pair) for pair in term.unseen)
        chains = tuple(tuple(name for name in chain if name not in self.claimless) for chain in self.chains)
        return replace(make_basis(terms, scaling, lambda x: x not in fixed), held=self.held, chains=chains)


def pair_name(factors: Factors, levels: Levels) -> str:
    return ":".join(f"{factor}={level}" for factor, level in zip(factors, levels, strict=True))


def level_positions(cells: Cells, mains: dict[str, Main], factors: Factors, known: dict[Levels, int]) -> Ints:
    """Return the position of each cell's levels among the known ones, or −1."""
    found, number = combinations(level_columns(factors, mains, cells.table), cells.table.size)
    keys = (tuple(level_key(level or "") for level in levels) for levels in found)
    return np.array([known.get(key, -1) for key in keys], np.intp).take(number)


def claimless_cells(cells: Cells, layout: Layout) -> Bools:
    mains, found = mains_of(layout.terms), np.zeros(cells.table.size, bool)
    for factors in {factors for factors, _ in layout.claimless.values()}:
        known = places_of(levels for own, levels in layout.claimless.values() if own == factors)
        found |= level_positions(cells, mains, factors, known) >= 0
    return found


def _survey(
    cells: Cells, bands: dict[str, Main], wanted: list[Factors]
) -> tuple[list[list[tuple[Levels, float, float]]], dict[str, list[float]]]:
    """Total each level, and find each numeric factor's exposure, mean, two lowest values and highest."""
    totals = []
    for factors in wanted:
        columns = level_columns(factors, bands, cells.table)
        if len(columns) == 1:
            found, number = [(level,) for level in columns[0].levels], columns[0].codes.astype(np.intp)
        else:
            found, number = combinations(columns, cells.table.size)  # type: ignore[assignment]
        exposure, claims = (sums(number, x, len(found)) for x in (cells.cell_lived, cells.cell_claims))
        totals.append([x for x in zip(found, exposure.tolist(), claims.tolist(), strict=True) if x[1]])
    edges = {}
    for name, values in cells.table.numbers.items():
        lived, given = cells.cell_lived, ~np.isnan(values)
        if not given.all():
            lived, values = lived[given], values[given]
        if len(values):
            low, high, weight = values.min(), values.max(), lived.sum()
            second, mean = np.where(values > low, values, high).min(), lived @ values / weight
            edges[name] = list(map(float, (weight, mean, low, second, high)))
    return totals, edges  # type: ignore[return-value]


def _with_gaps(cells: Cells) -> set[str]:
    return {name for name, values in cells.table.numbers.items() if np.isnan(values).any()}


def _merged(parts: Iterable[list[tuple[Levels, float, float]]]) -> Totals:
    """Add up the shards' totals by level. Spellings with the same key are one level."""
    spelling: dict[tuple[int, str], str] = {}
    found: Totals = {}
    for levels, exposure, claims in sorted(row for part in parts for row in part):
        key = tuple(spelling.setdefault((i, level_key(level)), level) for i, level in enumerate(levels))
        before = found.get(key, (0.0, 0.0))
        found[key] = before[0] + exposure, before[1] + claims
    return found


def lay_out(cells: Shards[Cells], definition: Definition, options: TariffOptions, limit: int) -> Layout:
    """Settle the tariff's terms from the options and the data. It may have at most `limit` columns."""
    asked = {name: options.term(name) for name in rated_factors(definition, options)}
    mains: dict[str, Main] = {name: Bands(factor=name, cuts=x.cuts) for name, x in asked.items() if x.cuts}
    discrete = [name for name in asked if name in mains or definition.factors[name] == "categorical"]
    joint = [term.factors for term in options.terms if term.interaction and set(term.factors) <= {*discrete}]
    gaps = {name: Gap(of=name, value=None) for name in set().union(*cells.map(_with_gaps))}
    for name in gaps:
        if gap_name(name) in definition.factors:
            raise _ambiguous(gap_name(name))
    wanted = [*((name,) for name in (*discrete, *map(gap_name, gaps))), *joint]
    parts = cells.map(_survey, mains | mains_of(tuple(gaps.values())), wanted)
    totals = {factors: _merged(part[0][i] for part in parts) for i, factors in enumerate(wanted)}

    terms: list[Term] = []
    ranges, means, levels, bases = {}, dict[str, float](), {}, {}
    held, chains, warnings = dict[str, float](), list[Chain](), list[Notice]()
    for name, option in asked.items():
        if name not in mains and (option.merge or option.overrules):
            warnings += check_levels(option, (level for (level,) in totals[name,]))
    totals = {
        factors: _with_merges(found, [asked.get(x) for x in factors]) for factors, found in totals.items()
    }

    def add_levels(main: Discrete, option: TermOption, base: str | None) -> None:
        own = _level_totals(totals[main.factor,])
        if isinstance(main, Bands):
            own.pop(NO_BAND, None)
        levels[main.factor] = _in_order(main, own, option)
        bases[main.factor] = _base(option, own, base, warnings)
        terms.append(main)
        if option.overrules:
            fixed, chain = constraints_of(option, main, bases[main.factor])
            held.update(fixed)
            chains.append(chain)

    for name, option in asked.items():
        if name in gaps:
            _check_given(name, _level_totals(totals[gap_name(name),]))
        if name not in discrete:
            seen = np.array([edges[name] for _, edges in parts if name in edges])
            means[name] = float(np.average(seen[:, 1], weights=seen[:, 0]))
            values = np.unique(seen[:, 2:]).tolist()
            ranges[name] = values[0], values[-1]
            terms.append(_numeric(name, option, values))
        elif not option.shrink:
            main = mains.get(name) or _categorical(option, totals[name,])
            assert isinstance(main, Discrete)
            add_levels(main, option, options.base_levels.get(name))
        if name in gaps:
            add_levels(
                Gap(of=name, value=means.get(name)), TermOption.model_construct(factor=gap_name(name)), "no"
            )
    mains = mains_of(tuple(terms))
    pairs = [term.factors for term in options.terms if term.interaction and not term.shrink]
    _check_size(mains, pairs, limit)
    named = {pair_name((name,), (level,)): (name, level) for name in levels for level in levels[name]}
    empty = [x for x, (name, level) in named.items() if not levels[name][level].claims and x not in held]
    # A level with no claim cannot fall to 0 where a level below it in a chain holds it up.
    supported = {x for chain in chains for x in dropwhile(empty.__contains__, chain)}
    claimless = {x: ((named[x][0],), (named[x][1],)) for x in empty if x not in supported}
    free = {name: {x: t for x, t in own.items() if f"{name}={x}" not in held} for name, own in levels.items()}
    interactions = [_interaction(factors, totals.get(factors), free, claimless) for factors in pairs]  # type: ignore[arg-type]
    shrunk = [_shrunk(term.factors, totals[term.factors], asked) for term in options.terms if term.shrink]
    _check_names(mains, pairs)
    every = (*terms, *interactions, *shrunk)
    return Layout(every, bases, levels, ranges, means, claimless, tuple(warnings), held, tuple(chains))  # type: ignore[arg-type]


def _with_merges(totals: Totals, options: list[TermOption | None]) -> Totals:
    """Add up the totals of the levels that their factors' `options` merge."""
    names = [option.members if option else {} for option in options]
    if not any(names):
        return totals
    renamed = (tuple(own.get(level_key(x), x) for own, x in zip(names, row, strict=True)) for row in totals)
    return _merged([[(levels, *total) for levels, total in zip(renamed, totals.values(), strict=True)]])


def _categorical(option: TermOption, totals: Totals) -> Categorical:
    """List the levels seen, and then any that are held without being seen."""
    seen = {level_key(level): level for (level,) in totals}
    merged = {level_key(name): name for name in option.merge}
    unseen = (merged.get(level_key(level), level) for level in option.hold if level_key(level) not in seen)
    levels = (*seen.values(), *unseen)
    merges = {name: members for name, members in option.merge.items() if name in levels}
    return Categorical(factor=option.factors[0], levels=levels, merged=merges)


def _level_totals(totals: Totals) -> dict[str, LevelTotals]:
    return {level: LevelTotals(exposure=t, claims=n) for (level,), (t, n) in totals.items()}


def _check_given(name: str, gaps: dict[str, LevelTotals]) -> None:
    if "no" not in gaps or not gaps["no"].claims:
        raise FitError(
            "factor_without_values",
            f"{name!r} has no value in any training period with a claim, so its effect cannot be estimated. "
            "Train with it in `exclude`.",
        )


def _numeric(name: str, option: TermOption, values: list[float]) -> Linear | Fractional:
    if option.form != "fractional":
        return Linear(factor=name)
    low, high = values[0], values[-1]
    # The lowest value moves to the gap above it, as a count that starts at 0 moves to 1.
    gap = max(values[1] - low, (high - low) / 100) if high > low else max(1.0, abs(low))
    scale = 10.0 ** int(math.log10(high - low)) if high > low else 1.0
    shift = 0.0 if low > 0 else gap - low
    return Fractional(
        factor=name, powers=option.powers or (1.0,), shift=shift, scale=scale, range=(low, high)
    )


def _in_order(main: Discrete, totals: dict[str, LevelTotals], option: TermOption) -> dict[str, LevelTotals]:
    for level in main.levels:
        if level not in totals and level_key(level) not in option.held:
            raise InputError(
                "empty_band",
                f"The band {level} of {main.factor!r} has no exposure, so it cannot be priced: drop a cut.",
            )
    return {level: totals.get(level) or LevelTotals(exposure=0, claims=0) for level in main.levels}


def _base(
    option: TermOption, totals: dict[str, LevelTotals], named: str | None, warnings: list[Notice]
) -> str:
    factor, able = option.factor, [x for x in totals if totals[x].claims and level_key(x) not in option.held]
    if not able:
        raise FitError(
            "no_base_level", f"Each level of {factor!r} with a claim is held: free one, as the base."
        )
    # Rounded, so that the order of a sum cannot break a tie.
    most = max(able, key=lambda x: float(f"{totals[x].exposure:.10g}"))
    if named is None:
        return most
    level = next((level for level in totals if level_key(level) == level_key(option.fitted_as(named))), None)
    if level is None:
        raise InputError(
            "unknown_base_level",
            f"`base_levels` names {named!r} for {factor!r}, which the training data do not have: "
            f"use one of {list(totals)[:20]}.",
        )
    if totals[level].claims:
        return level
    if option.hold:  # against another base, each held relativity would mean something else
        raise FitError("no_base_level", f"The base level {level!r} of {factor!r} has no claim: name another.")
    message = f"The level {level!r} of {factor!r} has no claim, so {most!r} is the base level in its place."
    warnings.append(Notice(code="base_level_without_claims", message=message))
    return most


def _interaction(
    factors: tuple[str, str],
    totals: Totals | None,
    levels: dict[str, dict[str, LevelTotals]],
    claimless: dict[str, tuple[Factors, Levels]],
) -> Interaction:
    if totals is None:
        return Interaction(factors=factors)
    first, second = (levels[name] for name in factors)
    keyed = {tuple(map(level_key, pair)): total for pair, total in totals.items()}
    unseen = []
    for one, other in product(first, second):
        if (total := keyed.get((level_key(one), level_key(other)))) is None:
            unseen.append((one, other))
        elif not total[1] and first[one].claims and second[other].claims:
            claimless[pair_name(factors, (one, other))] = factors, (one, other)
    return Interaction(factors=factors, unseen=tuple(unseen))


def _shrunk(factors: Factors, totals: Totals, asked: dict[str, TermOption]) -> Shrunk:
    exposure, claims = zip(*totals.values(), strict=True)
    ones = (1.0,) * len(totals)
    merged = {name: asked[name].merge for name in factors if asked[name].shrink and asked[name].merge}
    return Shrunk(
        factors=factors,
        levels=tuple(totals),
        relativities=ones,
        exposure=exposure,
        claims=claims,
        merged=merged,
    )


def _check_size(mains: dict[str, Main], pairs: list[Factors], limit: int) -> None:
    widths = {(name,): len(main.names) - isinstance(main, Discrete) for name, main in mains.items()}
    widths |= {pair: widths[pair[0],] * widths[pair[1],] for pair in pairs}  # type: ignore[misc]
    if (size := 1 + sum(widths.values())) > limit:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            "too_many_coefficients",
            f"The tariff would have {size:,} values of `beta`, over the limit of {limit:,}, and "
            f'{" × ".join(map(repr, widest))} brings {widths[widest]:,}. Give that term `"shrink": true`, '
            "or exclude it.",
        )


def _check_names(mains: dict[str, Main], pairs: list[Factors]) -> None:
    names = [name for main in mains.values() for name in main.names]
    names += (name for x, y in pairs for row in product_names(mains[x], mains[y]) for name in row)
    seen = set()
    for name in names:
        if name in seen:
            raise _ambiguous(name)
        seen.add(name)


def _ambiguous(name: str) -> InputError:
    return InputError(
        "ambiguous_name", f"Two columns of the tariff would both be named {name!r}: rename a factor."
    )
