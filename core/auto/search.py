"""The search goes forward through the factors' forms, shrunk interactions, the variance link and decay."""

import datetime as dt
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from pydantic import ValidationError

from core.auto import proposals
from core.auto.proposals import Change
from core.auto.validation import Validation, policy_folds, time_folds, unit_hash
from core.errors import BonusMalusError, Notice
from core.evidence.backtests.folds import changed, part_of
from core.evidence.next_renewal import observed_periods
from core.evidence.views import select
from core.history.definition import Definition
from core.history.periods import History
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.shards import Progress, Shards
from core.options import TrainingOptions, check_options
from core.selection import Selection, Trial
from core.tariff.estimation.fitting import fit_terms, read_training_data
from core.tariff.options import TermOption
from core.training.train import train

# The search looks at a sample of the policies of a larger portfolio. The final fit has them all.
_MOST_ROWS = 1_000_000
_ROUNDS, _TRIED_A_ROUND = 3, 3
_MOST_FORMS = 20
_ROUNDING = 1e-9


def hurdle(alternatives: int) -> float:
    """Return the standard errors that a change must win by: 1, rising to 2 when many are tried."""
    return min(max(1.0, math.sqrt(2 * math.log(max(alternatives, 1)))), 2.0)


def applied(options: TrainingOptions, change: Change, definition: Definition) -> TrainingOptions | None:
    """Apply a change to the options. Return None if the two cannot be combined."""
    replaced = {frozenset(term.factors) for term in change.terms}
    terms = [*(term for term in options.terms if frozenset(term.factors) not in replaced), *change.terms]
    with suppress(ValidationError, BonusMalusError):
        found = changed(options, **change.settings, **({"terms": terms} if terms else {}))
        check_options(found, definition)
        return found
    return None


def _shown(options: TrainingOptions) -> dict[str, Any]:
    return {"variance": options.variance} | options.model_dump(mode="json", exclude_defaults=True)


@dataclass
class _Search:
    validation: Validation
    report: Progress
    trials: list[Trial]
    best: TrainingOptions
    gains: Floats  # of the best

    def contest(self, changes: Sequence[Change], errors: float, done: float) -> bool:
        """Try the changes, and keep the best that beats the options so far by `errors` standard errors."""
        tried: list[Trial] = []
        winner: tuple[int, TrainingOptions, Floats] | None = None
        for change in changes:
            options = applied(self.best, change, self.validation.definition)
            if options is None or _shown(options) == _shown(self.best):
                continue
            self.report(f"trying {change.words}", done)
            entry = {"change": change.words, "options": _shown(options), "kept": False}
            try:
                gains = self.validation.gains(options)
            except BonusMalusError as error:
                tried.append(Trial(**entry, reason=f"It could not be scored. {error.detail}"))
                continue
            lead = gains - self.gains
            improvement, spread = float(lead.sum()), float(lead.std() * np.sqrt(len(lead)))
            if improvement <= _ROUNDING:
                reason = "It predicts no better."
            elif improvement <= errors * spread:
                reason = f"Its lead is within {errors:.1f} standard errors, so the simpler model stays."
            else:
                reason = "It predicts better, but less so than another that was tried with it."
                if winner is None or gains.sum() > winner[2].sum() + _ROUNDING:
                    winner = len(tried), options, gains
            tried.append(
                Trial(
                    **entry, gain=gains.sum(), improvement=improvement, standard_error=spread, reason=reason
                )
            )
        if winner:
            place, self.best, self.gains = winner
            reason = f"by more than {errors:.1f} standard errors" if errors else "and is no more complex"
            tried[place] = tried[place].model_copy(
                update={"kept": True, "reason": f"It predicts better {reason}."}
            )
        self.trials += tried
        return winner is not None


def _powers(
    validation: Validation, options: TrainingOptions, names: list[str]
) -> dict[str, tuple[float, ...]]:
    """Return the powers that the closed test chooses for those numeric factors that need a curve."""
    curves = tuple(TermOption(factor=name, form="fractional") for name in names)
    definition = validation.definition
    if names and (asked := applied(options, Change("", terms=curves), definition)):
        with suppress(BonusMalusError, ValidationError, np.linalg.LinAlgError, OverflowError):
            data = read_training_data(validation.shards, definition, asked)
            tests = fit_terms(data, definition, asked, validation.limit).closed_tests
            return {test.factor: test.powers for test in tests if test.chosen in ("fp1", "fp2")}
    return {}


def _choose_terms(search: _Search, values: dict[str, pl.DataFrame], fixed: set[str]) -> None:
    validation = search.validation
    free = [
        name for name, table in values.items() if name not in fixed and proposals.forms(name, table, None)
    ]
    free = free[:_MOST_FORMS]
    search.report("trying fractional polynomials", 0.1)
    powers = _powers(validation, search.best, [name for name in free if proposals.can_bend(values[name])])
    forms = [proposals.forms(name, values[name], powers.get(name)) for name in free]
    for done, changes in enumerate(forms):
        search.contest(changes, hurdle(sum(map(len, forms))), 0.15 + 0.2 * done / len(forms))
    for done in range(_ROUNDS if len(values) > 1 else 0):
        options = changed(search.best, decay=False, costs=False)
        try:
            model = train(
                validation.shards, validation.definition, options, max_coefficients=validation.limit
            )
        except BonusMalusError:
            return
        changes, screened = proposals.interactions(validation.shards, model, values, fixed)
        lost = {
            trial.change for trial in search.trials if (trial.improvement or 0) <= (trial.standard_error or 0)
        }
        changes = [change for change in changes if change.words not in lost]
        if not search.contest(changes[:_TRIED_A_ROUND], hurdle(screened), 0.35 + 0.1 * done):
            return


