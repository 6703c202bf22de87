"""A model is data: one frozen value that holds all that a quote needs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self, overload

import numpy as np
import polars as pl
from pydantic import Field, ValidationError, field_validator, model_validator

from core.errors import Notice, referral
from core.frozen import Caching, Frozen
from core.history.ages import refuse_ages
from core.history.calendar import calendar_for
from core.history.definition import Definition
from core.history.periods import FactorValue, Period, When
from core.history.timing import Development, Timing, Trend
from core.losses.accident import CostSample, draw
from core.losses.parameters import Losses
from core.numerics.arrays import Floats
from core.options import TrainingOptions
from core.risk.base import RiskModel
from core.risk.catalogue import (
    ESTIMATORS,
    EXTENSIONS,
    RiskParameters,
    check_combination,
    check_target,
    risk_model_of,
)
from core.risk.outcome import Outcome
from core.risk.prior import Frequencies, PriorModel
from core.rules.contract import Contract, contract_of
from core.rules.options import RuleOptions
from core.rules.scales.scale import Scale
from core.selection import Selection
from core.tariff.loading import check_terms, invalid_model, terms_from_names
from core.tariff.options import NEEDS_NUMBERS, Level
from core.tariff.report import FitReport, Relativity, StandardErrors
from core.tariff.tariff import Tariff
from core.tariff.terms import Fractional, Term
from core.variance.catalogue import Variance, link_of
from core.variance.link import Link, LinkParameters

FORMAT = 1
UNFIT_TARIFF = "unfit_tariff"
_MOST_KEPT = 16  # copies of a model for other latest periods


class _Heading(Caching):
    """The fields with which a model's document opens."""

    format: Literal[1] = 1
    variance: Variance
    beta: dict[str, float] = Field(default_factory=dict, description="Empty if the tariff is your own.")
    base_levels: dict[str, Level] = Field(default_factory=dict)


class TariffAlone(Frozen):
    """What a model's tariff was before `given_scale` fitted it again, around this `scale`."""

    scale: Scale
    beta: dict[str, float]
    base_levels: dict[str, Level]
    terms: tuple[Term, ...]
    relativities: dict[str, Relativity]
    calibration: float
    trend: Trend | None
    fit: FitReport


