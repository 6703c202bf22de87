"""Checking the rules that are asked of a model, and giving it its own copy of the scale that they name."""

from typing import Self, TypeVar

from pydantic import Field, model_validator

from core.errors import InputError
from core.frozen import Frozen
from core.rules.bounds import Bounds
from core.rules.options import RuleOptions, Rules, check_rules
from core.rules.scales.scale import FRENCH, Scale
from service.store.database import Query
from service.store.tables import scales
from service.usecases import portfolios
from service.usecases.portfolios import Portfolio
from service.usecases.values import AsOf

Options = TypeVar("Options", bound=RuleOptions)


def scale_named(query: Query, portfolio: Portfolio, name: str) -> Scale:
    """The portfolio's scale of this name, as it is now."""
    if scale := FRENCH if name == "french" else name.isprintable() and scales.rules(query, portfolio, name):
        return scale
    raise InputError(
        "unknown_scale",
        f"`scale` is {name!r}, but {portfolio.name!r} has no such scale. Define it first, or use 'french'.",
    )


def with_own_scale(query: Query, portfolio: Portfolio, options: Options) -> Options:
    """The options with the scale in place of its name, so that a later change to it touches no bill."""
    if not (options.rules and isinstance(name := options.rules.scale, str)):
        return options
    rules = options.rules.model_copy(update={"scale": scale_named(query, portfolio, name)})
    return options.model_copy(update={"rules": rules})


class RulesRequest(Frozen):
    """Rules and bounds to put on a stored model, in place of all that it has."""

    rules: Rules | None = Field(None, description="None are inherited.")
    bounds: tuple[float, float] | None = Field(None, description="The lowest and highest coefficient.")
    as_of: AsOf = None

    @model_validator(mode="after")
    def _combine(self) -> Self:
        if self.bounds:
            Bounds(*self.bounds)
        if self.rules:
            self.rules.refuse_beside_scale("bounds", self.bounds)
        return self

    def checked(self, query: Query, portfolio: Portfolio) -> Self:
        """Refuses what does not suit the portfolio, and returns the request with its own copy of a scale."""
        portfolios.resolve_as_of(portfolio, self.as_of)
        options = with_own_scale(query, portfolio, RuleOptions(rules=self.rules, bounds=self.bounds))
        check_rules(options, portfolio.definition)
        return self.model_copy(update={"rules": options.rules})
