"""This module charts the observed against the fitted frequency of each factor, over bars of exposure."""

from collections.abc import Iterator

from core.evidence.diagnostics.report import MISSING, Diagnostics
from core.model import Model
from core.text import in_natural_order
from service.console.charts.chart import Chart, Series
from service.console.charts.model_charts import NAMED_LEVELS
from service.console.writing import band, digits


def observed_and_fitted(report: Diagnostics, model: Model) -> Iterator[Chart]:
    """Yields a chart for each factor. Levels that are too many to name go by their fitted value."""
    for part in report.one_way or ():
        has_levels, axis = model.definition.factors.get(part.factor) == "categorical", part.factor
        levels = part.levels if has_levels else map(band, part.levels)
        points = list(zip(levels, part.observed, part.fitted, part.exposure, strict=True))
        if len(points) > NAMED_LEVELS:
            points.sort(key=lambda point: point[2])
            axis = f"{len(points)} {'most exposed ' if part.omitted else ''}levels, lowest fitted first"
        elif has_levels:
            points.sort(key=lambda point: in_natural_order(point[0]))
        x, observed, fitted, exposure = zip(*points, strict=True)
        is_curve = len(x) > NAMED_LEVELS or not (has_levels or len(x) <= 2 or MISSING in x)
        notes = ["Not in the tariff."] if model.tariff and part.factor not in model.tariff.factors else []
        # A tariff that has run away would flatten all that was observed.
        if ceiling := (2 * max(observed) if max(fitted) > 5 * max(observed) else None):
            notes.append(f"The fitted value leaves the chart, and reaches {digits(max(fitted))}.")
        yield Chart(
            part.factor,
            " ".join(notes),
            x,
            axis,
            model.outcome.rate_name.capitalize(),
            [
                Series("Observed", observed, "points"),
                Series("Fitted", fitted, "line" if is_curve else "dashes"),
            ],
            exposure,
            from_zero=True,
            ceiling=ceiling,
        )
