"""A fitted tariff's terms: what turns factors into the columns that `beta` multiplies."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from core.frozen import Caching, Frozen
from core.history.factors import Coded, Table
from core.numerics.arrays import Floats
from core.numerics.masks import Number, least, log, most
from core.text import as_text, level_key, level_outline

INTERCEPT = "intercept"
NO_BAND = "(missing)"  # the level of a gap, where bands are listed with the levels of other factors

Merges = dict[str, tuple[str, ...]]  # the original levels behind each merged one


class Categorical(Frozen):
    """A factor with one relativity for each of its levels."""

    kind: Literal["categorical"] = "categorical"
    factor: str
    levels: tuple[str, ...] = Field(min_length=1, description="Every level seen, the base level too.")
    merged: Merges = Field(default_factory=dict, description="The original levels behind a merged one.")

    @property
    def places(self) -> dict[str, int]:
        """The position in `levels` of each level that a quote may give, original or merged."""
        return {x: i for i, level in enumerate(self.levels) for x in (level, *self.merged.get(level, ()))}

    @property
    def names(self) -> list[str]:
        return [f"{self.factor}={level}" for level in self.levels]

    def code(self, table: Table) -> Coded:
        """Codes that follow `levels`; one more than the last for a level that is not among them."""
        own, unseen = table.coded[self.factor], len(self.levels)
        position = {level_key(level): index for level, index in self.places.items()}
        lookup = np.array([*(position.get(level_key(level), unseen) for level in own.levels), unseen])
        return Coded(list(self.levels), lookup.take(own.codes))


class Bands(Frozen):
    """A numeric factor cut into bands, each with its own relativity."""

    kind: Literal["bands"] = "bands"
    factor: str
    cuts: tuple[float, ...] = Field(min_length=1, description="A band includes its lower edge.")

    @model_validator(mode="after")
    def _cuts_rise(self) -> Self:
        if any(low >= high for low, high in pairwise(self.cuts)):
            raise ValueError(f"the cuts of {self.factor!r} must rise")
        return self

    @property
    def levels(self) -> tuple[str, ...]:
        edges = [as_text(cut) for cut in self.cuts]
        return (f"(-inf,{edges[0]})", *(f"[{low},{high})" for low, high in pairwise([*edges, "inf"])))

    @property
    def names(self) -> list[str]:
        return [f"{self.factor}={level}" for level in self.levels]

    def code(self, table: Table) -> Coded:
        """Codes that follow `levels`; one more than the last for a gap, which is in no band."""
        edges = [*self.cuts, np.nan]  # NaN sorts last
        return Coded([*self.levels, NO_BAND], np.searchsorted(edges, table.numbers[self.factor], "right"))


class Gap(Frozen):
    """The rows on which a numeric factor has no value, as a factor `missing(name)` with two levels."""

    kind: Literal["gap"] = "gap"
    of: str = Field(description="The numeric factor.")
    value: float | None = Field(
        description="What the factor's other terms take a gap for: its mean. With bands null: none applies."
    )

    @property
    def factor(self) -> str:
        return gap_name(self.of)

    @property
    def levels(self) -> tuple[str, ...]:
        return "no", "yes"

    @property
    def names(self) -> list[str]:
        return [f"{self.factor}={level}" for level in self.levels]

    def code(self, table: Table) -> Coded:
        return Coded(list(self.levels), np.isnan(table.numbers[self.of]).astype(np.intp))


def gap_name(factor: str) -> str:
    return f"missing({factor})"


class Linear(Frozen):
    """A numeric factor whose log relativity is proportional to its value."""

    kind: Literal["linear"] = "linear"
    factor: str

    @property
    def names(self) -> list[str]:
        return [self.factor]

    def columns(self, values: Number) -> list[Number]:
        return [values]


class Fractional(Frozen):
    """Powers of `z = (x + shift) / scale`, with `x` held within `range`. Power 0 is the logarithm."""

    kind: Literal["fractional"] = "fractional"
    factor: str
    powers: tuple[float, ...] = Field(min_length=1, max_length=2)
    shift: float
    scale: PositiveFloat
    range: tuple[float, float]

    @model_validator(mode="after")
    def _is_defined_on_its_range(self) -> Self:
        if not 0 < self.range[0] + self.shift <= self.range[1] + self.shift:
            raise ValueError(f"the `range` of {self.factor!r} must rise, and be positive once shifted")
        if any(abs(power) > 3 for power in self.powers):
            raise ValueError(f"the `powers` of {self.factor!r} must lie between -3 and 3")
        return self

    @property
    def repeats(self) -> bool:
        return len(set(self.powers)) < len(self.powers)

    @property
    def names(self) -> list[str]:
        logged = f"log({self.factor})"
        names = [f"{self.factor}^{power:g}" if power else logged for power in self.powers]
        return [names[0], f"{names[0]}*{logged}"] if self.repeats else names

    def columns(self, values: Number) -> list[Number]:
        z = (least(most(values, self.range[0]), self.range[1]) + self.shift) / self.scale
        columns = [z**power if power else log(z) for power in self.powers]
        return [columns[0], columns[0] * log(z)] if self.repeats else columns


class Interaction(Frozen):
    """The products of two factors' own columns, named `first:second`."""

    kind: Literal["interaction"] = "interaction"
    factors: tuple[str, str]
    unseen: tuple[tuple[str, str], ...] = Field((), description="Pairs of levels that training never met.")


