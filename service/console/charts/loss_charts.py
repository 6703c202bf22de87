"""The charts of `losses`: each type's fitted tail, and a policy's expected loss against the deductible."""

from collections.abc import Iterator

import numpy as np

from core.losses.parameters import Losses
from core.rating.losses import DeductibleCurve
from service.console.charts.chart import Chart, Series


def tails(losses: Losses) -> Iterator[Chart]:
    """Compares each type's law with the costs that it was fitted to, on log scales."""
    for name, law in losses.costs.items():
        if len(costs := [point.cost for point in law.observed_tail]) > 1:
            yield Chart(
                f"Costs of {name}",
                f"Burr XII with c = {law.c:.3g}, k = {law.k:.3g} and scale {law.scale:,.4g}, from "
                f"{law.accidents:,} accidents. Points above the line mean a heavier tail than fitted.",
                costs,
                "Cost, at the base levels" if law.tariff else "Cost",
                "Share of costs above it",
                [
                    Series("Fitted", law.chance_above(np.array(costs) / law.scale).tolist()),
                    Series("Observed", [point.share_above for point in law.observed_tail], "points"),
                ],
                log_x=True,
                log_y=True,
            )


def deductibles(curve: DeductibleCurve) -> Chart:
    """Shows what each deductible leaves of a policy's expected loss."""
    limit = "no limit" if curve.limit is None else f"a limit of {curve.limit:,.6g} an accident"
    return Chart(
        "Expected loss against the deductible",
        f"For a year, with {limit}. The fall from the left edge is what a deductible is worth.",
        curve.deductibles,
        "Deductible",
        "Expected loss",
        [Series("Expected loss", curve.expected_losses)],
        from_zero=True,
    )
