"""A backtest fits each candidate before a test period, and predicts that from earlier claims only."""

import datetime as dt
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from core.errors import BonusMalusError, InputError, Notice
from core.evidence.backtests.folds import (
    Fold,
    Predictor,
    at_poisson_level,
    changed,
    part_of,
    predict,
    time_fold,
)
from core.evidence.backtests.inar import Inar, fit_inar
from core.evidence.backtests.scoring import balancing, compare, fold_sums, fold_totals
from core.evidence.outcomes import Backtest, CandidateFit, CandidateParameters, Comparison, PeriodComparison
from core.evidence.views import in_terms, selected
from core.frozen import Frozen
from core.history.amounts import Target
from core.history.calendar import day_observed
from core.history.definition import Definition, Name
from core.history.latest import latest, latest_of
from core.history.periods import History, When
from core.model import Model
from core.numerics.shards import Progress, Shards, silent, total
from core.options import TrainingOptions, check_options
from core.rating.coming import observed_periods
from core.risk.catalogue import AMOUNTS_ESTIMATOR
from core.rules.counted import Counted
from core.rules.scales.scale import FRENCH, Scale

Fit = Callable[[Shards[History], Definition, TrainingOptions], Model]

_OF_TARIFF = {"terms", "exclude", "base_levels", "rebalance", "trend", "target", "counted"}
_OF_TARIFF |= {"late_claims", "development", "latest_period"}
_OF_AMOUNTS = {"cap", "estimator", "variance"}  # that target implies the last two
_ONE_TARGET = "counts of claims and amounts cannot be compared: give all candidates one `target`"
_COUNTED_DIFFERS = Notice(
    code="counted_differs",
    message="The candidates differ in `counted`, so each is scored on all claims, which some do not set out "
    "to predict. Compare their balanced gains only.",
)