def _draw_policies(
    shards: Shards[History], definition: Definition, options: TrainingOptions
) -> tuple[Shards[History], float, bool]:
    """Draw policies to search on. Return their training periods, their share, and if they are a panel."""
    data = read_training_data(shards, definition, options)
    share = min(_MOST_ROWS / data.rows, 1.0)
    drawn = unit_hash(options, seed=2) % 10_000 < share * 10_000
    return shards.derive(select, (pl.col("period") <= data.last_period) & drawn), share, data.is_panel


def _begin(
    shards: Shards[History], definition: Definition, start: TrainingOptions, panel: bool, limit: int
) -> tuple[Validation, Floats] | None:
    """Set up validation out of time if possible, else by policy, and score the starting options."""
    tariff = changed(start, variance="constant", estimator="pooled", decay=False, claim_types=False)
    by_time = time_folds(list(observed_periods(shards, definition, start.as_of)), definition, start.as_of)
    for folds in (by_time, policy_folds(start)):
        validation = Validation(shards, definition, start.as_of, limit, not panel, folds is by_time)
        with suppress(BonusMalusError):
            if validation.start(folds, tariff):
                return validation, validation.gains(start)
    return None


def _shrink_the_largest(
    options: TrainingOptions, definition: Definition, values: dict[str, pl.DataFrame], fixed: set[str]
) -> tuple[TrainingOptions, list[Trial]]:
    trials = []
    for name, table in values.items():
        many = definition.factors[name] == "categorical" and len(table) > proposals.MANY_LEVELS
        if many and name not in fixed and (shrunk := applied(options, proposals.shrinking(name), definition)):
            options, reason = shrunk, f"It has {len(table):,} levels, too many to estimate one by one."
            trials.append(Trial(change=f"shrink {name}", options=_shown(options), kept=True, reason=reason))
    return options, trials


def _reason(trials: list[Trial], share: float) -> str:
    scored = [trial for trial in trials if trial.gain is not None]
    won = [trial for trial in scored if trial.kept]
    steps = f"these were kept in turn: {'; '.join(x.change for x in won[1:])}" if won[1:] else "none was kept"
    scope = f" They were scored on {share:.0%} of the policies." if share < 1 else ""
    return (
        f"The search began with {won[0].change}, which gains {won[0].gain:z.2%} on the held-out rows. Of "
        f"{len(scored) - 1} changes tried, {steps}. The model chosen gains {won[-1].gain:z.2%}.{scope}"
    )


def choose(
    shards: Shards[History], definition: Definition, asked: TrainingOptions, report: Progress, limit: int
) -> Model:
    """Search for the best options and train with them. The model's `selection` records the search."""
    check_options(asked, definition)
    today = {"as_of": asked.as_of or dt.date.today()} if definition.dated else {}
    options = changed(asked, auto=False, **today)
    report("reading", 0.0)
    drawn, share, panel = _draw_policies(shards, definition, options)
    values = proposals.survey(drawn, definition, options)
    fixed = {term.factor for term in asked.terms if term.factor}
    options, trials = _shrink_the_largest(options, definition, values, fixed)
    tiers = proposals.links(asked, panel)
    start = applied(options, tiers[0][0], definition) or options

    report("validating", 0.05)
    selection, chosen, notices = None, start, []
    if begun := _begin(drawn, definition, start, panel, limit):
        validation, gains = begun
        first = {"change": tiers[0][0].words, "options": _shown(start), "gain": gains.sum()}
        trials.append(Trial(**first, kept=True, reason="The starting point."))
        search = _Search(validation, report, trials, start, gains)
        _choose_terms(search, values, fixed)
        for place, tier in enumerate(tiers):
            search.contest(tier, hurdle(len(tier)) if place else 0.0, 0.65 + 0.25 * place / len(tiers))
        chosen = search.best
        selection = Selection(
            validation="out_of_time" if validation.out_of_time else "policy_folds",
            score="negative_binomial" if validation.whole_law else "poisson",
            held_out=tuple(fold.label for fold in validation.folds),
            rows=len(validation.policy),
            trials=tuple(trials),
            chosen=_shown(chosen),
            reason=_reason(trials, share),
        )
    else:
        message = "There are too few claims to hold any out, so `auto` takes the simplest model untried."
        notices.append(Notice(code="auto_not_validated", message=message))
    model = train(shards, definition, chosen, part_of(report, 9, 10), max_coefficients=limit)
    recorded = chosen.model_copy(update={"auto": True})
    return model.model_copy(
        update={"selection": selection, "options": recorded, "warnings": (*model.warnings, *notices)}
    )
