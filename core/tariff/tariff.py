"""A tariff as a value: terms and `beta`, and all that is needed to apply them."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Self

from pydantic import Field, model_validator

from core.frozen import Caching
from core.history.periods import FactorValue
from core.tariff.evaluation import Evaluator
from core.tariff.terms import (
    INTERCEPT,
    Bands,
    Gap,
    Interaction,
    Main,
    Term,
    factors_of,
    mains_of,
    product_names,
)


class Tariff(Caching):
    """A tariff gives `exp(x'β)` times the shrunk relativities. A column absent from `beta` counts as 0."""

    beta: dict[str, float]
    base_levels: dict[str, str] = Field(default_factory=dict)
    terms: tuple[Term, ...] = ()

    @model_validator(mode="after")
    def _beta_follows_the_terms(self) -> Self:
        mains = mains_of(self.terms)
        if len(mains) < sum(isinstance(term, Main) for term in self.terms):
            raise ValueError("`terms` has two terms for one factor: keep one")
        names = {INTERCEPT, *(name for main in mains.values() for name in main.names)}
        for term in self.terms:
            if isinstance(term, Gap) and (term.value is None) != isinstance(mains.get(term.of), Bands):
                raise ValueError(f"the gap of {term.of!r} needs a `value`, or null if the factor has bands")
            if isinstance(term, Interaction):
                if not all(name in mains and mains[name].kind != "gap" for name in term.factors):
                    raise ValueError(
                        f"the interaction {list(term.factors)} needs a term for each of its factors"
                    )
                names.update(*product_names(mains[term.factors[0]], mains[term.factors[1]]))
        if INTERCEPT not in self.beta:
            raise ValueError("`beta` has no `intercept`: add it")
        if strays := [name for name in self.beta if name not in names]:
            raise ValueError(f"`beta` has {strays[0]!r}, which belongs to none of the `terms`")
        return self

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.terms, self.beta)

    @property
    def factors(self) -> list[str]:
        """The factors that it reads."""
        return factors_of(self.terms)

    def frequency(self, factors: Mapping[str, FactorValue]) -> float:
        """Gives one row's value, and refuses an unseen level."""
        linear, problem, _ = self.evaluator.of(factors)
        if problem:
            raise problem
        return math.exp(linear)
