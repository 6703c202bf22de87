"""This module charts a quote, a backtest, an impact report, monitoring and a scale's analysis."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

from core.evidence.intervals import Interval
from core.evidence.outcomes import Backtest, Impact, Monitoring
from core.evidence.scales.results import Analysis
from core.evidence.sketch import Spread
from core.rating.answers import Quote
from service.console.charts.chart import Chart, Series, Values
from service.console.writing import number, percent

_MOST_STEPS = 12
_SHORT_NAMES = {"change_limits": "Limit", "bounds": "Bound"}


def steps(quote: Quote) -> list[tuple[str, float]]:
    """Lists the steps from 1 to the coefficient. The oldest periods of a long history go together."""
    found = [(str(row.period), row.contribution) for row in quote.history]
    if len(found) > _MOST_STEPS:
        old = found[: 1 - _MOST_STEPS]
        found = [(f"{len(old)} earlier", sum(change for _, change in old)), *found[len(old) :]]
    if group := quote.group:
        found.append(("Group", group.contribution))
    for before, rule in pairwise(quote.steps):
        if rule.coefficient != before.coefficient:
            name = _SHORT_NAMES.get(rule.step, rule.step.capitalize())
            found.append((name, rule.coefficient - before.coefficient))
    return found


def waterfall(quote: Quote) -> Chart:
    """Charts how each period of the history moves the coefficient from 1 to the quote."""
    moves, coefficient = steps(quote), quote.coefficient
    changes = [change for _, change in moves]
    bases = [0.0, *list(accumulate(changes, initial=1.0))[:-1], 0.0]
    blank = [None] * len(moves)

    def bars(label: str, heights: Sequence[float | None], style: int, sign: str) -> Series:
        texts = ["" if height is None else number(height, 2, sign) for height in heights]
        return Series(label, heights, "bars", base=bases, texts=texts, style=style)

    series = [
        bars("Coefficient", [1.0, *blank, coefficient], 0, ""),
        bars("Raises it", [None, *(change if change > 0 else None for change in changes), None], 1, "+"),
        bars("Lowers it", [None, *(change if change <= 0 else None for change in changes), None], 2, "+"),
    ]
    return Chart(
        f"From 1.00 to {coefficient:.2f}",
        "A period with more claims than the tariff expects raises the coefficient; one with fewer lowers it.",
        ["Start", *(label for label, _ in moves), "Quote"],
        "Period",
        "Coefficient",
        [each for each in series if any(height is not None for height in each.y)],
        reference=1,
        wide=len(moves) > 8,
    )


def _ends(intervals: Sequence[Interval | None]) -> tuple[Values, Values]:
    return [i.low if i else None for i in intervals], [i.high if i else None for i in intervals]


def backtest(result: Backtest) -> Iterator[Chart]:
    candidates = result.candidates
    low, high = _ends([each.balanced_gain_interval for each in candidates])
    yield Chart(
        "Balanced gain",
        "The share of the plain tariff's deviance that each candidate removes, with 95% intervals.",
        [each.name for each in candidates],
        "Candidate",
        "Balanced gain",
        [Series("Gain", [each.balanced_gain for each in candidates], "points", low, high)],
        reference=0,
        percent=True,
    )
    for each in candidates:
        if len(deciles := each.deciles) > 1:
            yield Chart(
                f"Lift: {each.name}",
                "The marks of a good method lie close together, and climb steeply.",
                [str(place) for place in range(1, len(deciles) + 1)],
                "Decile of the coefficient" if len(deciles) == 10 else "Group of like coefficients",
                "Claims over the tariff's",
                [
                    Series("Observed", [decile.lift for decile in deciles], "points"),
                    Series("Predicted", [decile.mean_coefficient for decile in deciles], "marked"),
                ],
                reference=1,
                from_zero=True,
            )


def _bands(edges: Sequence[float]) -> list[str]:
    ends = [percent(edge, 0, "+") for edge in edges]
    return [f"< {ends[0]}", *(f"{low[:-1]} to {high}" for low, high in pairwise(ends)), f"> {ends[-1]}"]


def impact(result: Impact) -> Chart:
    histogram = result.change.histogram
    return Chart(
        "Change in posterior frequency",
        "Both models rate the coming renewal from the same history. The bands differ in width.",
        _bands(histogram.edges),
        "Change",
        "Share of policies",
        [Series("Policies", histogram.shares, "bars")],
        percent=True,
    )


def changes_at_renewal(ruled: Spread, bare: Spread) -> Chart:
    """Charts how far coefficients move at the coming renewal, under some rules and under none."""
    return Chart(
        "Change at renewal",
        "Each policy's coefficient against that of its last term. The bands differ in width.",
        _bands(ruled.histogram.edges),
        "Change",
        "Share of policies",
        [
            Series("No rules", bare.histogram.shares, "bars"),
            Series("These rules", ruled.histogram.shares, "bars"),
        ],
        percent=True,
    )


def monitoring(result: Monitoring) -> Chart:
    periods = result.periods
    low, high = _ends([each.actual_over_expected_interval for each in periods])
    series = [Series("Likely range (95%)", [], "range", low, high)]
    for label, alert in (("Within it", False), ("Outside it", True)):
        values = [each.actual_over_expected if each.alert == alert else None for each in periods]
        if any(value is not None for value in values):
            series.append(Series(label, values, "points", style=int(alert)))
    return Chart(
        "Actual over expected claims",
        "Each period is predicted from earlier claims only. A star marks one not seen in training.",
        [f"{each.period}{'' if each.in_training else '*'}" for each in periods],
        "Period",
        "Actual over expected",
        series,
        reference=1,
        wide=len(periods) > 5,
    )


def scale(result: Analysis) -> Iterator[Chart]:
    comparison = result.comparison
    for title, segments, x_label in (
        ("By number of claims", comparison.by_claims, "Claims in the history"),
        ("By prior frequency", comparison.by_prior_frequency, "Prior frequency"),
    ):
        rebased = [comparison.rebasing * each.scale_coefficient for each in segments]
        yield Chart(
            title,
            "The scale is rebased to collect the same total as the fitted coefficient.",
            [each.label for each in segments],
            x_label,
            "Mean coefficient",
            [
                Series("Fitted", [each.fitted_coefficient for each in segments], "bars"),
                Series("Scale, rebased", rebased, "bars"),
            ],
            reference=1,
        )
    # A level that almost no one reaches has a relativity that says nothing.
    levels = [each for each in result.levels if each.fair_relativity and each.long_run_share >= 1e-4]
    yield Chart(
        "What each level should cost",
        "At its premium relativity, a level pays for its claims in the long run. The fair relativity is the "
        "mean hidden risk of its policies, whatever their premium. On the thin diagonal, the scale agrees.",
        [each.coefficient for each in levels],
        "The scale's coefficient",
        "Relativity",
        [
            Series("Premium relativity", [each.premium_relativity for each in levels], "points"),
            Series("Fair relativity", [each.fair_relativity for each in levels], "points"),
        ],
        reference="diagonal",
        from_zero=True,
    )
    years = result.years
    yield Chart(
        "Drift of the scale",
        "The mean coefficient, had all policies entered together at the start level.",
        [each.year for each in years],
        "Years since entry",
        "Mean coefficient",
        [
            Series("Per policy", [each.mean_coefficient for each in years]),
            Series("Weighted by prior frequency", [each.weighted_coefficient for each in years]),
        ],
        from_zero=True,
        whole_x=True,
    )
