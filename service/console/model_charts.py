"""The charts of a model's diagnostics, each with a sentence on how to read it."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from service.console.chart import Chart, Series

Report = dict[str, Any]

_PRIOR = "Prior frequency (claims a year)"
_STYLES = {"power": 0, "kernel": 1, "constant": 2}
_NAMED_LEVELS = 30
MOST_CHARTS = 40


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
        yield Chart(
            "Kernel frequency against the tariff",
            "The smoothed observed frequency. Under a good tariff it follows the thin diagonal.",
            x,
            _PRIOR,
            "Observed frequency",
            [Series("Kernel", [value or None for value in curves["kernel_frequency"]])],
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


def _by_level(found: Report, value: str, fields: Sequence[str]) -> tuple[Report, str]:
    """The lists in the order to draw, and what the x axis should add. Too many to name go by value."""
    levels = found["levels"]
    if many := len(levels) > _NAMED_LEVELS:
        order = sorted(range(len(levels)), key=lambda i: found[value][i] or 0)
    else:
        order = sorted(range(len(levels)), key=lambda i: in_natural_order(levels[i]))
    most = "most exposed " if found["omitted"] else ""
    ordered = {field: [found[field][i] for i in order] for field in ("levels", value, *fields)}
    return ordered, f": {len(levels)} {most}levels, lowest first" if many else ""


def relativities(report: Report, base_levels: dict[str, str]) -> Iterator[Chart]:
    for found in report["relativities"][:MOST_CHARTS]:
        term, order = found["term"], ""
        if found["kind"] == "shrunk":
            note = "Shrunk towards 1, each level by its credibility."
        elif term in base_levels:
            note = f"Against the base level, {base_levels[term] or '(empty)'}."
        else:
            note = "The ratio of the two." if " against " in term else "Against the factor's mean."
        if named := found["levels"] is not None:
            found, order = _by_level(found, "relativity", ("low", "high", "exposure"))
        kind: Any = "points" if named else "line"
        yield Chart(
            term,
            note,
            found["levels"] if named else found["values"],
            ("Level" if named else "Value") + order,
            "Relativity",
            [Series(term, found["relativity"], kind, found["low"], found["high"])],
            found["exposure"],
            reference=1,
            log_y=True,
        )


def residuals(report: Report) -> Iterator[Chart]:
    for found in report["residuals"][:MOST_CHARTS]:
        factor, order = found["factor"], ""
        if named := found["levels"] is not None:
            found, order = _by_level(found, "pearson", ("low", "high"))
        kind: Any = "points" if named or len(found["values"]) <= 2 else "line"
        yield Chart(
            factor,
            "",
            found["levels"] if named else found["values"],
            ("Level" if named else "Value") + order,
            "Mean Pearson residual",
            [Series(factor, found["pearson"], kind, found["low"], found["high"])],
            reference=0,
        )


COUNT_LAWS = {
    "power_link": "Power link",
    "negative_binomial": "Negative binomial",
    "poisson": "Poisson",
    "zero_inflated": "Zero-inflated Poisson",
}


def counts(report: Report) -> Chart:
    found = report["counts"]
    *exact, last = found["claims"]
    # A law's share can be far below one period in the book, where it says nothing more.
    least = 0.05 / report["rows"]

    def shown(shares: list[float]) -> list[float | None]:
        return [share if share >= least else None for share in shares]

    laws = [Series(label, shown(found[law]), "marked") for law, label in COUNT_LAWS.items() if found[law]]
    return Chart(
        "Counts, observed and predicted",
        "On a logarithmic scale. Hidden risk shows as a tail heavier than Poisson's.",
        [*map(str, exact), f"{last}+"],
        "Claims in a period",
        "Share of periods",
        [Series("Observed", shown(found["observed"]), "points", style=0), *laws],
        log_y=True,
        percent=True,
    )
