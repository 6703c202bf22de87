"""A model is data: one frozen value that holds all that a quote needs."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal, Self, overload

import numpy as np
import polars as pl
from pydantic import Field, ValidationError, field_validator, model_validator

from core.errors import InputError, Notice
from core.frozen import Caching
from core.history.definition import Definition
from core.history.periods import FactorValue
from core.numerics.arrays import Floats
from core.options import (
    EXTENSIONS,
    Estimator,
    TrainingOptions,
    Variance,
    check_bounds,
    check_extensions,
    levels_as_text,
)
from core.risk.parameters import ClaimTypes, Costs, Decay, Groups
from core.selection import Selection
from core.tariff.evaluation import NO_NOTES, Frequencies, notes
from core.tariff.loading import check_terms, invalid_model, terms_from_names
from core.tariff.report import FitReport, StandardErrors
from core.tariff.tariff import Tariff
from core.tariff.terms import Term
from core.variance.curve import KernelCurve

FORMAT = 1
UNFIT_TARIFF = "unfit_tariff"


class Model(Caching):
    format: Literal[1] = 1
    variance: Variance
    estimator: Estimator = "pooled"
    beta: dict[str, float] = Field(default_factory=dict, description="Empty if the tariff is your own.")
    base_levels: dict[str, str] = Field(default_factory=dict)
    a: float | None = Field(None, ge=1e-12, description="The hidden risk has variance `λ^e / a`.")
    e: float | None = Field(None, ge=-3, le=3)
    sigma2: float | None = Field(
        None, ge=0, le=1e12, description="The constant variance; 0 if there is none."
    )
    calibration: float = Field(1.0, ge=1e-12, le=1e12, description="Multiplies the tariff's expected claims.")
    prior_frequency_range: tuple[float, float] | None = Field(None, description="The link is flat beyond it.")
    bounds: tuple[float, float] | None = None
    terms: tuple[Term, ...] = ()
    kernel: KernelCurve | None = None
    decay: Decay | None = None
    claim_types: ClaimTypes | None = None
    groups: Groups | None = None
    costs: Costs | None = None
    standard_errors: StandardErrors | None = None
    clustered_standard_errors: StandardErrors | None = None
    fit: FitReport | None = Field(None, description="Null for parameters fitted elsewhere.")
    selection: Selection | None = None
    warnings: tuple[Notice, ...] = ()
    definition: Definition
    options: TrainingOptions | None = None
    fingerprint: str | None = Field(None, description="Of the rows trained on, in any order.")
    software: str | None = None

    _bounds = field_validator("bounds")(check_bounds)
    _levels = field_validator("base_levels", mode="before")(levels_as_text)

    @model_validator(mode="after")
    def _can_rate(self) -> Self:
        edges = self.prior_frequency_range
        if edges and not 0 < edges[0] <= edges[1]:
            raise ValueError(
                f"`prior_frequency_range` is {list(edges)}: give a positive lowest, then the highest"
            )
        needs = {
            "power": ("a", "e"),
            "negative_binomial": ("a",),
            "constant": ("sigma2",),
            "kernel": ("kernel",),
        }
        absent = [name for name in needs[self.variance] if getattr(self, name) is None]
        no_hidden_risk = self.sigma2 == 0 and self.a is None and self.e is None
        if absent and not no_hidden_risk:
            raise ValueError(f"the variance {self.variance!r} rates with `{absent[0]}`: give it")
        if self.variance == "negative_binomial" and self.e:
            raise ValueError(f"`e` is {self.e}, but 'negative_binomial' has e = 0: use the variance 'power'")
        if self.estimator != "pooled" and self.variance != "negative_binomial":
            raise ValueError(f"the estimator {self.estimator!r} needs the variance 'negative_binomial'")
        check_extensions([name for name in EXTENSIONS if getattr(self, name)], self.estimator)
        return self

    @cached_property
    def tariff(self) -> Tariff | None:
        """None if the portfolio brings its own, in `prior_frequency`."""
        if self.definition.columns.prior_frequency:
            return None
        return Tariff(beta=self.beta, base_levels=self.base_levels, terms=self.terms)

    @cached_property
    def quote_warnings(self) -> tuple[Notice, ...]:
        """The warnings that every quote repeats: whoever asks for a price may never read the model."""
        return tuple(warning for warning in self.warnings if warning.code == UNFIT_TARIFF)

    def with_beta(self, beta: dict[str, float]) -> Self:
        """The same terms with another `beta`, such as that of `fit.poisson`."""
        return self.model_copy(update={"beta": beta})

    def frequency(self, factors: Mapping[str, FactorValue], warnings: list[Notice] | None = None) -> float:
        """One row's prior frequency, before calibration. Warnings are added to the list, once each."""
        if (tariff := self.tariff) is None:
            raise _no_prior_frequency()
        return math.exp(tariff.evaluator.one(factors, warnings))

    def frequencies(self, periods: pl.DataFrame) -> Frequencies:
        """Every row's prior frequency, before calibration."""
        if self.tariff is not None:
            return self.tariff.frequencies(periods)
        values = periods["prior_frequency"].to_numpy()
        bad = ~(np.isfinite(values) & (values > 0))
        errors = notes(bad, bad, lambda _: _no_prior_frequency())
        return Frequencies(np.where(bad, np.nan, values), errors[0] if errors else NO_NOTES, NO_NOTES)

    @cached_property
    def constant_variance(self) -> float | None:
        """The hidden variance if it is the same at every frequency, else None."""
        if self.variance == "kernel" and self.kernel:
            return None
        if self.variance == "constant" or self.a is None:
            return self.sigma2
        return None if self.e else 1 / self.a

    @cached_property
    def _curve(self) -> tuple[list[float], tuple[float, ...]]:
        assert self.kernel
        return [math.log(x) for x in self.kernel.prior_frequency], self.kernel.variance

    @overload
    def hidden_variance(self, frequency: float) -> float: ...
    @overload
    def hidden_variance(self, frequency: Floats) -> Floats: ...
    def hidden_variance(self, frequency: float | Floats) -> float | Floats:
        """σ²(λ), for a prior frequency before calibration."""
        if isinstance(frequency, np.ndarray):
            return self._hidden_variances(frequency)
        if (constant := self.constant_variance) is not None:
            return constant
        if self.variance == "kernel":
            grid, curve = self._curve
            above = bisect_right(grid, index := math.log(frequency))
            if not 0 < above < len(grid):
                return curve[-1 if above else 0]
            share = (index - grid[above - 1]) / (grid[above] - grid[above - 1])
            return curve[above - 1] + share * (curve[above] - curve[above - 1])
        assert self.a and self.e
        if edges := self.prior_frequency_range:
            frequency = min(max(frequency, edges[0]), edges[1])
        return math.pow(frequency, self.e) / self.a

    def _hidden_variances(self, frequency: Floats) -> Floats:
        if (constant := self.constant_variance) is not None:
            return np.full(frequency.shape, constant)
        if self.variance == "kernel":
            return np.asarray(np.interp(np.log(frequency), *self._curve))
        assert self.a and self.e
        if edges := self.prior_frequency_range:
            frequency = np.clip(frequency, *edges)
        return frequency**self.e / self.a


