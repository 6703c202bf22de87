"""This module charts a model's diagnostics, each with a sentence on how to read it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from core.evidence.diagnostics.report import Correlogram, Counts, Diagnostics, Relativities, Residuals
from core.model import Model
from core.rating.typical import typical_credibility
from core.text import in_natural_order
from service.console.charts.chart import Chart, Series, Values

_OWN = "This model"
NAMED_LEVELS = 30
_PAIRS, _JOINED = "Factors with two levels", 20


def _links(power: Values | None, kernel: Values | None, constant: Values) -> list[Series]:
    """Returns a line for each link that could be fitted, whichever one the model rates with."""
    lines = enumerate({"Power": power, "Kernel": kernel, "Constant": constant}.items(), 1)
    return [Series(label, values, style=style) for style, (label, values) in lines if values]


def _correlogram(lags: Correlogram, model: Model) -> Chart:
    """Charts the correlogram. An estimate beyond ±1 is no correlation, so it is set apart at that limit."""
    held, low, high = (np.clip(each, -1, 1).tolist() for each in (lags.correlation, lags.low, lags.high))
    valid, beyond = (
        [y if (y == raw) == wanted else None for y, raw in zip(held, lags.correlation, strict=True)]
        for wanted in (True, False)
    )
    series = [
        Series("Estimated", valid, "points", low, high),
        Series(_OWN, model.risk.correlation(np.array(lags.lag, float)).tolist()),
        *([Series("Clipped, as out of range", beyond, "points")] if any(beyond) else []),
    ]
    return Chart(
        "Correlogram",
        "How alike a policy's hidden risk is in two periods, with 95% intervals. "
        "If it falls, old claims say less.",
        lags.lag,
        "Years between the periods",
        "Correlation",
        series,
        reference=0,
        whole_x=True,
    )


def _is_flat(report: Diagnostics) -> bool:
    """Whether the tariff gives every row the same frequency, as one with no factor does."""
    frequencies = report.variance.prior_frequency
    return math.isclose(min(frequencies), max(frequencies))


def _along_the_tariff(report: Diagnostics, model: Model) -> Iterator[Chart]:
    curves, credibility = report.variance, report.credibility
    x, exposure, rate = curves.prior_frequency, curves.exposure, model.outcome.rate_name
    per = "per unit of exposure" if model.definition.exposure_kind == "volume" else "a year"
    axis = f"Prior {rate} ({model.target} {per})"
    own = Series(_OWN, model.risk.variance(np.array(x)).tolist())
    links = [own, *_links(curves.power, curves.kernel, curves.constant)]
    possible = [y if y is None or y >= 0 else None for y in curves.kernel_raw]
    raw = [Series("Raw kernel", possible, "faint")] if possible else []
    # The links run far where there is almost no exposure, which would flatten the part that matters.
    total, spans = sum(exposure), pairwise(accumulate(exposure, initial=0.0))
    core = [i for i, (start, end) in enumerate(spans) if start <= 0.995 * total and end >= 0.005 * total]
    highest = max((each.y[index] or 0 for each in links for index in core), default=0)
    yield Chart(
        "Variance of the hidden risk",
        f"How much policies with the same prior {rate} still differ. Trust it where there is exposure.",
        x,
        axis,
        "Variance",
        links + raw,
        exposure,
        log_x=True,
        from_zero=True,
        ceiling=1.5 * highest or None,
    )
    if curves.kernel_frequency:
        # Where no claim is near, it falls without end.
        smoothed = zip(x, curves.kernel_frequency, strict=True)
        observed = [y if y and y > prior / 20 else None for prior, y in smoothed]
        yield Chart(
            f"Kernel {rate} against the tariff",
            f"The smoothed observed {rate}. Under a good tariff it follows the thin diagonal.",
            x,
            axis,
            f"Observed {rate}",
            [Series("Kernel", observed)],
            exposure,
            reference="diagonal",
            log_x=True,
            log_y=True,
        )
    one_year = Series(_OWN, [typical_credibility(model, frequency, 1) for frequency in x])
    power = credibility.power.credibility if credibility.power else None
    yield Chart(
        "Credibility after one year",
        "The discount for a year with no claim, before any bounds. Other links are drawn for comparison.",
        x,
        axis,
        "Credibility",
        [one_year, *_links(power, None, credibility.constant.credibility)],
        log_x=True,
        percent=True,
        from_zero=True,
    )


def hidden_risk(report: Diagnostics, model: Model) -> Iterator[Chart]:
    """Yields the charts of the hidden risk. The model draws its own lines, so they agree with its quotes."""
    if not _is_flat(report):
        yield from _along_the_tariff(report, model)
    long_run, rate = report.long_run_credibility, model.outcome.rate_name
    earned = [typical_credibility(model, long_run.prior_frequency, n) for n in long_run.years]
    series = [Series(_OWN, earned)]
    if model.decay:
        series.append(Series("Without decay", long_run.without_decay))
    yield Chart(
        "Credibility over the years",
        f"At the mean prior {rate}, {long_run.prior_frequency:.3g}.",
        long_run.years,
        "Years of history",
        "Credibility",
        series,
        percent=True,
        from_zero=True,
    )
    if lags := report.correlogram:
        yield _correlogram(lags, model)
    if book := report.coefficients:
        edges, shares = book.spread.histogram.edges, book.spread.histogram.shares
        step = edges[1] - edges[0]
        yield Chart(
            "Coefficients at the next renewal",
            f"Of {book.policies:,} policies. The median is {book.spread.quantiles['50']:.2f}, "
            f"and the last bar holds all from {edges[-1]:g} up.",
            [edge - step / 2 for edge in (*edges, edges[-1] + step)],
            "Coefficient",
            "Share of policies",
            [Series("Policies", shares, "bars")],
            percent=True,
        )


def decomposition(report: Diagnostics) -> Iterator[Chart]:
    series = []
    for label, found in (
        ("Per period", report.decomposition),
        ("Per policy", report.decomposition_per_policy),
    ):
        if found and (total := sum(parts := (found.explained, max(found.unexplained, 0), found.noise))):
            shares = [part / total for part in parts]
            series.append(Series(label, shares, "bars", texts=[f"{share:.1%}" for share in shares]))
    yield Chart(
        "Variance decomposition",
        "Why observed frequencies differ. Experience rating works on the hidden risk; below 0 it is drawn "
        "as 0.",
        ["Tariff", "Hidden risk", "Chance"],
        "Source",
        "Share of the variance",
        series,
        percent=True,
    )
    if _is_flat(report):
        return
    by_years = report.decomposition.r_squared_by_years
    yield Chart(
        "R² against the years observed",
        "Chance averages out over the years, and the hidden risk does not.",
        by_years.years,
        "Years observed",
        "Share explained by the tariff",
        [Series("R²", by_years.r_squared, "marked")],
        percent=True,
        from_zero=True,
        whole_x=True,
    )


class _Point(NamedTuple):
    x: Any  # a level, or a number
    y: float | None
    low: float | None
    high: float | None
    exposure: float


class _Curve(NamedTuple):
    """A curve is an estimate with its 95% interval, at each level or value of one factor."""

    name: str
    points: list[_Point]
    omitted: int = 0  # the levels with too little exposure to be listed

    @property
    def has_levels(self) -> bool:
        return any(isinstance(point.x, str) for point in self.points)


def _points(part: Relativities | Residuals, y: Values, exposure: Sequence[float]) -> list[_Point]:
    return list(map(_Point, part.levels or part.values or (), y, part.low, part.high, exposure))


def _with_pairs_joined(curves: list[_Curve], bases: Mapping[str, str | None]) -> list[_Curve]:
    """Lets several factors with two levels share charts, in place of a chart of two points each."""
    pairs = [each for each in curves if each.has_levels and len(each.points) == 2 and each.name in bases]
    if len(pairs) < 3:
        return curves
    points = [
        point._replace(x=f"{each.name} = {point.x}")
        for each in pairs
        for point in each.points
        if point.x != bases[each.name]
    ]
    joined = [_Curve(_PAIRS, points[start : start + _JOINED]) for start in range(0, len(points), _JOINED)]
    return [each for each in curves if each not in pairs] + joined


def _along(curve: _Curve, axis: str, y_label: str) -> Chart:
    """Charts a curve. Levels go in their natural order or, if they are too many to name, by value."""
    points = curve.points
    if curve.has_levels and len(points) > NAMED_LEVELS:
        points = sorted(points, key=lambda point: point.y or 0)
        axis = f"{len(points)} {'most exposed ' if curve.omitted else ''}levels, lowest first"
    elif curve.has_levels:
        points = sorted(points, key=lambda point: in_natural_order(point.x))
    x, y, low, high, exposure = zip(*points, strict=True)
    series = Series(curve.name, y, "points" if curve.has_levels or len(x) <= 2 else "line", low, high)
    return Chart(
        curve.name, "", x, "Factor and level" if curve.name == _PAIRS else axis, y_label, [series], exposure
    )


def relativities(report: Diagnostics, model: Model) -> Iterator[Chart]:
    """Yields a chart of the relativities of each term of the tariff."""
    bases, tests = model.base_levels, model.fit.interactions if model.fit else ()
    # The curve of an interaction is named after the levels that it compares, and runs along another factor.
    along = {curve.label: curve.factor for test in tests for curve in test.curves}
    # Levels that interact with a number have a curve each. Their own `beta` alone would mislead.
    varying = {name for test in tests if not set(test.factors) <= bases.keys() for name in test.factors}
    crossed = {name for test in tests for name in test.factors}
    shrunk = {part.term for part in report.relativities if part.kind == "shrunk"}
    curves = [
        _Curve(part.term, _points(part, part.relativity, part.exposure), part.omitted)
        for part in report.relativities
        if part.term not in varying & bases.keys()
    ]
    for curve in _with_pairs_joined(curves, {name: bases[name] for name in bases.keys() - crossed}):
        if (term := curve.name) in shrunk:
            note = "Shrunk towards 1, each level by its credibility."
        elif term in bases:
            note = f"Against the base level, {bases[term] or '(empty)'}."
        elif term in along:
            note = "The ratio of the two, from their interaction."
        else:
            note = "Each against its other level." if term == _PAIRS else "Against the factor's mean."
        if term in crossed:
            note += " The factor that it interacts with is at its base level, or its mean."
        yield replace(_along(curve, along.get(term, term), "Relativity"), note=note, reference=1, log_y=True)


def residuals(report: Diagnostics) -> Iterator[Chart]:
    """Yields a chart of the tariff's residuals against each factor."""
    curves = [_Curve(p.factor, _points(p, p.pearson, p.rows), p.omitted) for p in report.residuals]
    for curve in _with_pairs_joined(curves, dict.fromkeys(curve.name for curve in curves)):
        yield replace(_along(curve, curve.name, "Mean Pearson residual"), exposure=None, reference=0)


def count_laws(found: Counts) -> dict[str, list[float]]:
    """Returns the shares of periods by number of claims, under each law that was fitted."""
    labels = ("Power link", "Negative binomial", "Poisson", "Zero-inflated")
    laws = (found.power_link, found.negative_binomial, found.poisson, found.zero_inflated)
    return {label: shares for label, shares in zip(labels, laws, strict=True) if shares}


def counts(report: Diagnostics) -> Chart:
    found = report.counts
    assert found
    *exact, last = found.claims

    def shown(shares: list[float]) -> list[float | None]:
        """Turns shares into numbers of periods, and leaves out those far below one period."""
        return [periods if (periods := share * report.rows) >= 0.05 else None for share in shares]

    laws = [Series(label, shown(shares), "marked") for label, shares in count_laws(found).items()]
    return Chart(
        "Counts, observed and predicted",
        "On a logarithmic scale. Hidden risk shows as a tail heavier than Poisson's.",
        [*map(str, exact), f"{last}+"],
        "Claims in a period",
        "Periods",
        [Series("Observed", shown(found.observed), "points", style=0), *laws],
        log_y=True,
    )
