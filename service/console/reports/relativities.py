"""This module lays a tariff out as rows that multiply, for the report and the workbook alike."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from core.numerics.significance import Z95
from core.tariff.estimation.survey import pair_name
from core.tariff.report import LevelTotals, Relativity
from core.tariff.tariff import Tariff
from core.tariff.terms import (
    INTERCEPT,
    Categorical,
    Discrete,
    Fractional,
    Interaction,
    Main,
    Shrunk,
    mains_of,
)
from core.text import in_natural_order


@dataclass(frozen=True)
class Row:
    """A row is one `beta`. Each of its parts is a factor with a level, or with an expression of its value."""

    name: str
    parts: tuple[tuple[str, str], ...]
    beta: float
    standard_error: float | None = None
    exposure: float | None = None
    claims: float | None = None
    shrunk: bool = False
    indicated: float | None = None  # the relativity with no `hold` or `monotone`, if the model has either

    @property
    def relativity(self) -> float | None:
        return _exp(self.beta)

    @property
    def interval(self) -> tuple[float | None, float | None]:
        if self.standard_error is None:
            return None, None
        return _exp(self.beta - Z95 * self.standard_error), _exp(self.beta + Z95 * self.standard_error)


def _exp(value: float) -> float | None:
    """Returns the relativity, or None if a fractional polynomial's `beta` is too large to have one."""
    return math.exp(value) if abs(value) < 700 else None


def _columns(term: Main) -> list[tuple[str, str]]:
    """Pairs each of a term's names in `beta` with the level or the expression that it goes with."""
    if isinstance(term, Discrete):
        pairs = list(zip(term.names, term.levels, strict=True))
        if isinstance(term, Categorical):  # bands are in order already
            pairs.sort(key=lambda pair: in_natural_order(pair[1]))
        return pairs
    if not isinstance(term, Fractional):
        return [(term.factor, "x")]
    powers = [f"z^{power:g}" if power else "ln(z)" for power in term.powers]
    return list(zip(term.names, [powers[0], f"{powers[0]}*ln(z)"] if term.repeats else powers, strict=True))


def merges(tariff: Tariff) -> Iterator[tuple[str, str, tuple[str, ...]]]:
    """Lists each merged level's factor, its name, and the original levels behind it."""
    found = {term.factor: term.merged for term in tariff.terms if isinstance(term, Categorical)}
    for term in tariff.terms:
        found |= term.merged if isinstance(term, Shrunk) else {}
    return ((factor, name, levels) for factor, merged in found.items() for name, levels in merged.items())


def rows(
    tariff: Tariff,
    errors: Mapping[str, float],
    totals: Mapping[str, Mapping[str, LevelTotals]],
    both: Mapping[str, Relativity],
) -> Iterator[Row]:
    """Yields the base frequency, then each factor's levels, then interactions and shrunk levels."""
    for row in _rows(tariff, errors, totals):
        yield replace(row, indicated=both[row.name].indicated) if row.name in both else row


def _rows(
    tariff: Tariff, errors: Mapping[str, float], totals: Mapping[str, Mapping[str, LevelTotals]]
) -> Iterator[Row]:
    beta, mains = tariff.beta, mains_of(tariff.terms)
    yield Row(INTERCEPT, (), beta[INTERCEPT], errors.get(INTERCEPT))
    for factor, main in mains.items():
        for name, level in _columns(main):
            seen = totals.get(factor, {}).get(level)
            volume = (seen.exposure, seen.claims) if seen else (None, None)
            yield Row(name, ((factor, level),), beta.get(name, 0.0), errors.get(name), *volume)
    for term in tariff.terms:
        if isinstance(term, Interaction):
            first, second = term.factors
            for one, level in _columns(mains[first]):
                for other, second_level in _columns(mains[second]):
                    if (name := f"{one}:{other}") in beta:
                        yield Row(
                            name, ((first, level), (second, second_level)), beta[name], errors.get(name)
                        )
        elif isinstance(term, Shrunk):
            for place, (cell, relativity) in enumerate(zip(term.levels, term.relativities, strict=True)):
                exposure, claims = (each[place] if each else None for each in (term.exposure, term.claims))
                parts = tuple(zip(term.factors, cell, strict=True))
                yield Row(
                    pair_name(term.factors, cell),
                    parts,
                    math.log(relativity),
                    None,
                    exposure,
                    claims,
                    shrunk=True,
                )
