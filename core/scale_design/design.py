"""The steps of a design: search without the last period, test on it, and then fit the winner on all."""

import datetime as dt

from core.auto.fit import fit_model
from core.errors import FitError, InputError, Notice
from core.evidence.backtests.folds import Fold, changed, time_folds
from core.evidence.diagnostics.observed import basis_of
from core.evidence.views import in_terms, selected
from core.history.calendar import day_observed, is_before
from core.history.definition import Definition
from core.history.periods import History, When
from core.model import Model
from core.numerics.shards import Progress, Shards, one_blas_thread, silent
from core.rating.coming import observed_periods
from core.rules.scales.scale import FRENCH, StepsScale
from core.scale_design.figures import Scores, candidates
from core.scale_design.options import DesignOptions, Shape, check_design, training_for
from core.scale_design.periods import periods_of
from core.scale_design.results import ScaleDesign
from core.scale_design.search import Fitter, fit_all, shape_of, simplest
from core.tariff.estimation.basis import make_basis
from core.tariff.estimation.fitting import MAX_COEFFICIENTS

_LEAST_PERIODS = 3  # one to earn a level in, one to price it on, and one to test that on
_NO_SCALE = Shape(2, 1, 0).scale(0.0)  # it competes as the simplest of all
_NEW_PREMIUMS = Notice(
    code="new_base_premiums_needed",
    message="The gain and the income both need base premiums from the new model's tariff. A review with "
    "`reprice` gives them. On the old base premiums, a risky class pays twice.",
)


def _last_fold(shards: Shards[History], definition: Definition, asked: DesignOptions) -> tuple[Fold, When]:
    """The fold that holds out the last period, or if dated the last year of starts; and the last start."""
    observed = list(observed_periods(shards, definition, asked.as_of))
    observed = [each for each in observed if asked.until is None or not is_before(asked.until, each)]
    years = {each.year if isinstance(each, dt.date) else each for each in observed}
    if len(years) < _LEAST_PERIODS:
        raise InputError(
            "too_few_periods",
            f"The history has {len(years)} {'year(s) of starts' if definition.dated else 'period(s)'}"
            f"{'' if asked.until is None else f' up to {asked.until}'}, and a design needs three: one to "
            "earn a level in, one to price it on, and one to test that on. Import more history.",
        )
    return time_folds(observed, definition, asked.as_of)[-1], observed[-1]


def _not_worth_having(why: str, **figures: float) -> FitError:
    return FitError(
        "no_scale_worth_having",
        f"No scale is worth having: {why}. Bill the tariff alone, or design again with more history.",
        figures,
    )


def design_scale(
    model: Model,
    shards: Shards[History],
    asked: DesignOptions,
    progress: Progress = silent,
    *,
    max_coefficients: int = MAX_COEFFICIENTS,
) -> tuple[ScaleDesign, Model]:
    """Designs a scale from the history as stored, and trains a model that bills it.

    `model` lends its training options, and its rules on which claims count and when. With `development`, it
    must be bound to the data's latest period.
    """

    def part(start: float, end: float) -> Progress:
        return lambda stage, fraction: progress(stage, start + (end - start) * fraction)

    check_design(model, asked)
    definition = model.definition
    asked = asked.model_copy(update={"as_of": day_observed(definition, asked.as_of)})
    terms = in_terms(shards, definition, asked.as_of)
    fold, until = _last_fold(terms, definition, asked)
    options = changed(training_for(model, asked), costs=False, losses=False)
    earlier = fit_model(
        selected(terms, fold.training), definition, options, part(0, 0.05), max_coefficients=max_coefficients
    )
    progress("walking the histories", 0.05)
    # Of a user's own tariff, only the level is fitted.
    basis = basis_of(earlier) if earlier.tariff else make_basis((), {}, bool)
    with one_blas_thread:
        periods = terms.derive(periods_of, earlier, basis, until, fold.held_out)
        fitter = Fitter.of(periods, earlier, basis, with_last=False)
        fits, none = fit_all(fitter, asked, part(0.2, 0.7)), fitter.tariff(_NO_SCALE)
        if (chosen := simplest(periods, [none, *fits], part(0.7, 0.75))) is none:
            why = f"before {fold.label}, the tariff alone fits within one standard error of the best"
            raise _not_worth_having(why)
        likeliest = {shape_of(fit).levels: fit for fit in reversed(fits)}
        shown = [fit for fit in fits if fit is chosen or fit is likeliest[shape_of(fit).levels]]
        shown.append(fitter.tariff(FRENCH))
        scores = Scores(periods, shown)
        gain, error = scores.gain([fit is chosen for fit in shown].index(True))
        if gain <= error:
            why = f"the best gains {gain:z.2%} on {fold.label}, under its standard error of {error:.2%}"
            raise _not_worth_having(why, balanced_gain=gain, standard_error=error)
        described = candidates(periods, shown, chosen, scores, earlier, part(0.75, 0.85))
        final = Fitter.of(periods, earlier, basis, with_last=True).shape(shape_of(chosen), asked.bounds)
    scale = StepsScale.model_validate((final or chosen).scale.model_dump())
    design = ScaleDesign(
        scale=scale,
        held_out=fold.label,
        balanced_gain=gain,
        standard_error=error,
        credibility_gain=scores.credibility,
        scales_tried=len(list(asked.shapes())),
        candidates=described,
        warnings=(_NEW_PREMIUMS,),
    )
    options = training_for(model, asked, scale)
    return design, fit_model(shards, definition, options, part(0.85, 1), max_coefficients=max_coefficients)
