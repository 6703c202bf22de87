"""What training adds to a tariff and its variance link: decay, claim types, groups and costs."""

from core.errors import FitError
from core.history.periods import History
from core.model import Model
from core.numerics.shards import Shards, view
from core.options import TrainingOptions
from core.risk.parameters import Costs
from core.tariff.estimation.cells import training_rows
from core.training.estimators.predictive import with_predictive
from core.training.parts.claim_types import with_claim_types
from core.training.parts.costs import fit_amounts
from core.training.parts.decay import with_decay
from core.training.parts.groups import with_groups
from core.training.parts.moments import with_link_scale
from core.training.parts.severe import fit_severe


def fit_extensions(model: Model, shards: Shards[History], options: TrainingOptions, limit: int) -> Model:
    """Adds each option that is on to a model that has its tariff and its link."""
    rows = view(shards, training_rows, model.definition, options)
    if options.fits_decay:
        model = with_predictive(model, rows)
    if (options.groups or options.claim_types) and options.variance != "constant":
        model = with_link_scale(model, rows)
    # Each of the next three is fitted around those before it.
    if options.groups and not model.groups:  # Bühlmann-Straub has fitted its own
        model = with_groups(model, rows, decays=options.decay)
    if options.claim_types:
        model = with_claim_types(model, rows, limit, decays=options.decay)
    if options.decay and not options.fits_decay:
        model = with_decay(model, rows)
    return _with_costs(model, rows) if options.costs else model


def _with_costs(model: Model, rows: Shards[History]) -> Model:
    roles = model.definition.claim_columns
    assert roles
    amounts, on_amounts = fit_amounts(model, rows) if roles.cost else (None, [])
    severe, on_severe = fit_severe(rows) if roles.severe else (None, [])
    if amounts is None and severe is None:
        raise FitError(
            "no_costs",
            "No claim of the training periods has a cost above 0 or says whether it is severe. "
            "Import the claims one by one, or leave `costs` out.",
        )
    costs = Costs(amounts=amounts, severe=severe)
    return model.model_copy(update={"costs": costs}).with_warnings(*on_amounts, *on_severe)
