"""Training as the options ask: as given, or with `auto` choosing some of them."""

from collections.abc import Callable

from core.definition import Definition
from core.history import History
from core.model import Model
from core.options import TrainingOptions
from core.shards import Shards
from core.training import train


def fit_model(
    shards: Shards[History],
    definition: Definition,
    options: TrainingOptions,
    progress: Callable[[str, float], None] | None = None,
    *,
    max_coefficients: int = 2000,
) -> Model:
    return train(shards, definition, options, progress, max_coefficients=max_coefficients)
