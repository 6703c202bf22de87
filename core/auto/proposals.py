"""This module proposes the changes that `auto` tries. What the user has set is never among them."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import polars as pl

from core.history.definition import Definition
from core.history.factors import encode
from core.history.periods import History, factor_column
from core.history.rows import rows_of
from core.model import Model
from core.numerics.arrays import Floats, Ints, distinct, joint_codes, sums
from core.numerics.shards import Shards
from core.options import TrainingOptions
from core.risk.catalogue import ESTIMATORS
from core.tariff.estimation.cells import rated_factors, training_rows
from core.tariff.options import TermOption

MANY_LEVELS = 100  # more than this are shrunk untried: most have too few claims to stand alone
_SEVERAL_LEVELS = 10
_BANDS, _COARSE_BANDS = 10, 5
_MOST_SCREENED, _MOST_IN_TRIPLES, _MOST_IN_A_TERM = 20, 6, 10
_LEAST_SIGNAL = 2.0
_LEAST_SKEWNESS = 1.5


@dataclass(frozen=True)
class Change:
    """This is one change to the training options. Its `terms` replace any on the same factors."""

    words: str
    settings: Mapping[str, str | bool] = field(default_factory=dict)
    terms: tuple[TermOption, ...] = ()


def _exposures(history: History, definition: Definition, options: TrainingOptions) -> list[pl.DataFrame]:
    periods = training_rows(history, definition, options).periods
    return [
        periods.group_by(value=pl.col(factor_column(name))).agg(pl.col("exposure").sum(), periods=pl.len())
        for name in rated_factors(definition, options)
    ]


def survey(
    shards: Shards[History], definition: Definition, options: TrainingOptions
) -> dict[str, pl.DataFrame]:
    """Tabulate, for each factor of the tariff, the `exposure` and the `periods` at each `value`, in order."""
    parts = zip(*shards.map(_exposures, definition, options), strict=True)
    return {
        name: pl.concat(tables).drop_nulls().group_by("value").sum().sort("value")
        for name, tables in zip(rated_factors(definition, options), parts, strict=True)
    }


def cuts(values: pl.DataFrame, bands: int) -> tuple[float, ...]:
    """Choose cut points for bands of about equal exposure, among the values that occur."""
    if len(values) <= bands:
        return tuple(values["value"][1:])
    shares = (values["exposure"].cum_sum() / values["exposure"].sum()).round(9).to_numpy()
    places = np.searchsorted(shares, np.arange(1, bands) / bands, side="right")
    return tuple(values["value"].gather(np.unique(places.clip(1, len(values) - 1))))


def _banded(name: str, values: pl.DataFrame, bands: int) -> TermOption:
    return TermOption(factor=name, form="bands", cuts=cuts(values, bands))


def shrinking(name: str) -> Change:
    return Change(f"shrink {name}", terms=(TermOption(factor=name, shrink=True),))


def can_bend(values: pl.DataFrame) -> bool:
    return values["value"].dtype.is_numeric() and len(values) > 2


def _is_skewed(values: pl.DataFrame) -> bool:
    """Say whether a numeric factor has a long upper tail, among its periods."""
    x, weight = values["value"].to_numpy(), values["periods"].to_numpy()
    x = x / np.abs(x).max()  # its cube must not overflow
    x -= np.average(x, weights=weight)
    return bool(np.average(x**3, weights=weight) > _LEAST_SKEWNESS * np.average(x**2, weights=weight) ** 1.5)


def _curve(name: str, powers: tuple[float, ...]) -> TermOption:
    return TermOption(factor=name, form="fractional", powers=powers)


def logarithms(values: dict[str, pl.DataFrame], fixed: set[str]) -> Change:
    """Propose the logarithms of all skewed factors at once, for a model that cannot be fitted without."""
    names = [name for name, x in values.items() if name not in fixed and can_bend(x) and _is_skewed(x)]
    return Change(f"logarithms of {', '.join(names)}", terms=tuple(_curve(name, (0.0,)) for name in names))


def forms(name: str, values: pl.DataFrame, powers: tuple[float, ...] | None) -> list[Change]:
    """Propose other forms of a factor. `powers` are those that the closed test chose, if not a line."""
    if not values["value"].dtype.is_numeric():
        return [shrinking(name)] if _SEVERAL_LEVELS < len(values) <= MANY_LEVELS else []
    if not can_bend(values):
        return []
    curves = {powers: "fractional polynomial"} if powers else {}
    if _is_skewed(values):
        curves[0.0,] = "logarithm"
    return [
        *(Change(f"{words} of {name}", terms=(_curve(name, each),)) for each, words in curves.items()),
        Change(f"bands of {name}", terms=(_banded(name, values, _BANDS),)),
    ]


def links(asked: TrainingOptions, panel: bool) -> list[list[Change]]:
    """Propose ways to model the hidden risk, in tiers of equal complexity, the simplest first."""
    given = asked.model_fields_set
    tiers = [["negative_binomial", "constant"], ["power"], ["kernel"]]
    if "variance" in given:  # as it also is where `groups` or an estimator settles it
        tiers = [[asked.variance]]

    def tier(variances: list[str], decay: bool) -> list[Change]:
        held: dict[str, str | bool] = {"estimator": asked.estimator, "decay": decay}
        return [Change(f"variance {x}{' with decay' * decay}", {"variance": x, **held}) for x in variances]

    decays = [asked.decay] if "decay" in given or not panel else [False, True]
    found = [tier(x, decay) for group in (tiers[:2], tiers[2:]) for decay in decays for x in group]
    if panel and "estimator" not in given and "negative_binomial" in tiers[0]:
        settings = {"variance": "negative_binomial", "estimator": "panel_negative_binomial"}
        found[0].append(Change("estimator panel_negative_binomial", settings))
    return found


def estimators(asked: TrainingOptions, panel: bool) -> list[Change]:
    """Propose the estimators that learn from a policy's own periods how much of its surprises will last."""
    given, found = asked.model_dump(exclude_unset=True), []
    for name, decays in (("buhlmann_straub", False), ("predictive", True)) if panel else ():
        variance = ESTIMATORS[name].variance
        implied = {"estimator": name, "variance": variance, "decay": decays}
        if variance and all(given.get(option, value) == value for option, value in implied.items()):
            settings: dict[str, str | bool] = {"estimator": name, "variance": variance, "decay": asked.decay}
            found.append(Change(f"estimator {name}", settings))
    return found


