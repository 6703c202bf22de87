"""The search goes forward: the factors' forms, shrunk interactions, the hidden risk, then the level."""

import datetime as dt
from contextlib import suppress
from functools import partial

import numpy as np
import polars as pl

from core.auto import proposals
from core.auto.contest import ROUNDING, Contest, Entrant, applied, hurdle, shown
from core.auto.proposals import Change
from core.auto.validation import Validation, check_fit, draw, lead, policy_folds
from core.errors import BonusMalusError, Notice
from core.evidence.backtests.folds import changed, part_of, time_folds
from core.evidence.views import in_terms
from core.history.definition import Definition
from core.history.periods import History
from core.model import Model
from core.numerics.shards import Progress, Shards
from core.options import TrainingOptions
from core.rating.coming import observed_periods
from core.selection import OutOfTime, Selection, Trial, gains_nothing
from core.tariff.estimation.fitting import read_training_data
from core.tariff.estimation.trend import SIGNIFICANT, TrendFit
from core.tariff.options import TermOption
from core.training.groundwork import Tariffs
from core.training.train import train

# The search looks at a sample of the policies of a larger portfolio. The final fit has them all.
_MOST_ROWS = 1_000_000
_ROUNDS, _TRIED_A_ROUND = 3, 3
_MOST_FORMS = 20
_DEFAULT = "the default options"


def _trial_fit(validation: Validation, options: TrainingOptions) -> Model | None:
    """Fit all the rows that the search has. If that fails, so will the trials, and they say why."""
    shards, definition, options = validation.shards, validation.definition, changed(options, costs=False)
    with suppress(BonusMalusError):
        tariffs = Tariffs(shards, definition, options, validation.limit)
        return train(shards, definition, options, max_coefficients=validation.limit, trial_on=tariffs)
    return None


def _powers(
    validation: Validation, options: TrainingOptions, names: list[str]
) -> dict[str, tuple[float, ...]]:
    """Return the powers that the closed test chooses for those numeric factors that need a curve."""
    curves = Change("", terms=tuple(TermOption(factor=name, form="fractional") for name in names))
    asked = applied(_baseline(options), curves, validation.definition) if names else None
    if asked and (model := _trial_fit(validation, asked)) and model.fit:
        return {x.factor: x.powers for x in model.fit.fractional_polynomials if x.chosen in ("fp1", "fp2")}
    return {}


def _choose_terms(contest: Contest, values: dict[str, pl.DataFrame], fixed: set[str]) -> None:
    validation = contest.validation
    free = [
        name for name, table in values.items() if name not in fixed and proposals.forms(name, table, None)
    ]
    free = free[:_MOST_FORMS]
    contest.report("trying fractional polynomials", 0.1)
    bending = [name for name in free if proposals.can_bend(values[name])]
    powers = _powers(validation, contest.best.options, bending)
    forms = [proposals.forms(name, values[name], powers.get(name)) for name in free]
    for done, changes in enumerate(forms):
        contest.run(contest.options_of(changes), hurdle(sum(map(len, forms))), 0.15 + 0.2 * done / len(forms))
    for done in range(_ROUNDS if len(values) > 1 else 0):
        if (model := _trial_fit(validation, changed(contest.best.options, decay=False))) is None:
            return
        changes, screened = proposals.interactions(validation.shards, model, values, fixed)
        lost = {x.change for x in contest.trials if (x.improvement or 0) <= (x.standard_error or 0)}
        changes = [change for change in changes if change.words not in lost][:_TRIED_A_ROUND]
        if not contest.run(contest.options_of(changes), hurdle(screened), 0.35 + 0.1 * done):
            return


def _choose_risk(contest: Contest, tiers: list[list[Change]], estimators: list[Change]) -> None:
    for place, tier in enumerate(tiers):
        errors = hurdle(len(tier)) if place else 0.0
        contest.run(contest.options_of(tier), errors, 0.65 + 0.15 * place / len(tiers))
    # The estimators come after all those links, so chance has had as many tries.
    # Where counts vary less than Poisson's, the models so far are blind, which is not the same as simple.
    errors = 0.0 if "no_overdispersion" in contest.best.score.warnings else hurdle(sum(map(len, tiers)))
    contest.run(contest.options_of(estimators), errors, 0.8)


