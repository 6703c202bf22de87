"""The training options that shape a tariff, and the checks that they suit a portfolio."""

import datetime as dt
import difflib
from collections import Counter
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictInt, ValidationError, field_validator, model_validator

from core.errors import InputError
from core.frozen import Caching, Frozen
from core.history.amounts import CAP, Target
from core.history.definition import Definition, Name
from core.history.earning import ClaimRule
from core.history.periods import When
from core.history.timing import LateClaims, LatestPeriod, Shares
from core.tariff.terms import Bands
from core.text import as_text, level_key

POWERS = (-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0, 3.0)


# A level may be written as a number.
Level = Annotated[str, BeforeValidator(lambda x: as_text(x) if isinstance(x, str | int | float) else x)]


class TermOption(Caching):
    """How one factor enters the tariff, or an interaction to add."""

    factor: Name | None = None
    interaction: Annotated[tuple[Name, ...], Field(min_length=2, max_length=10)] | None = None
    form: Literal["linear", "fractional", "bands"] | None = Field(None, description="For a numeric factor.")
    cuts: Annotated[tuple[float, ...], Field(min_length=1, max_length=500)] | None = Field(
        None, description="Where each band after the first begins."
    )
    powers: Annotated[tuple[float, ...], Field(min_length=1, max_length=2)] | None = Field(
        None, description="Fixes the powers of a fractional polynomial, in place of the closed test."
    )
    shrink: bool = Field(False, description="Pull each level's relativity towards 1, by its credibility.")
    merge: dict[Level, Annotated[tuple[Level, ...], Field(min_length=1)]] = Field(
        default_factory=dict, description="Levels to fit as one, under a name. Quotes take the original ones."
    )
    hold: dict[Level, Annotated[float, Field(ge=1e-6, le=1e6)]] = Field(
        default_factory=dict, description="Fixed relativities of levels or bands, against the base level."
    )
    order: tuple[Level, ...] = Field((), max_length=500, description="All the levels, for `monotone`.")
    monotone: Literal["increasing", "decreasing"] | None = Field(
        None, description="The way that relativities must go, along the bands or the `order`."
    )

    @property
    def overrules(self) -> bool:
        """Whether the selected relativities can differ from those that the data indicate."""
        return bool(self.hold or self.monotone)

    @cached_property
    def members(self) -> dict[str, str]:
        """The name of each merged level, by the key of each of its original ones."""
        return {level_key(level): name for name, levels in self.merge.items() for level in levels}

    def fitted_as(self, level: str) -> str:
        """The name under which a level is fitted: that of its merge, or else its own."""
        return self.members.get(level_key(level), level)

    @cached_property
    def held(self) -> dict[str, float]:
        """The held relativities, by their levels' keys."""
        return {level_key(level): relativity for level, relativity in self.hold.items()}

    @property
    def listed(self) -> tuple[str, ...]:
        """All its levels, if the term alone tells them: its bands, or its `order`."""
        return Bands(factor=self.factors[0], cuts=self.cuts).levels if self.cuts else self.order

    @property
    def rising(self) -> tuple[str, ...]:
        """A monotone factor's levels, from the lowest relativity to the highest."""
        return self.listed[:: 1 if self.monotone == "increasing" else -1] if self.monotone else ()

    def check_holds(self, base: str | None) -> None:
        """Refuses held relativities that contradict the order, or the base level, whose relativity is 1."""
        fixed = dict(self.held)
        if base is not None:
            if (key := level_key(self.fitted_as(base))) in fixed:
                raise invalid_options(
                    f"{base!r} of {self.factor!r} is both held and the base level: keep one."
                )
            fixed[key] = 1.0
        chain = [(level, fixed[level_key(level)]) for level in self.rising if level_key(level) in fixed]
        for (low, below), (high, above) in pairwise(chain):
            if below > above:
                raise invalid_options(
                    f"{self.factor!r} is {self.monotone}, so {low!r} at {below:g} cannot lie above {high!r} "
                    f"at {above:g}. Change the `hold`, or name a base level, which is at 1, in `base_levels`."
                )

    @property
    def factors(self) -> tuple[str, ...]:
        return (self.factor,) if self.factor else self.interaction or ()

    @model_validator(mode="after")
    def _is_one_thing(self) -> Self:
        if (self.factor is None) == (self.interaction is None):
            raise ValueError("a term has either `factor` or `interaction`")
        if len(set(self.factors)) < len(self.factors):
            raise ValueError(f"the interaction {list(self.factors)} names a factor twice: name each once")
        if self.interaction and self.form:
            raise ValueError(
                "an interaction takes each factor's own form: set `form` in a term for that factor"
            )
        if len(self.factors) > 2 and not self.shrink:
            raise ValueError(f"the interaction {list(self.factors)} has over two factors: add `shrink`")
        if self.shrink and self.form:
            raise ValueError("`shrink` is for a categorical factor and `form` for a numeric one: give one")
        if (self.form == "bands") != (self.cuts is not None):
            raise ValueError('`"form": "bands"` and `cuts` go together: give both')
        if self.cuts and any(low >= high for low, high in pairwise(self.cuts)):
            raise ValueError(f"the cuts {list(self.cuts)} must rise: sort them and give each once")
        if self.powers and (self.form != "fractional" or not set(self.powers) <= set(POWERS)):
            raise ValueError(f'`powers` needs `"form": "fractional"` and values among {list(POWERS)}')
        return self

    @model_validator(mode="after")
    def _constraints_agree(self) -> Self:
        if self.interaction and (self.merge or self.order or self.overrules):
            raise ValueError("`merge`, `hold`, `order` and `monotone` go in the term of one `factor`")
        if self.shrink and self.overrules:
            raise ValueError(f"{self.factor!r} is shrunk, so it has no `hold` or `monotone`: keep one")
        if self.cuts and (self.merge or self.order):
            raise ValueError(f"the bands of {self.factor!r} take no `merge` or `order`: `cuts` sets both")
        if not self.cuts and bool(self.order) != bool(self.monotone):
            raise ValueError(f"`monotone` on {self.factor!r} goes with bands, or with the levels in `order`")
        members = [level for levels in self.merge.values() for level in levels]
        for levels in (members, self.merge, self.hold, self.order):
            counts = Counter(map(level_key, levels))
            for level in (level for level in levels if counts[level_key(level)] > 1):
                raise ValueError(f"the term of {self.factor!r} lists the level {level!r} twice: keep one")
        for level in (*self.merge, *self.hold, *self.order):
            if level_key(name := self.fitted_as(level)) != level_key(level):
                raise ValueError(f"{level!r} of {self.factor!r} is merged into {name!r}: use that name")
        if known := set(map(level_key, self.listed)):
            for level in (level for level in self.hold if level_key(level) not in known):
                raise ValueError(f"`hold` names {level!r}, but {self.factor!r} has {list(self.listed)[:30]}")
            if len(self.hold) == len(known):
                raise ValueError(f"every level of {self.factor!r} is held: leave one free, as the base")
        return self


