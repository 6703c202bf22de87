"""Tries rules on a model and stores nothing: their cost in accuracy, and what they do to the renewal."""

import datetime as dt
from functools import partial

from pydantic import Field

from core.errors import BonusMalusError, InputError, Notice
from core.evidence.backtests.backtest import BacktestOptions, Candidate, backtest
from core.evidence.backtests.folds import changed
from core.evidence.intervals import Interval
from core.evidence.rule_effects import RuleEffects, rule_effects
from core.frozen import Frozen
from core.history.periods import History, When
from core.model import Model
from core.numerics.shards import Shards
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.jobs.snapshot import snapshot
from service.store.database import Query
from service.usecases import portfolios
from service.usecases.modelling import models
from service.usecases.modelling.rules import RulesRequest
from service.usecases.portfolios import Portfolio


class RuleTrialOrder(RulesRequest):
    model_version: int
    scale_name: str | None = Field(None, description="If the request named its scale.")


class AccuracyLost(Frozen):
    """Balanced gains on the last period, of the model's options fitted again on the periods before it."""

    period: When
    gain_without: float
    gain: float
    lost: float = Field(description="`gain_without` less `gain`.")
    lost_interval: Interval


class RuleTrialResult(RuleEffects):
    model_version: int
    as_of: dt.date | None
    statement: tuple[str, ...] = Field(description="The rules in words, with any balance that was found.")
    accuracy: AccuracyLost | None = Field(description="Null if it cannot be measured. A warning says why.")
    warnings: list[Notice]


def prepare(query: Query, portfolio: Portfolio, version: int, request: RulesRequest) -> RuleTrialOrder:
    models.resolve_version(query, portfolio, version)
    scale = request.rules and request.rules.scale
    name = scale if isinstance(scale, str) else None
    return RuleTrialOrder(**dict(request.checked(query, portfolio)), model_version=version, scale_name=name)


def _accuracy(
    attempt: Attempt, order: RuleTrialOrder, model: Model, shards: Shards[History], as_of: dt.date | None
) -> AccuracyLost:
    from core.auto.fit import fit_model

    if model.options is None:
        raise InputError("model_not_trained", "The model was fitted elsewhere, so it cannot be fitted again.")
    options = partial(changed, model.options, until=None, as_of=None)
    candidates = (
        Candidate(name="with rules", options=options(rules=order.rules, bounds=order.bounds)),
        Candidate(name="without rules", options=options(rules=None, bounds=None)),
    )
    found = backtest(
        shards,
        model.definition,
        BacktestOptions(candidates=candidates, exclude=model.options.exclude, as_of=as_of),
        partial(fit_model, max_coefficients=attempt.service.settings.max_coefficients),
        attempt.part(0.4, 1.0),
    )
    (ruled, without), (difference,) = found.candidates, found.differences  # the later less the earlier
    return AccuracyLost(
        period=found.periods[0].period,
        gain_without=without.balanced_gain,
        gain=ruled.balanced_gain,
        lost=difference.balanced_gain,
        lost_interval=difference.balanced_gain_interval,
    )


def run(attempt: Attempt, order: RuleTrialOrder) -> None:
    from core.training.rules import with_rules

    _, version, model = models.get(attempt.service, attempt.job.portfolio, order.model_version)
    accuracy, warnings = None, []
    with snapshot(attempt, attempt.part(0.0, 0.2)) as history:
        attempt.progress("rating", 0.2)
        shards, as_of = history.shards, portfolios.resolve_as_of(history.portfolio, order.as_of)
        ruled = with_rules(model, order.rules, order.bounds, shards, as_of)
        effects = rule_effects(with_rules(model, None, None, None), ruled, shards, as_of)
        try:
            accuracy = _accuracy(attempt, order, model, shards, as_of)
        except BonusMalusError as error:  # the effects on the renewal are still worth having
            message = f"The accuracy out of time was not measured. {error.detail}"
            warnings.append(Notice(code="accuracy_not_measured", message=message))
    result = RuleTrialResult(
        **dict(effects),
        model_version=version,
        as_of=as_of,
        statement=ruled.contract.statement,
        accuracy=accuracy,
        warnings=warnings,
    )
    attempt.succeed(result)


KIND = JobKind(
    name="rule_trial",
    title="Trial of rules",
    role="admin",
    order=RuleTrialOrder,
    result=RuleTrialResult,
    prepare=prepare,
    run=run,
)
