"""What a model keeps of its training data, so that a quote far outside it can be referred."""

import numpy as np

from core.model import Model
from core.numerics.shards import Shards
from core.tariff.estimation.cells import Cells


def _extremes(cells: Cells) -> tuple[dict[str, tuple[float, float]], float]:
    given = {name: values[~np.isnan(values)] for name, values in cells.table.numbers.items()}
    ranges = {name: (float(x.min()), float(x.max())) for name, x in given.items() if len(x)}
    return ranges, float(cells.exposure.max(initial=0.0))


def with_ranges(model: Model, cells: Shards[Cells]) -> Model:
    """The model with the range of each numeric factor that it rates on, and the largest exposure."""
    parts = cells.map(_extremes)
    ranges: dict[str, tuple[float, float]] = {}
    for found, _ in parts:
        for name, (low, high) in found.items():
            lowest, highest = ranges.get(name, (low, high))
            ranges[name] = min(low, lowest), max(high, highest)
    largest = max(exposure for _, exposure in parts)
    return model.model_copy(update={"factor_ranges": ranges, "largest_exposure": largest})
