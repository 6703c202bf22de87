"""This module writes a model as a workbook, unrounded, from which its quotes can be worked out again."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import xlsxwriter

from core.model import Model
from core.tariff.tariff import Tariff
from core.tariff.terms import Bands, Categorical, Fractional, Gap, Linear, mains_of
from service.console.reports import relativities, rule_tables
from service.console.reports.relativities import Row
from service.console.reports.risk import RiskTable
from service.ingest.output.writing import plain_text

Sheet = tuple[str, list[Sequence[Any]]]  # a name, and rows of which the first is the header

_TARIFF = (
    "A period's prior frequency λ is exp of the sum of beta over the rows of Relativities that apply to it.",
    "For levels and bands that is the product of their relativities. A row with no factor always applies.",
    "For a numeric factor, multiply beta by the expression in its level cell: see Factors.",
    "A shrunk level that is not listed has relativity 1. Expected claims μ = calibration × exposure × λ.",
    "Beyond the lowest and highest prior frequency, the link is flat. A Kernel sheet is read straight "
    "between its points, against ln λ.",
)
_AMOUNTS = (
    "This model rates amounts. Read claims as a period's amount, and a frequency as an amount per unit of "
    "exposure.",
    "Any cap limits each claim's cost, or a period's amount if it lists no claims. The posterior rate is "
    "excess_load × calibration × λ × coefficient.",
)
_TREND = (
    "With the trend, multiply each μ and the posterior by exp(trend delta × τ). τ is the middle of the "
    "period in years, such as 2024.5 for 2024, less the trend origin, and at most 2. A running period has "
    "the middle of its days lived."
)
_LATE = (
    "With late claims, a past day of exposure counts as the share reported within the days since, up to the "
    "day on which claims are known. Read the Late claims sheet straight between its points, from 0 at day 0 "
    "unless that is listed, and as 1 after the last."
)
_AGES = (
    "The value x of {} is an age: the whole years from its date to the period's start, and at least 0. A "
    "year alone, or a numbered period, stands for its 1 January. Risk gives the age itself, and keeps it."
)
_TABLE = "Bonus-malus has the coefficient after whole years as in Risk, with all the claims in the last year."


def _parameters(title: str, model: Model) -> Iterator[tuple[str, Any]]:
    yield from (("parameter", "value"), ("model", title))
    for name in ("variance", "estimator", "a", "e", "sigma2", "calibration"):
        yield name, getattr(model, name)
    for name in ("dispersion", "target", "cap", "excess_load", "link_scale"):
        if (value := getattr(model, name)) != Model.model_fields[name].default:
            yield name, value
    for name, ends in (("prior frequency", model.prior_frequency_range), ("coefficient", model.bounds)):
        yield from zip((f"lowest {name}", f"highest {name}"), ends or (None, None), strict=True)
    yield from rule_tables.parameters(model)
    costs = model.costs
    parts = {"trend": model.trend, "decay": model.decay, "groups": model.groups}
    for prefix, part in (parts | ({"cost": costs.amounts, "severe": costs.severe} if costs else {})).items():
        yield from ((f"{prefix} {name}", value) for name, value in part or () if name != "tariff")
    yield from (("fingerprint", model.fingerprint), ("software", model.software))


def _relativities(rows: Sequence[Row]) -> list[Sequence[Any]]:
    most = max(1, *(len(row.parts) for row in rows))
    header = [f"{name} {i + 1}" if i else name for i in range(most) for name in ("factor", "level")]
    table: list[Sequence[Any]] = [
        [*header, "relativity", "95% low", "95% high", "beta", "standard error", "exposure", "claims"]
    ]
    for row in rows:
        parts = [text for part in row.parts for text in part] + [None] * 2 * (most - len(row.parts))
        table.append(
            [*parts, row.relativity, *row.interval, row.beta, row.standard_error, row.exposure, row.claims]
        )
    return table


def _factors(tariff: Tariff) -> Iterator[Sequence[Any]]:
    yield "factor", "form", "its level cells hold", "shift", "scale", "lowest", "highest"
    mains = mains_of(tariff.terms)
    gaps = {term.of: term for term in tariff.terms if isinstance(term, Gap)}
    for name in tariff.factors:
        match mains.get(name):
            case Linear():
                yield name, "linear", "x, the factor's value"
            case Fractional(shift=shift, scale=scale, range=ends):
                meaning = "z = (x + shift) / scale, with x held between lowest and highest"
                yield name, "fractional", meaning, shift, scale, *ends
            case Bands():
                yield name, "bands", "a band, which includes its lower edge"
            case other if name not in gaps:
                yield name, "categorical" if isinstance(other, Categorical) else "shrunk", "a level"
        if gap := gaps.get(name):
            rest = "no band applies" if gap.value is None else f"x is {gap.value!r}"
            yield gap.factor, "gap", f"yes where {name} has no value, and then {rest}; otherwise no"


def _further(model: Model) -> Iterator[Sheet]:
    if "kernel" in model.link.needs and model.kernel:
        points = zip(model.kernel.prior_frequency, model.kernel.variance, strict=True)
        yield "Kernel", [("prior frequency", "variance"), *points]
    tariffs = {}
    if types := model.claim_types:
        others = [f"covariance with {each.name}" for each in types.types]
        table: list[Sequence[Any]] = [("type", "relativities in", "share", *others)]
        for place, (each, covariances) in enumerate(zip(types.types, types.covariance, strict=True), 1):
            table.append((each.name, each.tariff and f"Type {place}", each.share, *covariances))
            tariffs[f"Type {place}"] = each.tariff
        yield "Claim types", table
    if model.costs and model.costs.amounts:
        tariffs["Cost"] = model.costs.amounts.tariff
    for name, tariff in tariffs.items():
        if tariff:
            yield name, _relativities(list(relativities.rows(tariff, {}, {})))
            yield f"{name} factors", list(_factors(tariff))


def _sheets(title: str, model: Model, rows: Sequence[Row], table: RiskTable) -> Iterator[Sheet]:
    yield "Model", list(_parameters(title, model))
    if model.tariff:
        yield "Relativities", _relativities(rows)
        yield "Factors", list(_factors(model.tariff))
    header = ("years", *table.headings)
    yield "Bonus-malus", [header, *((years, *row) for years, row in table.coefficients.items())]
    risk = [*table.factors.items(), ("prior frequency", table.prior_frequency)]
    yield "Risk", [("the risk of the Bonus-malus sheet", "value"), *risk]
    if late := model.late_claims:
        yield "Late claims", [("days", "share reported"), *zip(late.days, late.reported, strict=True)]
    yield from _further(model)
    if levels := rule_tables.scale_rows(model):
        yield "Scale", [*levels]
    rules = [*rule_tables.statement(model), *([rule_tables.REPLAY] if model.contract.remembers else [])]
    amounts = _AMOUNTS if model.outcome.is_amount else ()
    method = (
        "how to work out a quote",
        *_TARIFF,
        *(_AGES.format(name) for name in model.prior.ages),
        *([_TREND] if model.trend else []),
        *([_LATE] if model.late_claims else []),
        *amounts,
        model.risk.description,
        *model.risk.method,
        *rules,
        _TABLE,
    )
    yield "Method", [(line,) for line in method]


def write_workbook(
    title: str, model: Model, rows: Sequence[Row], table: RiskTable, destination: Path
) -> None:
    with xlsxwriter.Workbook(str(destination), {"in_memory": True}) as book:
        heading = book.add_format({"bold": True, "bottom": 1})
        wrapped = book.add_format({"text_wrap": True, "valign": "top"})
        decimals = book.add_format({"num_format": "0.0000"})
        for name, lines in _sheets(title, model, rows, table):
            sheet, widths = book.add_worksheet(name), dict[int, int]()
            sheet.freeze_panes(1, 0)
            for row, line in enumerate(lines):
                for column, value in enumerate(line):
                    if isinstance(value, str):
                        widths[column] = min(max(widths.get(column, 12), len(value) + 2), 110)
                        # Always as text, so that a level such as =1+1 is never a formula.
                        sheet.write_string(row, column, plain_text(value), wrapped if row else heading)
                    elif value is not None:
                        plain = float(value).is_integer() or abs(value) < 0.001
                        sheet.write_number(row, column, value, None if plain else decimals)
            for column, width in widths.items():
                sheet.set_column(column, column, width)