# Each owner declares the fields that it reads, and the document is their union.
class Model(RuleOptions, RiskParameters, LinkParameters, _Heading):
    """A tariff, a variance link, a risk model, the contract's rules, and how they were fitted."""

    terms: tuple[Term, ...] = ()
    relativities: dict[str, Relativity] = Field(
        default_factory=dict, description="Named as in `beta`. Empty if nothing is held or monotone."
    )
    tariff_alone: TariffAlone | None = Field(None, description="Null unless trained with `given_scale`.")
    losses: Losses | None = None
    factor_ranges: dict[str, tuple[float, float]] = Field(
        default_factory=dict,
        description="Of the numeric factors in training. A value far outside is referred.",
    )
    largest_exposure: float | None = Field(None, gt=0, description="Of one period in training.")
    standard_errors: StandardErrors | None = None
    clustered_standard_errors: StandardErrors | None = None
    fit: FitReport | None = Field(None, description="Null for parameters fitted elsewhere.")
    selection: Selection | None = None
    warnings: tuple[Notice, ...] = ()
    definition: Definition
    options: TrainingOptions | None = None
    fingerprint: str | None = Field(None, description="Of the rows trained on, in any order.")
    software: str | None = None

    @field_validator("warnings")
    @classmethod
    def _unfit_refers(cls, warnings: tuple[Notice, ...]) -> tuple[Notice, ...]:
        # Release 1 stored its warnings without a severity.
        return tuple(
            referral(UNFIT_TARIFF, each.message) if each.code == UNFIT_TARIFF else each for each in warnings
        )

    @model_validator(mode="after")
    def _can_rate(self) -> Self:
        link_of(self.variance, self)
        if self.late_claims and not self.definition.dated:
            raise ValueError("`late_claims` needs a portfolio whose periods have a `start` and an `end`")
        if self.development and not self.definition.columns.period:
            raise ValueError(NEEDS_NUMBERS.removesuffix("."))
        contract_of(self, self.definition)
        if (needed := ESTIMATORS[self.estimator].variance) not in (None, self.variance):
            raise ValueError(f"the estimator {self.estimator!r} needs the variance {needed!r}")
        extensions = [name for name in EXTENSIONS if getattr(self, name)]
        check_combination(self.estimator, extensions)
        check_target(self.target, self.cap, extensions)
        if self.losses and self.dispersion != 1:
            raise ValueError(
                f"`losses` needs Poisson counts, but the `dispersion` is {self.dispersion:g}: drop one"
            )
        if self.excess_load != 1 and self.target != "amount":
            raise ValueError('only amounts have an `excess_load`: add `"target": "amount"`, or drop it')
        return self

    def __repr__(self) -> str:
        link = {"a": self.a, "e": self.e, "sigma2": self.sigma2}
        parts = [f"variance={self.variance!r}", *(f"{x}={y:.4g}" for x, y in link.items() if y is not None)]
        parts.append(f"{len(self.tariff.factors)} factors" if self.tariff else "own tariff")
        parts += [f"{self.fit.rows:,} rows"] if self.fit else []
        parts += [f"{len(self.warnings)} warning(s)"] if self.warnings else []
        return f"<Model: {', '.join(parts)}>"

    __str__ = __repr__

    @cached_property
    def tariff(self) -> Tariff | None:
        """The fitted tariff. None if the portfolio brings its own, in `prior_frequency`."""
        if self.definition.columns.prior_frequency:
            return None
        return Tariff(beta=self.beta, base_levels=self.base_levels, terms=self.terms)

    @cached_property
    def link(self) -> Link:
        """The variance link."""
        return link_of(self.variance, self)

    @cached_property
    def prior(self) -> PriorModel:
        """What the model expects of a period before it sees any claim."""
        development = Development(self.development, self.latest_period) if self.development else None
        timing = Timing(self.trend, self.late_claims, development)
        as_of = self.options.as_of if self.options else None
        unused = (self.options.exclude if self.options else ()) if self.tariff else self.definition.ages
        read = {name for tariff in _further_tariffs(self) for name in tariff.factors}
        ages = tuple(name for name in self.definition.ages if name in read or name not in unused)
        types = self.claim_types.types if self.claim_types else ()
        return PriorModel(
            self.definition,
            self.tariff,
            self.calibration,
            self.link,
            self.outcome,
            timing,
            as_of,
            ages,
            types,
        )

    @cached_property
    def outcome(self) -> Outcome:
        """What the model predicts of a period: a count of claims or an amount, with its dispersion."""
        is_volume = self.definition.exposure_kind == "volume"
        usual = self.fit.exposure / self.fit.rows if self.fit and is_volume else 1.0
        return Outcome(self.target, self.dispersion, self.cap, usual)

    @property
    def fits_dispersion(self) -> bool:
        """Whether its estimator fits the dispersion, where the others take claims as Poisson counts."""
        return ESTIMATORS[self.estimator].fits_dispersion

    @property
    def selected_trend(self) -> bool:
        """Whether the user gave the trend's yearly growth, where otherwise it is estimated."""
        return self.options is not None and not isinstance(self.options.trend, bool)

    @property
    def poisson_level(self) -> float:
        """What multiplies the Poisson tariff, or the user's own, before a hidden risk is fitted around it."""
        found = self.fit.between_policies if self.fit and self.fits_dispersion else None
        return 1.0 if self.tariff else self.calibration / (found.mean if found else 1.0)

    @cached_property
    def risk(self) -> RiskModel:
        """How the model turns a history into a prediction of the hidden risk."""
        return risk_model_of(self, self.prior)

    @cached_property
    def contract(self) -> Contract:
        """The rules that turn that prediction into the billed coefficient."""
        return contract_of(self, self.definition)

    @cached_property
    def cost_samples(self) -> list[CostSample]:
        """A sample of one accident's costs for each combination of `losses`, drawn when first needed."""
        return [draw(self.losses, each) for each in self.losses.combinations] if self.losses else []

    @cached_property
    def quote_warnings(self) -> tuple[Notice, ...]:
        """The referrals, which every quote repeats: whoever asks for a price may never read the model."""
        return tuple(warning for warning in self.warnings if warning.severity == "refer")

    @cached_property
    def known_ranges(self) -> dict[str, tuple[float, float]]:
        """Each numeric factor's training range. A model of release 1 has some in its terms and its curves."""
        found = {term.factor: term.range for term in self.terms if isinstance(term, Fractional)}
        found |= {
            each.factor: (float(each.x[0]), float(each.x[-1]))
            for each in (self.fit.curves if self.fit else ())
        }
        found |= self.factor_ranges
        return {
            name: found[name]
            for name, kind in self.definition.factors.items()
            if kind != "categorical" and name in found
        }

    @property
    def without_scale(self) -> Self:
        """The model as fitted before `given_scale`, whose tariff alone is the mean frequency of a class."""
        if self.tariff_alone is None:
            return self
        before = {name: value for name, value in self.tariff_alone if name != "scale"}
        return self.model_copy(update=before | {"tariff_alone": None})

    def with_warnings(self, *added: Notice) -> Self:
        """The same model with further warnings. Its quotes repeat those that are referrals."""
        return self.model_copy(update={"warnings": (*self.warnings, *added)}) if added else self

    def with_latest(self, period: When | None) -> Self:
        """The same model for data whose latest period is this one. Only `development` asks.

        Maturity belongs to the data: once 2025 is imported, 2024 shows the second share, with no new fit.
        """
        if not self.development or period == self.latest_period:
            return self
        if period not in self._by_latest:
            options = self.options and self.options.with_latest(period)
            made = self.model_copy(update={"latest_period": period, "options": options})
            if len(self._by_latest) >= _MOST_KEPT:
                return made
            self._by_latest[period] = made
        return self._by_latest[period]

    @cached_property
    def _by_latest(self) -> dict[When | None, Self]:
        return {}

    def with_beta(self, beta: dict[str, float]) -> Self:
        """The same terms with another `beta`, such as that of `fit.poisson`."""
        return self.model_copy(update={"beta": beta})

    def frequency(
        self,
        factors: Mapping[str, FactorValue],
        warnings: list[Notice] | None = None,
        period: When | None = None,
    ) -> float:
        """One row's prior frequency, before calibration. Warnings are added to the list, once each.

        An age is given as its date or year, and needs the `period` in which it is rated.
        """
        if period is None:
            refuse_ages(factors, self.prior.ages)
        calendar = calendar_for(period)
        prior = self._whole.of(Period(0, 0.0, 0, dict(factors)), calendar.stamp(calendar.day(period or 0)))
        if prior.problem:
            raise prior.problem
        if warnings is not None:
            warnings += [notice for notice in dict.fromkeys(prior.warnings or ()) if notice not in warnings]
        return float(prior.frequency)

    @cached_property
    def _whole(self) -> PriorModel:
        """The prior of all claims together, which a claim type's own tariff cannot refuse."""
        return replace(self.prior, types=())

    def frequencies(self, periods: pl.DataFrame) -> Frequencies:
        """Every row's prior frequency, before calibration."""
        return self._whole.frequencies(periods)

    @property
    def constant_variance(self) -> float | None:
        """The link's variance if it is the same at every frequency, else None."""
        return self.link.constant

    @overload
    def hidden_variance(self, frequency: float) -> float: ...
    @overload
    def hidden_variance(self, frequency: Floats) -> Floats: ...
    def hidden_variance(self, frequency: float | Floats) -> float | Floats:
        """The link's σ²(λ), for a prior frequency before calibration."""
        given = frequency if isinstance(frequency, float | int) else np.asarray(frequency)
        return self.link.at(given)  # type: ignore[no-any-return]


