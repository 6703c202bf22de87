"""Adds up a review's policies: by band of change, by segment, and by held level."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from core.evidence.diagnostics.one_way import Axis, axis_of, places_on
from core.evidence.diagnostics.report import MISSING
from core.evidence.reviews.comparing import TERMS, Compared
from core.evidence.reviews.results import BY_CLAIMS, HeldLevel, PremiumBand, PremiumChange, PremiumSegment
from core.history.factors import encode, table_of
from core.history.periods import factor_column
from core.model import Model
from core.numerics.arrays import Floats, Ints, sums
from core.numerics.shards import Shards, total
from core.tariff.terms import Bands, Discrete, mains_of
from core.text import in_natural_order, level_key

_SIZES = (0.01, 0.05, 0.1, 0.15, 0.25, 0.5)
_EDGES = (None, *(-size for size in reversed(_SIZES)), *_SIZES, None)
_PERCENTS = (1, 5, 25, 50, 75, 95, 99)
_CLAIMS = ("0", "1", "2", "3 or more")


def with_both(compared: Compared) -> Compared:
    """The policies that have a premium under both schedules, with only what the totals read."""
    table = compared.table.select("^.*premium.*$", "claims", "coefficient_proposed", "tariff_proposed")
    both = table["premium_current"].is_not_null() & table["premium_proposed"].is_not_null()
    return Compared(table.filter(both), compared.factors.filter(both), compared.cancelled)


def _changes(compared: Compared, term: str) -> tuple[Floats, Floats]:
    old, new = (compared.table[f"premium_{each}"].to_numpy() for each in (term, "proposed"))
    old, new = old[old > 0], new[old > 0]
    changes = new / old - 1
    # Rounded, so that the cents of a premium do not carry a step of just 25% over that edge.
    away = np.searchsorted(_SIZES, np.abs(changes).round(4))
    band = len(_SIZES) + np.where(changes < 0, -away, away)
    return changes, np.array([sums(band, each, len(_EDGES) - 1) for each in (np.ones(len(old)), old, new)])


def change(shards: Shards[Compared], term: str, places: int) -> PremiumChange:
    """Describes the proposed premiums against those of another `term`. Totals have so many decimal places."""
    parts = shards.map(_changes, term)
    changes, bands = np.concatenate([each for each, _ in parts]), total([each for _, each in parts])
    (_, was, becomes), some = bands.sum(axis=1), bool(len(changes))
    low, *quantiles, high = np.percentile(changes, (0, *_PERCENTS, 100)) if some else (None, None)
    return PremiumChange(
        policies=len(changes),
        total=becomes / was - 1 if some else None,
        minimum=low,
        maximum=high,
        quantiles=dict(zip(map(str, _PERCENTS), quantiles, strict=some)),
        bands=[
            PremiumBand(low=start, high=end, policies=round(count), old=old, proposed=new)
            for start, end, (count, old, new) in zip(_EDGES, _EDGES[1:], bands.T.round(places), strict=False)
        ],
    )


def _values(compared: Compared, factor: str) -> pl.DataFrame:
    values = compared.factors[factor_column(factor)].drop_nulls().round_sig_figs(6).alias("value")
    return values.value_counts(name="exposure")


def _axis(shards: Shards[Compared], factor: str, models: Sequence[Model]) -> Axis | None:
    """The bands of a numeric factor: a model's own, or else at round numbers. None for a categorical one."""
    if models[0].definition.factors[factor] == "categorical":
        return None
    for model in models:
        if isinstance(term := mains_of(model.terms).get(factor), Bands):
            return Axis(factor, list(term.levels), list(term.cuts))
    counts = pl.concat(shards.map(_values, factor)).group_by("value").sum().sort("value")
    return axis_of(factor, counts)