class Candidate(Frozen):
    """A candidate is a set of training options, or their tariff alone, under INAR(1) or under a scale."""

    name: Name = Field(default_factory=str, description="It may be left out beside `model_version`.")
    options: TrainingOptions = Field(default_factory=TrainingOptions)
    model_version: int | None = Field(
        None, ge=1, lt=2**31, description="In place of `options`: those with which this model was trained."
    )
    tariff_only: bool = Field(False, description="No experience rating.")
    inar: bool = Field(False, description="Carry a share of the last period's surprise forward.")
    scale: Scale | Name | None = Field(None, description="A commercial scale, or its name.")

    @model_validator(mode="before")
    @classmethod
    def _is_named(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "name" in given:
            return given
        if given.get("model_version") is None:
            raise ValueError("a candidate needs a `name`, or a `model_version`")
        return given | {"name": f"model {given['model_version']}"}

    @model_validator(mode="after")
    def _is_one_thing(self) -> Self:
        if self.model_version and self.options != TrainingOptions():
            raise ValueError(f"{self.name!r} has both `options` and a `model_version`: keep one")
        if self.tariff_only + self.inar + (self.scale is not None) > 1:
            raise ValueError(
                f"{self.name!r} has more than one of `tariff_only`, `inar` and `scale`: keep one"
            )
        if self.options.until is not None or self.options.as_of is not None:
            raise ValueError(f"{self.name!r} sets `until` or `as_of`, which the test period decides: drop it")
        if not self.rates_itself:
            allowed = _OF_TARIFF | _OF_AMOUNTS if self.options.target == "amount" else _OF_TARIFF
            if strays := sorted(self.options.model_dump(exclude_defaults=True).keys() - allowed):
                raise ValueError(
                    f"{self.name!r} takes only its tariff from `options`, so `{strays[0]}` would do nothing: "
                    "drop it"
                )
        return self

    @property
    def rates_itself(self) -> bool:
        return not (self.tariff_only or self.inar or self.scale is not None)

    def as_trained(self, model: Model) -> Self:
        """The candidate with its model's options. For `auto`, those are the ones that it chose."""
        if model.options is None:
            raise InputError(
                "model_not_trained",
                f"Model {self.model_version} was fitted elsewhere, so it has no options to fit again. "
                "Leave it out.",
            )
        options = model.options.model_dump(exclude={"until", "as_of", "auto"}) | {"target": model.target}
        if not self.rates_itself:
            kept = _OF_TARIFF | _OF_AMOUNTS if model.outcome.is_amount else _OF_TARIFF
            options = {name: value for name, value in options.items() if name in kept}
        return self.model_copy(update={"options": TrainingOptions(**options), "model_version": None})


class BacktestOptions(Frozen):
    period: When | None = None
    periods: tuple[When, ...] | None = None
    candidates: Annotated[tuple[Candidate, ...], Field(max_length=20)] = Field(
        (), description="By default the tariff alone, constant variance, the power link and the kernel link."
    )
    exclude: tuple[Name, ...] = Field(
        (), description="Factors that the baseline and default candidates omit."
    )
    as_of: dt.date | None = None
    target: Target | None = Field(
        None, description="What all candidates predict. By default, what any names."
    )

    @model_validator(mode="after")
    def _is_unambiguous(self) -> Self:
        if self.period is not None and self.periods is not None:
            raise ValueError("give `period` or `periods`, not both")
        names = [candidate.name for candidate in self.candidates]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two candidates are named {twice[0]!r}: give each its own name")
        if self.mixes_targets:
            raise ValueError(_ONE_TARGET)
        return self

    @property
    def mixes_targets(self) -> bool:
        return len({self.target, *(each.options.target for each in self.candidates)} - {None}) > 1

    def with_target(self, definition: Definition) -> Self:
        """The request with its target stated, and handed to each candidate if it is the amount."""
        named = (self.target, *(each.options.target for each in self.candidates))
        if (next(filter(None, named), None) or TrainingOptions().with_target(definition).target) != "amount":
            return self
        plain = TrainingOptions(exclude=self.exclude)
        usual = (
            Candidate(name="tariff", options=plain, tariff_only=True),
            Candidate(name=AMOUNTS_ESTIMATOR, options=plain),
        )
        candidates = tuple(
            each.model_copy(
                update={"options": each.options.on_amounts(f"{each.name!r} is tested on amounts")}
            )
            for each in self.candidates or usual
        )
        return self.model_copy(update={"target": "amount", "candidates": candidates})

    @property
    def counted(self) -> set[Counted | None]:
        """The candidates' rules for which claims count. Where they agree, only those claims are scored."""
        return {candidate.options.counted for candidate in self.candidates}

    @property
    def baseline(self) -> Candidate:
        """The Poisson tariff with main effects only, against which gains are measured."""
        options = TrainingOptions(exclude=self.exclude)
        options = changed(options, target=self.target) if self.target else options
        if len(counted := self.counted) == 1 and None not in counted:
            options = changed(options, counted=counted.pop())
        return Candidate(name="baseline", options=options, tariff_only=True)

    def asked(self) -> tuple[When, ...]:
        return self.periods or (() if self.period is None else (self.period,))

    def entrants(self) -> tuple[Candidate, ...]:
        plain = self.baseline.options
        return self.candidates or (
            Candidate(name="tariff", options=plain, tariff_only=True),
            *(
                Candidate(name=variance, options=changed(plain, variance=variance))
                for variance in ("constant", "power", "kernel")
            ),
        )


def _refuse(detail: str) -> InputError:
    return InputError("invalid_period", detail)


def _starts(periods: Sequence[When], definition: Definition) -> list[When]:
    """Put the test periods in order. If they are dated, give the first day of each window."""
    starts: list[When] = []
    for period in periods:
        if isinstance(period, dt.date) and not definition.dated:
            raise _refuse(
                f"The test period is {period}, but this portfolio's are whole numbers, such as 2024."
            )
        year = period.year if isinstance(period, dt.date) else period
        if definition.dated and not 1 < year < 9999:
            raise _refuse(f"The test period is {period}: give a year, such as 2024, or a date in one.")
        starts.append(dt.date(period, 1, 1) if definition.dated and isinstance(period, int) else period)
    starts.sort()
    for earlier, later in pairwise(starts):
        if _covers(earlier, later):
            raise _refuse(f"The test periods {earlier} and {later} overlap: give each once, a year apart.")
    return starts


def _covers(start: When, period: When) -> bool:
    if isinstance(start, dt.date) and isinstance(period, dt.date):
        return start <= period and (period.year - 1, period.month, period.day) < start.timetuple()[:3]
    return period == start


def check_backtest(request: BacktestOptions, definition: Definition) -> None:
    """Refuse what cannot work on this portfolio, without reading its history."""
    if not (definition.columns.period or definition.dated):
        raise _refuse(
            "A backtest needs periods to hold out: give the portfolio a `period`, or `start` and `end`."
        )
    _starts(request.asked(), definition)
    if request.mixes_targets:
        raise InputError(
            "invalid_request", f"A model among the candidates has another target, and {_ONE_TARGET}."
        )
    request = request.with_target(definition)
    for candidate in (request.baseline, *request.entrants()):
        check_options(candidate.options, definition)


def _test_periods(request: BacktestOptions, definition: Definition, observed: list[When]) -> list[When]:
    last = observed[-1]
    starts = _starts(request.asked() or [last.year if isinstance(last, dt.date) else last], definition)
    span = f"The history runs from {observed[0]} to {last}"
    for start in starts:
        if not any(_covers(start, period) for period in observed):
            raise _refuse(f"The test period {start} has no exposure. {span}: choose one within it.")
        if observed[0] >= start:  # type: ignore[operator]
            raise _refuse(f"No period before {start} is there to fit on. {span}: test on a later period.")
    return starts


def _fit_all(
    shards: Shards[History],
    definition: Definition,
    request: BacktestOptions,
    fold: Fold,
    fit_model: Fit,
    report: Progress,
) -> list[Predictor]:
    """Fit the baseline, and then each candidate, on the fold's training rows."""
    training = selected(shards, fold.training)

    @cache
    def fit(options: str) -> Model:
        known = changed(TrainingOptions.model_validate_json(options), as_of=fold.as_of)
        return fit_model(training, definition, known)

    def predictor(candidate: Candidate) -> Predictor:
        if candidate.rates_itself:
            return Predictor(fit(candidate.options.model_dump_json(exclude_unset=True)))
        tariff = fit(changed(candidate.options, variance="constant").model_dump_json(exclude_defaults=True))
        tariff = at_poisson_level(tariff)
        if candidate.inar:
            return Predictor(tariff, fit_inar(tariff, training))
        return Predictor(tariff, False if candidate.scale is None else _scale(candidate.scale))

    entrants, found = (request.baseline, *request.entrants()), []
    for done, candidate in enumerate(entrants):
        report(f"fitting {candidate.name} before {fold.label}", done / len(entrants))
        try:
            found.append(predictor(candidate))
        except BonusMalusError as error:
            detail = f"{candidate.name!r} cannot be fitted before {fold.label}. {error.detail}"
            raise type(error)(error.code, detail, error.extra) from None
    return found


def _scale(scale: Scale | str) -> Scale:
    if isinstance(scale, str) and scale != "french":
        raise InputError("unknown_scale", f"There is no scale named {scale!r}: give 'french', or its table.")
    return FRENCH if isinstance(scale, str) else scale


def _fitted(name: str, predictor: Predictor) -> CandidateFit:
    model = predictor.model
    parameters = CandidateParameters()
    if isinstance(predictor.experience, Inar):
        parameters = CandidateParameters(p=predictor.experience.p)
    elif predictor.experience is True:
        shown = model.model_dump(include=set(CandidateParameters.model_fields), exclude_none=True)
        shown = {name: x for name, x in shown.items() if x != 1 or name not in ("dispersion", "excess_load")}
        parameters = CandidateParameters(
            **shown | ({"chosen": model.selection.chosen} if model.selection else {})
        )
    warnings = list(model.warnings)
    if parameters.p is not None and not 0 <= parameters.p <= 1:
        message = (
            f"Least squares gives p = {parameters.p:.3g}, which is no share: INAR(1) does not suit this book."
        )
        warnings.append(Notice(code="share_out_of_range", message=message))
    return CandidateFit(name=name, parameters=parameters, warnings=warnings)


def _findings(result: Comparison) -> Iterator[Notice]:
    best, *others = sorted(result.candidates, key=lambda score: -score.balanced_gain)
    band = best.balanced_gain_interval
    message = (
        f"{best.name!r} predicts best: a balanced gain of {best.balanced_gain:.2%} "
        f"({band.low:.2%} to {band.high:.2%}) over the Poisson tariff alone."
    )
    if best.balanced_gain < -1e-9:
        message = (
            f"No candidate predicts as well as the Poisson tariff alone. {best.name!r} comes closest, with a "
            f"balanced gain of {best.balanced_gain:.2%} ({band.low:.2%} to {band.high:.2%})."
        )
    yield Notice(code="best_candidate", message=message)
    if band.low <= 1e-9:
        message = (
            "No gain over the Poisson tariff alone is shown: that of the best candidate may be 0 or less."
        )
        yield Notice(code="no_gain_shown", message=message)
    level = [
        ({pair.first, pair.second} - {best.name}).pop()
        for pair in result.differences
        if best.name in (pair.first, pair.second)
        and pair.balanced_gain_interval.low <= 0 <= pair.balanced_gain_interval.high
    ]
    if level:
        message = f"Its lead over {', '.join(map(repr, level))} is within chance."
        yield Notice(code="lead_within_chance", message=message)
    elif others:
        yield Notice(code="clear_lead", message="Its lead over every other candidate is beyond chance.")
    if abs(best.actual_over_expected - 1) > 0.03:
        message = (
            f"Claims were {best.actual_over_expected - 1:+z.1%} against its prediction. The balanced gain "
            "sets the level of claims aside, and the plain gain does not."
        )
        yield Notice(code="level_differs", message=message)
    if result.left_out:
        message = (
            f"{result.left_out:,} rows are left out for all candidates, because one of them could not rate "
            "them, as with a level unseen in training."
        )
        yield Notice(code="rows_left_out", message=message)


def backtest(
    shards: Shards[History],
    definition: Definition,
    request: BacktestOptions,
    fit_model: Fit,
    progress: Progress = silent,
    latest_period: int | None = None,
) -> Backtest:
    """Train each candidate with `fit_model` before each test period, and score what it predicts."""
    check_backtest(request, definition)
    request = request.with_target(definition)
    as_of = day_observed(definition, request.as_of)
    shards = in_terms(shards, definition, as_of)
    observed = list(observed_periods(shards, definition, as_of))
    starts = _test_periods(request, definition, observed)
    last = observed[-1] if latest_period is None else latest_period

    def fit(rows: Shards[History], definition: Definition, options: TrainingOptions) -> Model:
        return fit_model(rows, definition, options.with_latest(last))  # a fold is as mature as the whole

    folds = [time_fold(start, definition, as_of) for start in starts]
    predictors = [
        _fit_all(shards, definition, request, fold, fit, part_of(progress, i, len(folds) + 0.25))
        for i, fold in enumerate(folds)
    ]
    part_of(progress, len(folds), len(folds) + 0.25)("scoring", 0)
    predictions = shards.derive(predict, folds, predictors, as_of)
    totals = total(predictions.map(fold_totals))
    for start, expected in zip(starts, totals[:, 1], strict=True):
        if not expected:
            raise InputError(
                "nothing_to_compare",
                f"No row of {start} can be rated by every candidate, as when all have a level unseen before. "
                "Leave that factor out with `exclude`, or test on another period.",
            )
    names = [candidate.name for candidate in request.entrants()]
    by_fold = zip(*predictions.map(fold_sums, balancing(totals)), strict=True)
    *each, together = (compare(parts, names, amounts=request.target == "amount") for parts in by_fold)
    periods = [
        PeriodComparison(**dict(result), period=start, fits=list(map(_fitted, names, fitted[1:])))
        for start, result, fitted in zip(starts, each, predictors, strict=True)
    ]
    return Backtest(
        **dict(together),
        findings=[*_findings(together), *([_COUNTED_DIFFERS] if len(request.counted) > 1 else [])],
        warnings=latest_of(shards.map(latest)).warnings,
        periods=periods,
        as_of=as_of,
    )