def _match_the_default(contest: Contest, default: TrainingOptions) -> Entrant | None:
    """Score the options as they were given. If they lead at all, however slightly, do as well as they do."""
    if shown(default) == shown(contest.best.options):
        return contest.best
    contest.report(f"trying {_DEFAULT}", 0.85)
    if (entrant := contest.enter(_DEFAULT, default)) is None:
        return None
    improvement, spread = lead(entrant.score.balanced, contest.best.score.balanced)
    kept, terms = improvement > ROUNDING, contest.best.options.terms
    better = "It predicts better, and `auto` never chooses what does worse than the default."
    reason = better if kept else "It predicts no better."
    contest.record(entrant, reason, kept=kept, improvement=improvement, standard_error=spread)
    if kept:
        contest.run(contest.options_of([Change("the terms found before", terms=terms)]), 0.0, 0.86)
    return entrant


def _has_trend(validation: Validation, options: TrainingOptions) -> bool:
    """Say whether δ is significant on all the rows that the search has."""
    model = _trial_fit(validation, _baseline(options))
    if not (model and model.fit and (trend := model.trend) and trend.standard_error):
        return False
    p_value, _ = TrendFit(trend.delta, trend.standard_error, trend.origin, model.fit.policies).test()
    return p_value < SIGNIFICANT


def _choose_level(contest: Contest, asked: TrainingOptions, default: Entrant | None) -> None:
    validation, given = contest.validation, asked.model_fields_set
    if "trend" not in given and (validation.definition.columns.period or validation.definition.dated):
        folds = np.array([fold.shows_trend for fold in validation.folds])
        contest.run_on_level(
            Change("trend", {"trend": True}), folds, default, partial(_has_trend, validation)
        )
    if asked.rebalance is None and "off_balance" in contest.best.score.warnings:
        contest.run_on_level(Change("rebalance", {"rebalance": True}), None, default, lambda _: True)


def _baseline(options: TrainingOptions) -> TrainingOptions:
    """The simplest model with the same terms, whose tariff is the Poisson one."""
    estimator = options.estimator if options.fits_dispersion else "pooled"
    return changed(options, variance="constant", estimator=estimator, decay=False, claim_types=False)


def _validation(
    shards: Shards[History], definition: Definition, start: TrainingOptions, panel: bool, limit: int
) -> Validation:
    """Set up validation out of time if possible, else by policy. It has no folds if neither works."""
    by_time = time_folds(list(observed_periods(shards, definition, start.as_of)), definition, start.as_of)
    for folds in (by_time, policy_folds(start.as_of)):
        validation = Validation(shards, definition, start.as_of, limit, not panel, folds is by_time)
        if validation.start(folds, _baseline(start), start):
            return validation
    validation.folds.clear()
    return validation


def _shrink_the_largest(
    options: TrainingOptions, definition: Definition, values: dict[str, pl.DataFrame], fixed: set[str]
) -> tuple[TrainingOptions, list[Trial]]:
    trials = []
    for name, table in values.items():
        many = definition.factors[name] == "categorical" and len(table) > proposals.MANY_LEVELS
        if many and name not in fixed and (shrunk := applied(options, proposals.shrinking(name), definition)):
            options, reason = shrunk, f"It has {len(table):,} levels, too many to estimate one by one."
            trials.append(Trial(change=f"shrink {name}", options=shown(options), kept=True, reason=reason))
    return options, trials


def _verdict(contest: Contest, model: Model) -> tuple[OutOfTime, list[Notice]]:
    """Return what experience rating gains over the chosen tariff alone, and a warning if that is nothing."""
    validation, score = contest.validation, contest.best.score
    gain, error = (0.0, 0.0) if validation.whole_law else lead(score.balanced, score.tariff_alone)
    found = OutOfTime(held_out=[x.label for x in validation.folds], balanced_gain=gain, standard_error=error)
    why = found.shortfall
    if validation.whole_law:
        why = "no policy has an earlier period to learn from. It may gain once they have one"
    elif gain > ROUNDING and model.link.constant == 0 and not (model.groups or model.claim_types):
        why = "all the training periods together show no hidden risk, so every coefficient is 1"
    return found, [gains_nothing(why)] if why else []