NEEDS_NUMBERS = (
    "`development` needs numbered periods: leave it out, and in a dated portfolio use `late_claims`."
)


class TariffOptions(Frozen):
    """Which periods a tariff is fitted to, and how each factor enters it."""

    terms: tuple[TermOption, ...] = Field((), max_length=1000, description="Other factors enter plain.")
    logarithms: bool = Field(
        False, description="A heavily skewed numeric factor with no term of its own enters by its logarithm."
    )
    exclude: tuple[Name, ...] = Field((), description="Factors to leave out.")
    until: Annotated[StrictInt, Field(ge=-(2**62), le=2**62)] | dt.date | None = Field(
        None, description="The last period used; if dated, the last start date."
    )
    as_of: dt.date | None = Field(None, description="Dated periods earn their exposure up to this day.")
    base_levels: dict[Name, Level] = Field(default_factory=dict, description="By default, the most exposed.")
    trend: bool | Annotated[float, Field(gt=-1, lt=1)] = Field(
        False,
        union_mode="left_to_right",  # so that 1 and 0 are true and false
        description="The yearly growth of claims: `true` estimates it, or select one, such as 0.04.",
    )
    late_claims: bool | LateClaims = Field(
        False, description="Allow for claims not yet reported: `true` estimates the delays, or give them."
    )
    development: Shares | None = None
    latest_period: LatestPeriod = None
    target: Target | None = Field(
        None, description="What to rate. By default `claims`, or `amount` if the portfolio has nothing else."
    )
    cap: float | None = Field(None, gt=0, description=CAP)

    @field_validator("trend", mode="wrap")
    @classmethod
    def _one_reason_for_trend(cls, given: Any, validate: Any) -> Any:
        try:
            return validate(given)
        except ValidationError:
            raise ValueError("give true, false, or a yearly growth between -1 and 1, such as 0.04") from None

    @field_validator("late_claims", mode="before")
    @classmethod
    def _one_reason_to_refuse(cls, given: Any) -> Any:
        # Left to the union, a faulty table would first be refused for not being true or false.
        return LateClaims.model_validate(given) if isinstance(given, dict) else given

    @property
    def claim_rule(self) -> ClaimRule | None:
        """What leaves out the claims that the tariff is not to expect. A contract may have such a rule."""
        return None

    @model_validator(mode="after")
    def _terms_agree(self) -> Self:
        seen = set()
        for term in self.terms:
            if (factors := frozenset(term.factors)) in seen:
                raise ValueError(f"`terms` has {list(term.factors)} twice: keep one")
            seen.add(factors)
        for name in {name for term in self.terms for name in term.factors} | set(self.base_levels):
            if name in self.exclude:
                raise ValueError(f"{name!r} is in `exclude` and also in `terms` or `base_levels`: keep one")
        return self

    def term(self, factor: str) -> TermOption:
        """How a factor enters on its own."""
        return next((term for term in self.terms if term.factor == factor), None) or TermOption(factor=factor)

    def with_latest(self, period: When | None) -> Self:
        """These options for data whose latest period is this one. Only `development` asks."""
        return self.model_copy(update={"latest_period": period}) if self.development else self

    def on_bases(self, base_levels: dict[str, str]) -> Self:
        """These options with a model's own base level for each factor that is held or monotone."""
        own = {term.factor: base_levels[term.factor] for term in self.terms if term.factor and term.overrules}
        return self.model_copy(update={"base_levels": self.base_levels | own})

    @property
    def extensions(self) -> list[str]:
        """What is fitted beside the tariff. The fingerprint of a training covers the data that those read."""
        return []


