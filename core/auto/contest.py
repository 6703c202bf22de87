"""A contest scores changes to the training options against the best set so far, and records each trial."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pydantic import ValidationError

from core.auto.proposals import Change
from core.auto.validation import Score, Validation, lead
from core.errors import BonusMalusError
from core.evidence.backtests.folds import changed
from core.history.definition import Definition
from core.numerics.arrays import Bools
from core.numerics.shards import Progress
from core.options import TrainingOptions, check_options
from core.selection import Trial

ROUNDING = 1e-9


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


def shown(options: TrainingOptions) -> dict[str, Any]:
    """The options as a trial records them: the variance, and whatever is not a default."""
    return {"variance": options.variance} | options.model_dump(mode="json", exclude_defaults=True)


class Entrant(NamedTuple):
    """These are options that have been scored, with their place among the trials."""

    options: TrainingOptions
    score: Score
    place: int

    @property
    def gain(self) -> float:
        return float(self.score.balanced.sum())


@dataclass
class Contest:
    """This holds the trials so far. `kept` are those that won in turn, so the last is the best."""

    validation: Validation
    report: Progress
    trials: list[Trial]
    kept: list[Entrant] = field(default_factory=list)
    _scores: dict[str, Score] = field(default_factory=dict)

    @property
    def best(self) -> Entrant:
        return self.kept[-1]

    def enter(self, words: str, options: TrainingOptions, folds: Bools | None = None) -> Entrant | None:
        """Score the options and record a trial that is not kept. None means that they failed, as it says."""
        entry, key = {"change": words, "options": shown(options), "kept": False}, options.model_dump_json()
        try:
            score = self._scores.get(key) or self.validation.score(options, folds)
        except BonusMalusError as error:
            self.trials.append(Trial(**entry, reason=f"It could not be scored. {error.detail}"))
            return None
        self._scores[key] = score
        if self.kept:
            score = score.completed(self.best.score)
        self.trials.append(Trial(**entry, gain=score.balanced.sum(), reason=""))
        return Entrant(options, score, len(self.trials) - 1)

    def record(self, entrant: Entrant, reason: str, *, kept: bool = False, **figures: float) -> None:
        """Say what became of an entrant."""
        folds = zip(self.validation.folds, entrant.score.scored, strict=True)
        if skipped := [fold.label for fold, scored in folds if not scored]:
            reason += f" Too few periods precede {', '.join(skipped)} to fit it, so it ties there."
        update = {"reason": reason, "kept": kept, **figures}
        self.trials[entrant.place] = self.trials[entrant.place].model_copy(update=update)
        if kept:
            self.kept.append(entrant)

    def options_of(self, changes: Sequence[Change]) -> dict[str, TrainingOptions]:
        """Apply each change to the best options. Leave out those that do not fit them, or change nothing."""
        best = self.best.options
        found = {change.words: applied(best, change, self.validation.definition) for change in changes}
        return {words: each for words, each in found.items() if each and shown(each) != shown(best)}

    def run(self, tried: Mapping[str, TrainingOptions], errors: float, done: float) -> bool:
        """Try these options, and keep the best that beats those so far by `errors` standard errors."""
        winner = None
        for words, options in tried.items():
            self.report(f"trying {words}", done)
            if (entrant := self.enter(words, options)) is None:
                continue
            improvement, spread = lead(entrant.score.balanced, self.best.score.balanced)
            loss = _why_it_loses(improvement, spread, errors)
            reason = loss or "It predicts better, but less so than another that was tried with it."
            self.record(entrant, reason, improvement=improvement, standard_error=spread)
            if not loss and (winner is None or entrant.gain > winner.gain + ROUNDING):
                winner = entrant
        if winner:
            reason = f"by more than {errors:.1f} standard errors" if errors else "and is no more complex"
            self.record(winner, f"It predicts better {reason}.", kept=True)
        return winner is not None

    def run_on_level(
        self,
        change: Change,
        folds: Bools | None,
        floor: Entrant | None,
        is_called_for: Callable[[TrainingOptions], bool],
    ) -> None:
        """Try a change to the level of claims, by plain gain. It must match `floor` on one of the gains.

        It needs a lead of one standard error, or any lead if the training data show that it `is_called_for`.
        """
        for words, options in self.options_of([change]).items():
            self.report(f"trying {words}", 0.88)
            if folds is not None and not folds.any():
                reason = "It could not be scored: no held-out period has two training periods before it."
                self.trials.append(Trial(change=words, options=shown(options), kept=False, reason=reason))
            elif entrant := self.enter(words, options, folds):
                improvement, spread = lead(entrant.score.plain, self.best.score.plain)
                errors = 0.0 if ROUNDING < improvement <= spread and is_called_for(options) else 1.0
                plain, loss = float(entrant.score.plain.sum()), _why_it_loses(improvement, spread, errors)
                if not loss and floor and entrant.gain < floor.gain and plain < floor.score.plain.sum():
                    loss = "It predicts the level of claims better, but is behind the default options."
                reason = loss or "It predicts the level of claims better, as the plain gain shows."
                figures = {"plain_gain": plain, "improvement": improvement, "standard_error": spread}
                self.record(entrant, reason, kept=not loss, **figures)


def _why_it_loses(improvement: float, spread: float, errors: float) -> str | None:
    if improvement <= ROUNDING:
        return "It predicts no better."
    if improvement <= errors * spread:
        return f"Its lead is within {errors:.1f} standard errors, so the simpler model stays."
    return None