def _by_level(compared: Compared, levels: Sequence[str], places: Ints) -> list[tuple[str, Floats]]:
    premiums = [compared.table[f"premium_{term}"].fill_null(0.0).to_numpy() for term in TERMS]
    table = np.array([sums(places, each, len(levels)) for each in (np.ones(len(places)), *premiums)])
    return list(zip(levels, table.T, strict=True))


def _by_factor(compared: Compared, factor: str, axis: Axis | None) -> list[tuple[str, Floats]]:
    column = compared.factors[factor_column(factor)]
    if axis:
        return _by_level(compared, [*axis.levels, MISSING], places_on(column, axis))
    coded = encode(column)
    return _by_level(compared, [*coded.levels, MISSING], coded.codes.astype(np.intp))


def _by_claims(compared: Compared) -> list[tuple[str, Floats]]:
    claims = compared.table["claims"].clip(0, len(_CLAIMS) - 1).cast(pl.Int64)
    return _by_level(compared, _CLAIMS, claims.to_numpy())


def _segments(factor: str, parts: list[list[tuple[str, Floats]]], places: int) -> Iterator[PremiumSegment]:
    """Joins the shards' levels, of which two may be spelt in two ways."""
    found: dict[str, tuple[str, Floats]] = {}
    for level, figures in (entry for part in parts for entry in part):
        name, so_far = found.get(key := level_key(level), (level, np.zeros(4)))
        found[key] = min(name, level), so_far + figures
    for level, (policies, *premiums) in found.values():
        if policies:
            totals = {term: round(each, places) for term, each in zip(TERMS, premiums, strict=True)}
            yield PremiumSegment(factor=factor, level=level, policies=round(policies), **totals)


def segments(
    shards: Shards[Compared], by: Sequence[str], models: Sequence[Model], places: int
) -> list[PremiumSegment]:
    """The totals for each level of each factor in `by`, and then by the number of claims."""
    found: list[PremiumSegment] = []
    for factor in by:
        axis = _axis(shards, factor, models)
        own = _segments(factor, shards.map(_by_factor, factor, axis), places)
        found += own if axis else sorted(own, key=lambda each: in_natural_order(each.level))
    return [*found, *_segments(BY_CLAIMS, shards.map(_by_claims), places)]


def held_terms(model: Model) -> list[tuple[Discrete, list[int]]]:
    """Each term of a model that holds some levels, with the places of those."""
    found = []
    for factor, term in mains_of(model.terms).items():
        if isinstance(term, Discrete) and model.options and (held := model.options.term(factor).held):
            found.append((term, [at for at, level in enumerate(term.levels) if level_key(level) in held]))
    return found


def _coefficient_sums(compared: Compared, term: Discrete) -> Floats:
    places = term.code(table_of(compared.factors, [term.factor])).codes
    weight, coefficient = (
        compared.table[f"{name}_proposed"].to_numpy() for name in ("tariff", "coefficient")
    )
    parts = np.ones(len(weight)), weight, weight * coefficient
    return np.array([sums(places, each, len(term.levels) + 1) for each in parts])


def held_levels(shards: Shards[Compared], model: Model) -> Iterator[HeldLevel]:
    """Sets each held relativity beside what is billed, since credibility gives back part of a hold.

    A level that is held at 0.70, and whose coefficients average 1.13 times the base level's, is billed 0.79.
    """
    for term, places in held_terms(model):
        policies, weight, billed = total(shards.map(_coefficient_sums, term))
        base = list(map(level_key, term.levels)).index(level_key(model.base_levels[term.factor]))
        for place in places:
            name = term.names[place]
            selected, both = float(np.exp(model.beta.get(name, 0.0))), model.relativities.get(name)
            known = weight[place] > 0 and weight[base] > 0
            yield HeldLevel(
                factor=term.factor,
                level=term.levels[place],
                policies=round(policies[place]),
                indicated=both.indicated if both else None,
                selected=selected,
                billed=selected * billed[place] / weight[place] * weight[base] / billed[base]
                if known
                else None,
            )