def _selection(
    contest: Contest, model: Model, default: Entrant | None, share: float
) -> tuple[Selection, list[Notice]]:
    validation, (first, *later) = contest.validation, (contest.trials[each.place] for each in contest.kept)
    steps = f"these were kept in turn: {'; '.join(x.change for x in later)}" if later else "none was kept"
    tried = sum(trial.gain is not None for trial in contest.trials) - 1
    experience, notices = _verdict(contest, model)
    sentences = [
        f"The search began with {first.change}, which gains {first.gain:z.2%} on the held-out rows.",
        f"Of {tried} changes tried, {steps}. The model chosen gains {contest.best.gain:z.2%}.",
        *([f"They were scored on {share:.0%} of the policies."] if share < 1 else []),
        *(notice.message for notice in notices),
    ]
    selection = Selection(
        validation="out_of_time" if validation.out_of_time else "policy_folds",
        score="negative_binomial" if validation.whole_law else "poisson",
        held_out=experience.held_out,
        rows=validation.rows,
        trials=tuple(contest.trials),
        chosen=shown(contest.best.options),
        default_gain=default.gain if default else None,
        experience_gain=experience.balanced_gain,
        out_of_time=experience if validation.out_of_time else None,
        reason=" ".join(sentences),
    )
    return selection, notices


def _starts(
    options: TrainingOptions, tier: list[Change], definition: Definition
) -> dict[str, TrainingOptions]:
    """The options to begin the search with, in the order in which to fall back on them."""
    return {change.words: applied(options, change, definition) or options for change in tier}


def _unvalidated(contest: Contest) -> Notice:
    failed = [trial.reason for trial in contest.trials if not trial.kept]
    if failure := contest.validation.failure if not contest.validation.folds else None:
        why = f"The tariff cannot be fitted with rows held out. {failure.detail}"
    else:
        why = failed[0] if failed else "There are too few claims to hold any out."
    return Notice(code="auto_not_validated", message=f"`auto` takes the simplest model untried. {why}")


def choose(
    shards: Shards[History], definition: Definition, asked: TrainingOptions, report: Progress, limit: int
) -> Model:
    """Search for the best options and train with them. The model's `selection` records the search."""
    today = {"as_of": asked.as_of or dt.date.today()} if definition.dated else {}
    given = changed(asked, auto=False, **today)
    report("reading", 0.0)
    shards = in_terms(shards, definition, given.as_of)
    data = read_training_data(shards, definition, given)
    share, panel = min(_MOST_ROWS / data.rows, 1.0), data.is_panel
    drawn = shards.derive(draw, data.last_period, share, given.groups)
    del data  # it can be large
    values = proposals.survey(drawn, definition, given)
    fixed = {term.factor for term in asked.terms if term.factor}
    options, trials = _shrink_the_largest(given, definition, values, fixed)
    tiers = proposals.links(asked, panel)
    starts = _starts(options, tiers[0], definition)

    report("validating", 0.05)
    validation = _validation(drawn, definition, next(iter(starts.values())), panel, limit)
    contest, default = Contest(validation, report, trials), None
    logarithms = proposals.logarithms(values, fixed)
    mended = _starts(next(iter(starts.values())), [logarithms] if logarithms.terms else [], definition)
    for words, start in (starts | mended).items() if validation.folds else ():
        if entrant := contest.enter(words, start):
            contest.record(entrant, "The starting point.", kept=True)
            _choose_terms(contest, values, fixed)
            _choose_risk(contest, tiers, proposals.estimators(asked, panel))
            default = _match_the_default(contest, given)
            _choose_level(contest, asked, default)
            break

    def final(chosen: TrainingOptions) -> Model:
        return train(shards, definition, chosen, part_of(report, 9, 10), max_coefficients=limit)

    while contest.kept:
        try:
            model = check_fit(final(contest.best.options))
            return _recorded(model, *_selection(contest, model, default, share))
        except BonusMalusError as error:
            reason = f"It won, but could not be fitted to all the training periods. {error.detail}"
            contest.record(contest.kept.pop(), reason)
    *earlier, last = list(starts.values())[:2]
    for start in earlier:
        with suppress(BonusMalusError):
            return _recorded(check_fit(final(start)), None, [_unvalidated(contest)])
    return _recorded(final(last), None, [_unvalidated(contest)])


def _recorded(model: Model, selection: Selection | None, notices: list[Notice]) -> Model:
    assert model.options
    options = model.options.model_copy(update={"auto": True})
    return model.model_copy(update={"selection": selection, "options": options}).with_warnings(*notices)
