"""Fits `losses` to the accidents: their combinations of types, each type's costs, and the copula."""

from collections import Counter
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import polars as pl

from core.errors import FitError, InputError, Notice
from core.history.factors import Table, encode, table_of
from core.history.periods import CLAIM_SCHEMA
from core.history.rows import Rows
from core.losses.copula import Tails, fit_copula
from core.losses.margins import fit_margin
from core.losses.parameters import MOST_COMBINATIONS, Combination, CostLaw, Losses
from core.numerics.arrays import Floats, Ints, sums
from core.numerics.newton import Evaluation, maximise
from core.numerics.shards import Shards, total, view
from core.risk.parameters import MOST_TYPES
from core.tariff.estimation.design import Design
from core.tariff.estimation.main_effects import Claims, MainEffects, main_effects
from core.tariff.terms import Main, factors_of
from core.text import level_key

UNTYPED = "all"  # the type of a claim that names none
_PER_COEFFICIENT = 20  # accidents, without which the factors are left out
_RIDGE = 0.01  # keeps the logit finite where a level never has some combination


class _Accidents(NamedTuple):
    """A shard's accidents: their factors, a column of costs for each type, and those types as bits."""

    table: Table
    costs: Floats
    bits: Ints


class _Listed(NamedTuple):
    """A shard's claims, each with its `accident`, `type`, `cost` and the `row` of its period in `periods`."""

    periods: pl.DataFrame
    claims: pl.DataFrame


def _listed(rows: Rows, minimum_cost: float) -> _Listed:
    """Numbers the accidents, and leaves out those under the minimum or with a claim of unknown cost."""
    claims = rows.listed
    if claims is None:
        claims = pl.DataFrame(schema=CLAIM_SCHEMA | {"row": pl.UInt32()})
    shared = pl.col("accident_id") if "accident_id" in claims.columns else pl.lit(None, pl.String)
    claims = (
        claims.with_row_index("claim")
        .with_columns(shared=shared, alone=pl.when(shared.is_null()).then("claim"))
        .with_columns(accident=pl.col("claim").min().over("policy_id", "shared", "alone"))
        .filter(pl.col("cost").is_not_null().all().over("accident"))
        .filter(pl.col("cost").sum().over("accident") + 1e-9 >= minimum_cost)
    )
    return _Listed(rows.table, claims.select("accident", "row", "cost", pl.col("type").fill_null(UNTYPED)))


def _spellings(listed: _Listed) -> set[str]:
    return set(listed.claims.filter(pl.col("cost") > 0)["type"].unique())


def _accidents(listed: _Listed, names: list[str], mains: list[Main]) -> _Accidents:
    """Adds up each accident's costs by type. A type that is not in `names` never has a cost."""
    claims, place = listed.claims, {level_key(name): index for index, name in enumerate(names)}
    types = encode(claims["type"])
    column = np.array([place.get(level_key(text), 0) for text in types.levels], np.intp).take(types.codes)
    _, first, number = np.unique(claims["accident"].to_numpy(), return_index=True, return_inverse=True)
    costs = sums(number * len(names) + column, claims["cost"].to_numpy(), len(first) * len(names))
    costs = costs.reshape(-1, len(names))
    table = table_of(listed.periods[claims["row"].gather(first)], factors_of(tuple(mains)))
    return _Accidents(table, costs, (costs > 0) @ (1 << np.arange(len(names))))


def _survey(accidents: _Accidents) -> tuple[Counter[int], set[float]]:
    """Counts the accidents of each combination, and gives the lowest and the highest cost."""
    paid = accidents.costs[accidents.costs > 0]
    return Counter(accidents.bits.tolist()), {paid.min(), paid.max()} if len(paid) else set()


def _places(bits: int) -> tuple[int, ...]:
    return tuple(place for place in range(bits.bit_length()) if bits >> place & 1)


def _with_type(accidents: _Accidents, place: int | None) -> Claims:
    used = np.ones(len(accidents.bits), bool) if place is None else accidents.costs[:, place] > 0
    return accidents.table, used.astype(np.float64)


def _costs_of(accidents: _Accidents, place: int) -> tuple[Table, Floats]:
    rows = np.flatnonzero(accidents.costs[:, place])
    return accidents.table.take(rows), accidents.costs[rows, place]


def _tails(accidents: _Accidents, laws: list[CostLaw]) -> Tails:
    chances = np.empty_like(accidents.costs)
    for place, law in enumerate(laws):
        scales = law.scale * (np.exp(law.tariff.evaluator.linears(accidents.table)) if law.tariff else 1.0)
        chances[:, place] = law.chance_above(accidents.costs[:, place] / scales)
    several = [bits for bits in np.unique(accidents.bits).tolist() if bits.bit_count() > 1]
    return {_places(bits): chances[accidents.bits == bits][:, _places(bits)] for bits in several}


def _choices(accidents: _Accidents, effects: MainEffects, modelled: list[int]) -> tuple[Design, Floats]:
    chosen = np.array(modelled)[:, None] == accidents.bits
    return effects.basis.design(accidents.table), chosen.astype(np.float64)