def unknown_factor(name: str, where: str, definition: Definition) -> InputError:
    """The refusal of a name in the option `where` that is no factor of the portfolio."""
    close = difflib.get_close_matches(name, list(definition.factors), 1)
    remedy = f"did you mean {close[0]!r}?" if close else f"its factors are {list(definition.factors)[:30]}."
    return InputError(
        "unknown_factor", f"`{where}` names {name!r}, which is not a factor of this portfolio: {remedy}"
    )


def invalid_options(detail: str) -> InputError:
    """The refusal of options that cannot work on this portfolio."""
    return InputError("invalid_options", detail)


def check_tariff_options(options: TariffOptions, definition: Definition) -> None:
    """Refuses what cannot work on this portfolio, without reading its history."""
    named = {
        "terms": [name for term in options.terms for name in term.factors],
        "exclude": list(options.exclude),
        "base_levels": list(options.base_levels),
    }
    for where, names in named.items():
        for name in names:
            if name not in definition.factors:
                raise unknown_factor(name, where, definition)
    if definition.columns.prior_frequency and (options.terms or options.base_levels):
        raise invalid_options(
            "This portfolio brings its own tariff in `prior_frequency`, so none is fitted: "
            "leave out `terms` and `base_levels`."
        )
    if options.until is not None and isinstance(options.until, dt.date) != definition.dated:
        wanted = "a date, such as 2006-12-31" if definition.dated else "a whole number, such as 2006"
        raise invalid_options(f"`until` is {options.until}, but this portfolio's periods need {wanted}.")
    _check_maturity(options, definition)
    _check_terms(options, definition)


def _check_maturity(options: TariffOptions, definition: Definition) -> None:
    # Reported dates may have come by live calls, which need no column, so only the training can miss them.
    if options.late_claims and not definition.dated:
        raise invalid_options(
            "`late_claims` needs dated periods: give the portfolio `start` and `end`, or leave it out."
        )
    if options.development and not definition.columns.period:
        raise invalid_options(NEEDS_NUMBERS)


def _check_terms(options: TariffOptions, definition: Definition) -> None:
    def has_levels(name: str) -> bool:
        return definition.factors[name] == "categorical" or options.term(name).form == "bands"

    for term in options.terms:
        term.check_holds(options.base_levels.get(term.factor or ""))
        for name in term.factors:
            if term.form and definition.factors[name] == "categorical":
                raise invalid_options(
                    f"{name!r} is categorical, so it has no form {term.form!r}: leave `form` out."
                )
            if term.shrink and not has_levels(name):
                raise invalid_options(
                    f"{name!r} is numeric, and only levels can be shrunk: declare it categorical, "
                    "or for an interaction give it bands."
                )
            if (term.merge or term.overrules) and not has_levels(name):
                raise invalid_options(
                    f"{name!r} is numeric, so it has no levels to merge, hold or order: give it bands."
                )
            if term.interaction and (
                options.term(name).monotone or (term.shrink and options.term(name).hold)
            ):
                broken = "monotone" if options.term(name).monotone else "hold"
                raise invalid_options(
                    f"The interaction {list(term.factors)} would undo the `{broken}` of {name!r}: keep one."
                )
            if term.interaction and not term.shrink and options.term(name).shrink:
                raise invalid_options(
                    f"{name!r} is shrunk, so its interaction must be too: add `shrink` to it."
                )
    for name in options.base_levels:
        if not has_levels(name) or options.term(name).shrink:
            raise invalid_options(
                f"{name!r} is numeric or shrunk, so it has no base level: take it out of `base_levels`."
            )