def load_model(document: Mapping[str, Any], definition: Definition) -> Model:
    """Reads a whole model document, or parameters fitted elsewhere, as a model of this portfolio."""
    if document.get("format", FORMAT) != FORMAT:
        raise invalid_model(
            f"Its `format` is {document['format']!r}, and this release reads format {FORMAT}."
        )
    try:
        model = Model.model_validate({**document, "definition": definition})
        model = model.model_copy(update=model.link.implied_parameters)
        if definition.columns.prior_frequency:
            if model.beta or model.terms or model.base_levels:
                raise invalid_model(
                    "This portfolio brings its own tariff: leave out `beta` and `base_levels`."
                )
        else:
            if not model.terms:
                beta, terms = terms_from_names(model.beta, model.base_levels, definition)
                model = model.model_copy(update={"beta": beta, "terms": terms})
            assert model.tariff
            check_terms(model.tariff, definition, model.fit.aliased if model.fit else ())
    except ValidationError as error:
        first = error.errors()[0]
        where = f"`{'.'.join(map(str, first['loc']))}`: " if first["loc"] else ""
        given = f" (given: {first['input']!r:.60})" if first["loc"] and first["type"] != "missing" else ""
        raise invalid_model(f"{where}{first['msg'].removeprefix('Value error, ')}{given}.") from None
    for tariff in _further_tariffs(model):
        check_terms(tariff, definition, None)
    if model.groups and not definition.columns.group:
        raise invalid_model("It has `groups`, but this portfolio has no `group` column.")
    added = [notice for notice in _loading_warnings(model) if notice not in model.warnings]
    return model.with_warnings(*added)


def _further_tariffs(model: Model) -> list[Tariff]:
    """The tariffs of the claim types, the costs and the losses."""
    parts = [*(model.claim_types.types if model.claim_types else ()), model.costs and model.costs.amounts]
    found = [part.tariff for part in parts if part and part.tariff]
    return [*found, *(model.losses.tariffs if model.losses else ())]


def _loading_warnings(model: Model) -> list[Notice]:
    found = model.link.loading_warnings
    if model.link_scale and not (model.groups or model.claim_types):
        message = "`link_scale` does nothing in a model with neither `groups` nor `claim_types`."
        found.append(Notice(code="unused_link_scale", message=message))
    if model.outcome.is_amount and "dispersion" not in model.model_fields_set:
        message = "The model has no `dispersion`, so each unit of money counts as a claim: give it one."
        found.append(Notice(code="no_dispersion", message=message))
    if model.tariff is not None and model.fit is None:
        used = model.tariff.factors
        if unused := [name for name in model.definition.factors if name not in used]:
            message = f"`beta` has nothing for {', '.join(map(repr, unused))}, so the tariff does not use it."
            found.append(Notice(code="unused_factors", message=message))
    return found
