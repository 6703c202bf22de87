"""The charts of a model's diagnostics, each with a sentence on how to read it."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from core.model import Model
from service.console.charts.chart import Chart, Series

Report = dict[str, Any]

_PRIOR = "Prior frequency (claims a year)"
_STYLES = {"power": 0, "kernel": 1, "constant": 2}
_NAMED_LEVELS = 30
_PAIRS, _JOINED = "Factors with two levels", 20


def in_natural_order(level: str) -> list[tuple[int, str]]:
    """`P2` before `P10`; and bands, such as `[5,10)`, by their first number."""
    if level.startswith("(-inf,"):
        return []
    parts = re.findall(r"([0-9]{1,18})|([^0-9]+)", level)
    return [(int(digits), "") if digits else (-1, words.casefold()) for digits, words in parts]


def _links(curves: Report, y: str | None = None) -> list[Series]:
    return [
        Series(name.capitalize(), curves[name][y] if y else curves[name], style=style)
        for name, style in _STYLES.items()
        if curves.get(name)
    ]


def hidden_risk(report: Report) -> Iterator[Chart]:
    curves, credibility = report["variance"], report["credibility"]
    links, x, exposure = _links(curves), curves["prior_frequency"], curves["exposure"]
    raw = [Series("Raw kernel", curves["kernel_raw"], "faint")] if curves["kernel_raw"] else []
    # The links run far where there is almost no exposure, which would flatten the part that matters.
    total, seen, core = sum(exposure), 0.0, []
    for index, weight in enumerate(exposure):
        if seen <= 0.995 * total and (seen := seen + weight) >= 0.005 * total:
            core.append(index)
    highest = max((each.y[index] or 0 for each in links for index in core), default=0)
    yield Chart(
        "Variance of the hidden risk",
        "How much policies with the same prior frequency still differ. Trust it where there is exposure.",
        x,
        _PRIOR,
        "Variance",
        links + raw,
        exposure,
        log_x=True,
        from_zero=True,
        ceiling=1.5 * highest or None,
    )
    if curves["kernel_frequency"]:
        # Where no claim is near, it falls without end.
        observed = [
            y if y and y > prior / 20 else None
            for prior, y in zip(x, curves["kernel_frequency"], strict=True)
        ]
        yield Chart(
            "Kernel frequency against the tariff",
            "The smoothed observed frequency. Under a good tariff it follows the thin diagonal.",
            x,
            _PRIOR,
            "Observed frequency",
            [Series("Kernel", observed)],
            exposure,
            reference="diagonal",
            log_x=True,
            log_y=True,
        )
    yield Chart(
        "Credibility after one year",
        "The discount that one year with no claim earns.",
        credibility["prior_frequency"],
        _PRIOR,
        "Credibility",
        _links(credibility, "credibility"),
        log_x=True,
        percent=True,
        from_zero=True,
    )
    long_run = report["long_run_credibility"]
    series = [Series("This model", long_run["credibility"])]
    if long_run["without_decay"] != long_run["credibility"]:
        series.append(Series("Without decay", long_run["without_decay"]))
    yield Chart(
        "Credibility over the years",
        f"At the mean prior frequency, {long_run['prior_frequency']:.3g}.",
        long_run["years"],
        "Years of history",
        "Credibility",
        series,
        percent=True,
        from_zero=True,
    )
    if lags := report["correlogram"]:
        yield Chart(
            "Correlogram",
            "How alike a policy's hidden risk is in two periods, with 95% intervals. "
            "If it falls, old claims say less.",
            lags["lag"],
            "Years between the periods",
            "Correlation",
            [
                Series("Estimated", lags["correlation"], "points", lags["low"], lags["high"]),
                Series("This model", lags["fitted"]),
            ],
            reference=0,
            whole_x=True,
        )
    if book := report["coefficients"]:
        edges, shares = book["spread"]["histogram"]["edges"], book["spread"]["histogram"]["shares"]
        step = edges[1] - edges[0]
        yield Chart(
            "Coefficients at the next renewal",
            f"Of {book['policies']:,} policies. The median is {book['spread']['quantiles']['50']:.2f}, "
            f"and the last bar holds all from {edges[-1]:g} up.",
            [edge - step / 2 for edge in (*edges, edges[-1] + step)],
            "Coefficient",
            "Share of policies",
            [Series("Policies", shares, "bars")],
            percent=True,
        )


def decomposition(report: Report) -> Iterator[Chart]:
    parts = ("explained", "unexplained", "noise")
    series = []
    for label, field in (("Per period", "decomposition"), ("Per policy", "decomposition_per_policy")):
        if (found := report[field]) and (total := sum(found[part] for part in parts)):
            shares = [found[part] / total for part in parts]
            series.append(Series(label, shares, "bars", texts=[f"{share:.1%}" for share in shares]))
    yield Chart(
        "Variance decomposition",
        "Why observed frequencies differ. Experience rating works on the hidden risk.",
        ["Tariff", "Hidden risk", "Chance"],
        "Source",
        "Share of the variance",
        series,
        percent=True,
    )
    by_years = report["decomposition"]["r_squared_by_years"]
    yield Chart(
        "R² against the years observed",
        "Chance averages out over the years, and the hidden risk does not.",
        by_years["years"],
        "Years observed",
        "Share explained by the tariff",
        [Series("R²", by_years["r_squared"], "marked")],
        percent=True,
        from_zero=True,
        whole_x=True,
    )


def _with_pairs_joined(parts: list[Report], name: str, base_levels: Mapping[str, str | None]) -> list[Report]:
    """Where several factors have two levels, they share charts, in place of one of two points each."""
    pairs = [part for part in parts if len(part["levels"] or ()) == 2 and part[name] in base_levels]
    if len(pairs) < 3:
        return parts
    lists = [field for field, values in pairs[0].items() if isinstance(values, list)]
    points = [
        {field: part[field][i] for field in lists} | {"levels": f"{part[name]} = {level}"}
        for part in pairs
        for i, level in enumerate(part["levels"])
        if level != base_levels[part[name]]
    ]
    joined = [
        pairs[0]
        | {field: [point[field] for point in points[start : start + _JOINED]] for field in lists}
        | {name: _PAIRS}
        for start in range(0, len(points), _JOINED)
    ]
    return [*(part for part in parts if part not in pairs), *joined]


def _along(found: Report, name: str, value: str) -> tuple[Report, str]:
    """The lists in the order to draw, with the axis as `x`, and its label. Too many levels go by value."""
    if (levels := found["levels"]) is None:
        return found | {"x": found["values"]}, name
    label, places = name, range(len(levels))
    if len(levels) > _NAMED_LEVELS:
        order = sorted(places, key=lambda i: found[value][i] or 0)
        label = f"{len(levels)} {'most exposed ' if found['omitted'] else ''}levels, lowest first"
    else:
        order = sorted(places, key=lambda i: in_natural_order(levels[i]))
    ordered = {field: [each[i] for i in order] for field, each in found.items() if isinstance(each, list)}
    return found | ordered | {"x": ordered["levels"]}, "Factor and level" if name == _PAIRS else label


def relativities(report: Report, model: Model) -> list[Chart]:
    charts, bases = [], model.base_levels
    # The curve of an interaction is named after the levels that it compares, and runs along another factor.
    tests = model.fit.interactions if model.fit else ()
    along = {curve.label: curve.factor for test in tests for curve in test.curves}
    # Levels that interact with a number have a curve each. Their own `beta` alone would mislead.
    varying = {name for test in tests if not set(test.factors) <= bases.keys() for name in test.factors}
    crossed = {name for test in tests for name in test.factors}
    parts = [part for part in report["relativities"] if part["term"] not in varying & bases.keys()]
    alone = {name: level for name, level in bases.items() if name not in crossed}
    for found in _with_pairs_joined(parts, "term", alone):
        term: str = found["term"]
        if found["kind"] == "shrunk":
            note = "Shrunk towards 1, each level by its credibility."
        elif term in bases:
            note = f"Against the base level, {bases[term] or '(empty)'}."
        elif term in along:
            note = "The ratio of the two, from their interaction."
        else:
            note = "Each against its other level." if term == _PAIRS else "Against the factor's mean."
        if term in crossed:
            note += " The factor that it interacts with is at its base level, or its mean."
        found, label = _along(found, along.get(term, term), "relativity")
        kind: Any = "points" if found["levels"] else "line"
        series = [Series(term, found["relativity"], kind, found["low"], found["high"])]
        charts.append(
            Chart(
                term,
                note,
                found["x"],
                label,
                "Relativity",
                series,
                found["exposure"],
                reference=1,
                log_y=True,
            )
        )
    return charts


def residuals(report: Report) -> list[Chart]:
    charts = []
    no_bases = dict.fromkeys(part["factor"] for part in report["residuals"])
    for found in _with_pairs_joined(report["residuals"], "factor", no_bases):
        factor = found["factor"]
        found, label = _along(found, factor, "pearson")
        kind: Any = "points" if found["levels"] or len(found["x"]) <= 2 else "line"
        series = [Series(factor, found["pearson"], kind, found["low"], found["high"])]
        charts.append(Chart(factor, "", found["x"], label, "Mean Pearson residual", series, reference=0))
    return charts


COUNT_LAWS = {
    "power_link": "Power link",
    "negative_binomial": "Negative binomial",
    "poisson": "Poisson",
    "zero_inflated": "Zero-inflated",
}


def counts(report: Report) -> Chart:
    found = report["counts"]
    *exact, last = found["claims"]

    def shown(shares: list[float]) -> list[float | None]:
        """Far below one period in the book, a law says nothing more."""
        return [periods if (periods := share * report["rows"]) >= 0.05 else None for share in shares]

    laws = [Series(label, shown(found[law]), "marked") for law, label in COUNT_LAWS.items() if found[law]]
    return Chart(
        "Counts, observed and predicted",
        "On a logarithmic scale. Hidden risk shows as a tail heavier than Poisson's.",
        [*map(str, exact), f"{last}+"],
        "Claims in a period",
        "Periods",
        [Series("Observed", shown(found["observed"]), "points", style=0), *laws],
        log_y=True,
    )
