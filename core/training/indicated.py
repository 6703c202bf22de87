"""Sets each selected relativity beside the indicated one, from a fit with no `hold` or `monotone`."""

import math
from collections.abc import Callable

from core.errors import FitError, Notice
from core.model import Model
from core.options import TrainingOptions
from core.tariff.estimation.survey import pair_name
from core.tariff.report import Relativity
from core.tariff.terms import Shrunk


def _relativities(model: Model) -> dict[str, float]:
    """Every relativity by its name: the base levels', those of `beta`, and the shrunk ones."""
    found = {pair_name((factor,), (level,)): 1.0 for factor, level in model.base_levels.items()}
    found |= {name: math.exp(x) for name, x in model.beta.items() if abs(x) < 700}  # a curve's may overflow
    for term in model.terms:
        if isinstance(term, Shrunk):
            found |= zip((pair_name(term.factors, x) for x in term.levels), term.relativities, strict=True)
    return found


def with_indicated(model: Model, fit: Callable[[TrainingOptions], Model]) -> Model:
    """Gives a constrained model its `relativities`. `fit` trains on the same data under other options."""
    assert model.options and model.fit
    options, terms, unseen = model.options.on_bases(model.base_levels), [], set[str]()
    for term in options.terms:
        # The data say nothing of a level with no exposure, so it stays held, which changes no other.
        empty = [x for x, seen in model.fit.levels.get(term.factor or "", {}).items() if not seen.exposure]
        terms.append(
            term.model_copy(update={"hold": dict.fromkeys(empty, 1.0), "monotone": None, "order": ()})
        )
        unseen.update(pair_name(term.factors, (level,)) for level in empty)
    try:
        indicated = _relativities(fit(options.model_copy(update={"terms": tuple(terms)})))
    except FitError as error:
        message = f"The indicated relativities are missing, but the model does not use them. {error.detail}"
        indicated, model = {}, model.with_warnings(Notice(code="comparison_failed", message=message))
    both = {
        name: Relativity(selected=selected, indicated=None if name in unseen else indicated.get(name))
        for name, selected in _relativities(model).items()
    }
    return model.model_copy(update={"relativities": both})