def _residuals(history: History, model: Model, factors: list[str]) -> pl.DataFrame:
    """Return claims less expected claims, damped where the hidden risk makes a total less certain."""
    assert model.options
    rows = rows_of(training_rows(history, model.definition, model.options))
    priors = model.prior.many(rows)
    claims, expected = rows["claims"] / model.dispersion, priors.expected / model.dispersion
    by_policy = sums(rows.policy, expected, rows.policies)
    spread = 1 + model.risk.variance(priors.frequency) * by_policy.take(rows.policy)
    table = rows.table.select(
        *map(factor_column, factors),
        policy=pl.col("policy_id").hash(),
        residual=pl.Series((claims - expected) / spread),
        weight=pl.Series(expected / spread),
    )
    return table.group_by(pl.exclude("residual", "weight")).sum()


def _signal(codes: list[tuple[Ints, int]], policy: Ints, residual: Floats, weight: Floats) -> float:
    """Score how much cells differ, as the z of the products of different policies' residuals in a cell."""
    for code, count in codes:  # what one factor alone explains is no interaction
        means = sums(code, residual, count) / np.maximum(sums(code, weight, count), 1e-300)
        residual = residual - weight * means.take(code)
    cells, cell = distinct(joint_codes(codes), len(policy))
    first, member = distinct([cell, policy], len(policy))
    own, cell = sums(member, residual, len(first)), cell.take(first)
    whole, squares, fourths = (sums(cell, own**power, len(cells)) for power in (1, 2, 4))
    variance = 2 * np.sum(squares**2 - fourths)
    return float(np.sum(whole**2 - squares) / math.sqrt(variance)) if variance > 1e-12 else 0.0


def _sets(factors: list[str]) -> Iterator[tuple[str, ...]]:
    """What is screened: all pairs, the triples of up to 6 factors, and the whole cell of up to 10."""
    yield from combinations(factors, 2)
    if len(factors) <= _MOST_IN_TRIPLES:
        yield from combinations(factors, 3)
    if 3 < len(factors) <= _MOST_IN_A_TERM:
        yield tuple(factors)


def interactions(
    shards: Shards[History], model: Model, values: dict[str, pl.DataFrame], fixed: Iterable[str]
) -> tuple[list[Change], int]:
    """Propose the shrunk interactions that residuals point to, strongest first; count those screened.

    A numeric factor takes part through bands, so not if the user has given it another form. A factor that
    is held or monotone takes no part, since an interaction would undo that.
    """
    options, held = model.options, set(fixed)
    assert options
    banded: dict[str, TermOption] = {}
    factors = []
    for name, table in values.items():
        term, numeric = options.term(name), table["value"].dtype.is_numeric()
        if len(table) > 1 and not term.overrules and (not numeric or term.cuts or name not in held):
            factors.append(name)
            if numeric:
                banded[name] = term if term.cuts else _banded(name, table, _COARSE_BANDS)
    if len(factors := factors[:_MOST_SCREENED]) < 2:
        return [], 0
    table, codes = pl.concat(shards.map(_residuals, model, factors)), {}
    for name in factors:
        column = table[factor_column(name)]
        if name in banded:
            edges = (*(banded[name].cuts or ()), np.nan)  # NaN sorts last, so gaps get a code of their own
            codes[name] = np.searchsorted(edges, column.to_numpy(), side="right"), len(edges) + 1
        else:
            coded = encode(column)
            codes[name] = coded.codes.astype(np.intp), len(coded.levels) + 1
    present = {frozenset(term.factors) for term in options.terms}
    levelled = [name for name in factors if name not in banded]
    sets = [x for x in dict.fromkeys([*_sets(factors), *_sets(levelled)]) if frozenset(x) not in present]
    columns = [table[name].to_numpy() for name in ("policy", "residual", "weight")]
    signals = {names: round(_signal([codes[x] for x in names], *columns), 6) for names in sets}
    return [
        Change(
            f"shrunk interaction {' × '.join(names)}",
            terms=(*(banded[x] for x in names if x in banded), TermOption(interaction=names, shrink=True)),
        )
        for names in sorted(sets, key=lambda names: -signals[names])
        if signals[names] > _LEAST_SIGNAL
    ], len(sets)