def _logit(choices: tuple[Design, Floats], theta: Floats) -> tuple[float, Floats, Floats]:
    """The multinomial likelihood, its gradient and its information. θ has a row for each combination."""
    design, chosen = choices
    linear = np.array([design.times(row) for row in theta])
    whole = np.logaddexp(0, np.logaddexp.reduce(linear))
    chances, information = np.exp(linear - whole), np.empty(theta.shape * 2)
    for i, j in combinations_with_replacement(range(len(theta)), 2):
        information[i, :, j] = information[j, :, i] = design.gram(chances[i] * ((i == j) - chances[j]))
    gradient = np.concatenate([design.transpose_times(row) for row in chosen - chances])
    return (chosen * linear).sum() - whole.sum(), gradient, information.reshape(theta.size, -1)


def _combinations(
    accidents: Shards[_Accidents], counts: Counter[int], names: list[str], effects: MainEffects
) -> list[Combination]:
    """Gives effects to each combination that has accidents enough. The others move with the commonest."""
    ranked, size = sorted(counts, key=lambda bits: (-counts[bits], bits)), len(effects.basis.names)
    modelled = [bits for bits in ranked[1:] if size > 1 and counts[bits] >= _PER_COEFFICIENT * size]
    tariffs = {}
    if modelled:
        choices, start = accidents.derive(_choices, effects, modelled), np.zeros((len(modelled), size))
        rest = counts.total() - sum(counts[bits] for bits in modelled)
        start[:, 0] = np.log([counts[bits] / rest for bits in modelled])
        ridge = np.tile(np.append(0, np.full(size - 1, _RIDGE)), len(modelled))

        def objective(point: Floats) -> Evaluation:
            value, gradient, information = total(choices.map(_logit, point.reshape(start.shape)))
            return Evaluation(
                value - ridge @ point**2 / 2, gradient - ridge * point, information + np.diag(ridge)
            )

        best = maximise(
            objective, start.ravel(), effects.basis.names * len(modelled), what="The fit of the types"
        )
        tariffs = dict(
            zip(modelled, map(effects.tariff, best.point.reshape(start.shape) - start), strict=True)
        )
    return [
        Combination(
            types=tuple(names[place] for place in _places(bits)),
            share=counts[bits] / counts.total(),
            tariff=tariffs.get(bits),
        )
        for bits in ranked
    ]


def _refuse_too_many(found: int, most: int, what: str) -> None:
    if found > most:
        message = f"The claims have {found:,} {what}, and `losses` takes {most}. Merge some of the types."
        raise InputError("too_many_claim_types", message)


def fit_losses(
    rows: Shards[Rows], mains: list[Main], base_levels: dict[str, str], minimum_cost: float
) -> tuple[Losses, list[Notice]]:
    """Fits the accidents that are listed in `rows`, on the main effects of the frequency's tariff."""
    listed = view(rows, _listed, minimum_cost)
    spellings = sorted(set().union(*listed.map(_spellings)), reverse=True)
    names = sorted({level_key(spelling): spelling for spelling in spellings}.values())
    _refuse_too_many(len(names), MOST_TYPES, "types")
    accidents = listed.derive(_accidents, names or [UNTYPED], mains)
    surveys = accidents.map(_survey)
    counts, extremes = total([part for part, _ in surveys]), set().union(*(part for _, part in surveys))
    _refuse_too_many(len(counts), MOST_COMBINATIONS, "combinations of types in one accident")
    if not extremes:
        message = "No accident of the training periods has a known cost above 0."
        raise FitError("no_costs", f"{message} Import the claims with their costs, or leave `losses` out.")
    if len(extremes) == 1:
        message = f"Every cost is {extremes.pop():.6g}, so there is no distribution of costs to fit."
        raise FitError("equal_costs", f"{message} Check the `cost` column, or leave `losses` out.")

    def effects_for(place: int | None, count: int) -> MainEffects:
        claims = view(accidents, _with_type, place)
        found = main_effects(claims, mains, base_levels)
        return found if count >= _PER_COEFFICIENT * len(found.basis.names) else main_effects(claims, [], {})

    seen = [sum(count for bits, count in counts.items() if bits >> place & 1) for place in range(len(names))]
    laws, warnings = {}, []
    for place, name in enumerate(names):
        laws[name], said = fit_margin(
            name, view(accidents, _costs_of, place), effects_for(place, seen[place])
        )
        warnings += said
    combinations = _combinations(accidents, counts, names, effects_for(None, counts.total()))
    if mains and (plain := [name for name, law in laws.items() if law.tariff is None]):
        message = (
            f"With under {_PER_COEFFICIENT} accidents a coefficient, the factors' effects on the costs of "
            f"{', '.join(map(repr, plain))} could not be estimated. Those costs are alike for all policies."
        )
        warnings.append(Notice(code="cost_effects_not_estimated", message=message))
    copula = fit_copula(accidents.derive(_tails, list(laws.values())), names)
    losses = Losses(
        combinations=tuple(combinations),
        costs=laws,
        correlation=copula.correlation.tolist(),
        degrees_of_freedom=copula.degrees_of_freedom,
        copula_log_likelihood=copula.log_likelihood,
    )
    return losses, [*warnings, *copula.warnings]