class Shrunk(Caching):
    """A relativity `(k + claims) / (k + expected claims)` for each level, or combination of levels."""

    kind: Literal["shrunk"] = "shrunk"
    factors: tuple[str, ...] = Field(min_length=1)
    k: PositiveFloat | None = Field(None, description="Null if the levels differ no more than by chance.")
    levels: tuple[tuple[str, ...], ...]
    relativities: tuple[PositiveFloat, ...]
    exposure: tuple[float, ...] = ()
    claims: tuple[float, ...] = ()
    merged: dict[str, Merges] = Field(default_factory=dict, description="Of a factor that is itself shrunk.")

    @property
    def places(self) -> dict[tuple[str, ...], int]:
        """The position in `levels` of each combination, original or merged, by its levels' keys."""
        found = places_of(self.levels)
        for at, merges in enumerate(map(self.merged.get, self.factors)):
            for name, members in merges.items() if merges else ():
                own = [(row, place) for row, place in found.items() if row[at] == level_key(name)]
                found |= {(*row[:at], level_key(x), *row[at + 1 :]): i for row, i in own for x in members}
        return found

    @cached_property
    def outlines(self) -> dict[tuple[str, ...], int]:
        """The `places` by the levels' outlines, which a mistyped level shares."""
        return {tuple(map(level_outline, row)): place for row, place in self.places.items()}

    @model_validator(mode="after")
    def _lists_line_up(self) -> Self:
        if len(self.levels) != len(self.relativities) or any(
            len(row) != len(self.factors) for row in self.levels
        ):
            raise ValueError(
                f"the shrunk term {list(self.factors)} needs one relativity, and one level of each factor, "
                "for each entry of `levels`"
            )
        return self


def places_of(rows: Iterable[tuple[str, ...]]) -> dict[tuple[str, ...], int]:
    """Number some combinations of levels, by their levels' keys."""
    return {tuple(map(level_key, row)): place for place, row in enumerate(rows)}


Discrete = Categorical | Bands | Gap
Main = Categorical | Bands | Gap | Linear | Fractional
Term = Annotated[Main | Interaction | Shrunk, Field(discriminator="kind")]


def mains_of(terms: tuple[Term, ...]) -> dict[str, Main]:
    """The terms that read one factor alone, by the name of that factor."""
    return {term.factor: term for term in terms if isinstance(term, Main)}


def factors_of(terms: tuple[Term, ...]) -> list[str]:
    """The portfolio's factors that these terms read."""
    named = (
        (term.of,) if isinstance(term, Gap) else (term.factor,) if isinstance(term, Main) else term.factors
        for term in terms
    )
    return list(dict.fromkeys(name for names in named for name in names))


def numbers_of(factor: str, mains: Mapping[str, Main], table: Table) -> Floats:
    """A numeric factor's values, with each gap as its `Gap` says. With no such term, a gap stays NaN."""
    values, gap = table.numbers[factor], mains.get(gap_name(factor))
    if isinstance(gap, Gap) and gap.value is not None:
        return np.where(np.isnan(values), gap.value, values)
    return values


def product_names(first: Main, second: Main) -> list[list[str]]:
    seconds = second.names
    return [[f"{one}:{other}" for other in seconds] for one in first.names]


def level_columns(factors: tuple[str, ...], mains: dict[str, Main], table: Table) -> list[Coded]:
    """The levels of each factor: a numeric one's are its bands, and merged ones go by their one name."""
    return [
        main.code(table) if isinstance(main := mains.get(name), Discrete) else table.coded[name]
        for name in factors
    ]