def _no_prior_frequency() -> InputError:
    return InputError(
        "missing_prior_frequency", "This portfolio brings its own tariff: give a positive `prior_frequency`."
    )


def load_model(document: Mapping[str, Any], definition: Definition) -> Model:
    """A whole model document, or parameters fitted elsewhere, as a model of this portfolio."""
    if document.get("format", FORMAT) != FORMAT:
        raise invalid_model(
            f"Its `format` is {document['format']!r}, and this release reads format {FORMAT}."
        )
    try:
        model = Model.model_validate({**document, "definition": definition})
        if model.variance == "negative_binomial" and model.a is not None:
            model = model.model_copy(update={"e": 0.0})
        if definition.columns.prior_frequency:
            if model.beta or model.terms or model.base_levels:
                raise invalid_model(
                    "This portfolio brings its own tariff: leave out `beta` and `base_levels`."
                )
        else:
            if not model.terms:
                model = model.model_copy(update=terms_from_names(model.beta, model.base_levels, definition))
            assert model.tariff
            check_terms(model.tariff, definition, model.fit.aliased if model.fit else ())
    except ValidationError as error:
        first = error.errors()[0]
        where = f"`{'.'.join(map(str, first['loc']))}`: " if first["loc"] else ""
        given = f" (given: {first['input']!r:.60})" if first["loc"] and first["type"] != "missing" else ""
        raise invalid_model(f"{where}{first['msg'].removeprefix('Value error, ')}{given}.") from None
    for tariff in _tariffs_within([model.claim_types, model.costs]):
        check_terms(tariff, definition, None)
    if model.groups and not definition.columns.group:
        raise invalid_model("It has `groups`, but this portfolio has no `group` column.")
    added = [notice for notice in _loading_warnings(model) if notice not in model.warnings]
    return model.model_copy(update={"warnings": (*model.warnings, *added)})


def _tariffs_within(value: Any) -> list[Tariff]:
    """The further tariffs of claim types and costs, however deep they lie."""
    if isinstance(value, Tariff):
        return [value]
    if hasattr(type(value), "model_fields"):
        value = dict(value)
    if isinstance(value, dict):
        value = list(value.values())
    return (
        [found for each in value for found in _tariffs_within(each)]
        if isinstance(value, list | tuple)
        else []
    )


def _loading_warnings(model: Model) -> list[Notice]:
    found = []
    if model.prior_frequency_range is None and model.variance in ("power", "negative_binomial"):
        message = "The model has no `prior_frequency_range`, so its variance link is not held at any edge."
        found.append(Notice(code="no_prior_frequency_range", message=message))
    if model.tariff is not None and model.fit is None:
        used = model.tariff.factors
        if unused := [name for name in model.definition.factors if name not in used]:
            message = f"`beta` has nothing for {', '.join(map(repr, unused))}, so the tariff does not use it."
            found.append(Notice(code="unused_factors", message=message))
    return found
