"""What a user may ask of a training, and which requests make no sense."""

import datetime as dt
import difflib
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictInt, field_validator, model_validator

from core.errors import InputError
from core.frozen import Frozen
from core.history.definition import Definition, Name
from core.text import as_text

Variance = Literal["power", "negative_binomial", "constant", "kernel"]
Estimator = Literal["pooled", "panel_negative_binomial", "panel_lognormal", "gee"]

POWERS = (-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0, 3.0)
EXTENSIONS = ("decay", "claim_types", "groups", "costs")
# These estimators give a policy one hidden risk for all its periods, which settles the variance link.
_VARIANCE_OF: dict[str, Variance] = {
    "panel_negative_binomial": "negative_binomial",
    "panel_lognormal": "negative_binomial",
    "gee": "negative_binomial",
}
_OWN_VARIANCES = ("claim_types", "groups")
_EXCLUSIVE = ("decay", *_OWN_VARIANCES)


def check_extensions(used: list[str], estimator: str) -> None:
    """Decay, claim types and groups each bring a covariance, and none is defined for two at once."""
    if len(clash := [name for name in _EXCLUSIVE if name in used]) > 1:
        raise ValueError(f"`{clash[0]}` cannot be combined with `{clash[1]}`: drop one")
    if estimator != "pooled" and (clash := [name for name in used if name != "costs"]):
        raise ValueError(f"`{clash[0]}` cannot be combined with the estimator {estimator!r}: drop one")


def check_bounds(bounds: tuple[float, float] | None) -> tuple[float, float] | None:
    if bounds is not None and not 0 <= bounds[0] <= 1 <= bounds[1]:
        raise ValueError(
            f"bounds {list(bounds)} must lie either side of 1 and not below 0, such as [0.5, 3.5]"
        )
    return bounds


def levels_as_text(levels: Any) -> Any:
    """A level may be written as a number."""
    if not isinstance(levels, dict):
        return levels
    return {
        name: as_text(level) if isinstance(level, str | int | float) else level
        for name, level in levels.items()
    }


class TermOption(Frozen):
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


class TrainingOptions(Frozen):
    variance: Variance = Field("power", description="How the hidden risk varies with the prior frequency.")
    terms: tuple[TermOption, ...] = Field((), max_length=1000, description="Other factors enter plain.")
    exclude: tuple[Name, ...] = Field((), description="Factors to leave out.")
    until: Annotated[StrictInt, Field(ge=-(2**62), le=2**62)] | dt.date | None = Field(
        None, description="The last period used; if dated, the last start date."
    )
    as_of: dt.date | None = Field(None, description="Dated periods earn their exposure up to this day.")
    bounds: tuple[float, float] | None = Field(None, description="The lowest and highest coefficient.")
    rebalance: bool | None = Field(
        None, description="Fit `calibration`. By default only for your own tariff."
    )
    base_levels: dict[Name, str] = Field(default_factory=dict, description="By default, the most exposed.")
    decay: bool = Field(False, description="Old claims fade.")
    auto: bool = Field(False, description="Choose the options by validation within the training periods.")
    estimator: Estimator = Field("pooled", description="The others fit one hidden risk to each policy.")
    claim_types: bool = Field(False, description="A coefficient for each claim type.")
    groups: bool = Field(False, description="Members of a fleet or household inform each other.")
    costs: bool = Field(False, description="Cost and pure-premium coefficients.")

    _bounds = field_validator("bounds")(check_bounds)
    _levels = field_validator("base_levels", mode="before")(levels_as_text)

    @model_validator(mode="before")
    @classmethod
    def _variance_follows_estimator(cls, given: Any) -> Any:
        if isinstance(given, dict) and (variance := _VARIANCE_OF.get(str(given.get("estimator")))):
            return {"variance": variance} | given
        if isinstance(given, dict) and any(given.get(name) is True for name in _OWN_VARIANCES):
            return {"variance": "constant"} | given
        return given

    @model_validator(mode="after")
    def _options_combine(self) -> Self:
        check_extensions([name for name in EXTENSIONS if getattr(self, name)], self.estimator)
        if self.variance != _VARIANCE_OF.get(self.estimator, self.variance):
            raise ValueError(
                f"the estimator {self.estimator!r} has one variance for all policies, so it cannot be "
                f"combined with the variance {self.variance!r}: leave `variance` out"
            )
        for name in _OWN_VARIANCES:
            if getattr(self, name) and self.variance != "constant":
                raise ValueError(
                    f"`{name}` rates with variances of its own, so it cannot be combined with the variance "
                    f"{self.variance!r}: leave `variance` out"
                )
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


def unknown_factor(name: str, where: str, definition: Definition) -> InputError:
    close = difflib.get_close_matches(name, list(definition.factors), 1)
    remedy = f"did you mean {close[0]!r}?" if close else f"its factors are {list(definition.factors)[:30]}."
    return InputError(
        "unknown_factor", f"`{where}` names {name!r}, which is not a factor of this portfolio: {remedy}"
    )


def _refuse(detail: str) -> InputError:
    return InputError("invalid_options", detail)


def check_options(options: TrainingOptions, definition: Definition) -> None:
    """Refuse what cannot work on this portfolio, without reading its history."""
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
        raise _refuse(
            "This portfolio brings its own tariff in `prior_frequency`, so none is fitted: "
            "leave out `terms` and `base_levels`."
        )
    if options.until is not None and isinstance(options.until, dt.date) != definition.dated:
        wanted = "a date, such as 2006-12-31" if definition.dated else "a whole number, such as 2006"
        raise _refuse(f"`until` is {options.until}, but this portfolio's periods need {wanted}.")
    _check_terms(options, definition)
    _check_roles(options, definition)


def _check_terms(options: TrainingOptions, definition: Definition) -> None:
    def has_levels(name: str) -> bool:
        return definition.factors[name] == "categorical" or options.term(name).form == "bands"

    for term in options.terms:
        for name in term.factors:
            if term.form and definition.factors[name] != "numeric":
                raise _refuse(f"{name!r} is categorical, so it has no form {term.form!r}: leave `form` out.")
            if term.shrink and not has_levels(name):
                raise _refuse(
                    f"{name!r} is numeric, and only levels can be shrunk: declare it categorical, "
                    "or for an interaction give it bands."
                )
            if term.interaction and not term.shrink and options.term(name).shrink:
                raise _refuse(f"{name!r} is shrunk, so its interaction must be too: add `shrink` to it.")
    for name in options.base_levels:
        if not has_levels(name) or options.term(name).shrink:
            raise _refuse(
                f"{name!r} is numeric or shrunk, so it has no base level: take it out of `base_levels`."
            )


def _check_roles(options: TrainingOptions, definition: Definition) -> None:
    columns, claims = definition.columns, definition.claim_columns
    if options.groups and not columns.group:
        raise _refuse("`groups` needs to know each policy's group: give the portfolio a `group` column.")
    if options.claim_types and not (definition.type_columns or (claims and claims.type)):
        raise _refuse("`claim_types` needs several `claims` columns, or claims that have a `type` column.")
    if options.costs and not (claims and (claims.cost or claims.severe)):
        raise _refuse(
            "`costs` needs claims that have a `cost` or `severe` column: name it in `claim_columns`."
        )
