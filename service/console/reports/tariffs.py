"""This module sets a proposed tariff beside the current ones, level by level and on the same base levels."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from core.model import Model
from core.tariff.terms import Bands, Categorical, Discrete, Fractional, Interaction, Linear, Main, mains_of
from core.text import in_natural_order, level_key
from service.console.reports.relativities import Row
from service.console.writing import band, cell

Label = tuple[str, str]  # the factors of a row, and its levels as a reader sees them


@dataclass(frozen=True)
class Line:
    """One level's relativities. Each is None where its tariff has no single one for that level."""

    factor: str
    level: str
    current: list[float | None]
    indicated: float | None
    selected: float | None
    exposure: float | None
    claims: float | None


def _edges(term: Bands, level: str) -> tuple[float, float]:
    edges, place = (-math.inf, *term.cuts, math.inf), term.levels.index(level)
    return edges[place], edges[place + 1]


@dataclass(frozen=True)
class Listed:
    """A model's tariff, as the rows that its report lists."""

    model: Model
    rows: Sequence[Row]

    @cached_property
    def mains(self) -> dict[str, Main]:
        return mains_of(self.model.terms)

    @cached_property
    def _by_label(self) -> dict[Label, Row]:
        return {self.label(row): row for row in self.rows}

    @cached_property
    def _by_level(self) -> dict[tuple[str, str], Row]:
        """The row of each level or band, which an original level shares with those merged with it."""
        found: dict[tuple[str, str], Row] = {}
        for row in self.rows:
            if isinstance(term := self.term_of(row), Discrete):
                found |= {(term.factor, level_key(x)): row for x in _members(term, row.parts[0][1])}
        return found

    def term_of(self, row: Row) -> Main | None:
        """The term of a row that belongs to one factor alone."""
        return self.mains[row.parts[0][0]] if len(row.parts) == 1 and not row.shrunk else None

    def label(self, row: Row) -> Label:
        """Says enough of a row that two tariffs' rows with one label mean the same."""
        if not row.parts:
            return f"Base {self.model.outcome.rate_name}", ""
        levels = " × ".join(_named(self.mains.get(factor), level) for factor, level in row.parts)
        return " × ".join(factor for factor, _ in row.parts) + " (shrunk)" * row.shrunk, levels

    def holding(self, term: Discrete, level: str) -> Row | None:
        """This tariff's row for all of another's level or band, if it does not split that."""
        own, levels = self.mains.get(term.factor), _members(term, level)
        if type(own) is not type(term):
            return None
        if isinstance(own, Bands) and isinstance(term, Bands):
            low, high = _edges(term, level)
            levels = own.levels[bisect_right(own.cuts, low) : bisect_left(own.cuts, high) + 1]
        rows = {self._by_level.get((term.factor, level_key(each))) for each in levels}
        return rows.pop() if len(rows) == 1 else None

    def like(self, other: "Listed", row: Row) -> Row | None:
        """This tariff's row that applies wherever a row of another does."""
        if isinstance(term := other.term_of(row), Discrete):
            return self.holding(term, row.parts[0][1])
        return self._by_label.get(other.label(row))

    def at_bases_of(self, other: "Listed") -> dict[str, float]:
        """This tariff's `beta` at each of another's base levels, for the factors that can move to it."""
        joint = {name for term in self.model.terms if isinstance(term, Interaction) for name in term.factors}
        found: dict[str, float] = {}
        for factor, base in other.model.base_levels.items():
            if isinstance(term := other.mains.get(factor), Discrete) and (row := self.holding(term, base)):
                found |= {factor: row.beta} if factor not in joint or not row.beta else {}
        return found


def _members(term: Discrete, level: str) -> tuple[str, ...]:
    return term.merged.get(level, (level,)) if isinstance(term, Categorical) else (level,)


def _named(term: Main | None, level: str) -> str:
    match term:
        case Categorical(merged=merged) if level in merged:
            return f"{level} ({', '.join(map(cell, merged[level]))})"
        case Bands():
            return level
        case Linear():
            return "per unit"
        case Fractional(shift=shift, scale=scale):
            return f"{level}, with z = (x + {cell(shift)}) / {cell(scale)}"
    return cell(level)


def own_bases(current: Listed, proposed: Listed) -> dict[str, str]:
    """The base levels of the factors whose current relativities cannot be put on the proposed base."""
    moved, bases = current.at_bases_of(proposed), current.model.base_levels
    return {factor: band(base) for factor, base in bases.items() if factor not in moved}


def side_by_side(current: Sequence[Listed], proposed: Listed) -> list[Line]:
    """A line for each row of the proposed tariff, and for each current row that it lacks.

    With a current base of `gasoline`, `diesel` at 1.25, and a proposed base of `diesel`, the current
    relativities are shown as 0.8 and 1, and the current base frequency as 1.25 times its own.
    """
    shifts = [each.at_bases_of(proposed) for each in current]

    def rebased(tariff: Listed, shift: dict[str, float], row: Row | None) -> float | None:
        if row is None or row.relativity is None:
            return None
        term = tariff.term_of(row)
        beta = -shift.get(term.factor, 0.0) if term else 0.0 if row.parts else sum(shift.values())
        return row.relativity * math.exp(beta)

    lines: dict[str, dict[str, Line]] = {}
    for source in (proposed, *current):
        for row in source.rows:
            factor, level = source.label(row)
            if level_key(level) in lines.setdefault(factor, {}):
                continue
            olds = [rebased(x, shift, x.like(source, row)) for x, shift in zip(current, shifts, strict=True)]
            new, own = proposed.like(source, row), source is proposed
            selected = new.relativity if new else None
            indicated = new.indicated if new and proposed.model.relativities else selected
            volume = (row.exposure, row.claims) if own else (None, None)
            lines[factor][level_key(level)] = Line(factor, level, olds, indicated, selected, *volume)
    in_order = (sorted(own.values(), key=lambda line: _place(line.level)) for own in lines.values())
    return [line for own in in_order for line in own]


def _place(level: str) -> tuple[float, float, list[tuple[float, str]]]:
    """Sorts bands by their edges, and then other levels by name."""
    low, high = map(float, level[1:-1].split(",")) if band(level) != level else (math.inf, math.inf)
    return low, high, in_natural_order(level)
