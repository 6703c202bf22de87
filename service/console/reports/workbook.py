"""This module writes a model as a workbook, unrounded, from which its quotes can be worked out again."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import xlsxwriter

from core.losses.parameters import Losses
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
    "period's term in years, such as 2024.5 for 2024, less the trend origin, and at most 2. A running term "
    "has the middle of its days lived."
)
_DEVELOPMENT = (
    "With development, a past period's exposure is multiplied by its share in the Development sheet, or by 1 "
    "if it is older. Count back from the latest period that was imported with exposure; a later one has the "
    "first share."
)
_LATE = (
    "With late claims, a past day of exposure counts as the share reported within the days since, up to the "
    "day on which claims are known. Read the Late claims sheet straight between its points, from 0 at day 0 "
    "unless that is listed, and as 1 after the last."
)
_AGES = (
    "The value x of {} is an age: the whole years from its date to the term's first day, and at least 0. A "
    "year alone, or a numbered period, stands for its 1 January. Risk gives the age itself, and keeps it."
)
_MERGED = "In every table of relativities, read a level on Merged levels as the merged level beside it."
_COVARIANCE = (
    "Take one unknown for each past period s and claim type j of each member m of the group. Two of them "
    "have the covariance B(j, k) × [γ × sqrt(g(s) × g(t)) + (1 − γ) × min(g(s), g(t)) × ρ]; for two "
    "different members, leave the second part out.",
    "B is the covariance on Claim types, else groups member_variance, else 1. γ is groups group_variance "
    "over member_variance, else 0. ρ is permanent + (1 − permanent) × persistence^(years between the two "
    "terms' first days) with decay, else 1. g is the period's variance; with types or groups, that over "
    "link_scale, or 1 with none.",
    "With C those covariances, and c those with the quoted period, solve (dispersion × I + C diag μ) y = c. "
    "The coefficient is 1 + Σ y × (claims − μ). The manual says what is done with negative weights.",
)
_TYPES = (
    "A claim type's prior frequency is from its own relativities, or its share of λ. The policy's "
    "coefficient is the mean of the types', weighted by those frequencies."
)
_COSTS = (
    "A claim's prior cost is cost scale × the product of the sheet Cost. With m paid claims whose log costs "
    "lie r above the log of that product on average, k = m × policy_variance / (m × policy_variance + "
    "claim_variance), and the cost coefficient is exp(k × r − k × policy_variance / 2)."
)
_LOSSES = (
    "A year's accidents are negative binomial, with the mean calibration × λ × any trend × the coefficient "
    "before the rules, and the size that coefficient over its standard error squared.",
    "An accident has one of the Combinations of types. Multiply each share by the product of its "
    "relativities, if it has any, and scale the shares to add up to 1.",
    "Each of its types costs X, with P(X > x) = (1 + (x / scale)^c)^(−k), from Cost laws. Multiply the "
    "scale by the product of the type's relativities, if it has any.",
    "One accident's costs are tied by a t copula with the correlations on Cost laws, and the losses "
    "degrees_of_freedom on Model; with none it is Gaussian. It pays min(max(total − deductible, 0), limit).",
)
_PREMIUM = "The premium is the base premium times the coefficient, rounded half up to the cent."
_TABLE = "Bonus-malus has the coefficient after whole years as in Risk, with all the claims in the last year."


def parameters(model: Model) -> Iterator[tuple[str, Any]]:
    """Lists a model's plain numbers and settings by name. One with several values comes once for each."""
    for name in ("variance", "estimator", "a", "e", "sigma2", "calibration"):
        yield name, getattr(model, name)
    yield "dispersion", model.dispersion
    for name in ("target", "cap", "excess_load", "link_scale"):
        if (value := getattr(model, name)) != Model.model_fields[name].default:
            yield name, value
    for name, ends in (("prior frequency", model.prior_frequency_range), ("coefficient", model.bounds)):
        yield from zip((f"lowest {name}", f"highest {name}"), ends or (None, None), strict=True)
    yield from rule_tables.parameters(model)
    costs = model.costs
    parts = {"trend": model.trend, "decay": model.decay, "groups": model.groups, "counted": model.counted}
    for prefix, part in (parts | ({"cost": costs.amounts, "severe": costs.severe} if costs else {})).items():
        for name, value in part or ():
            if name != "tariff":
                yield from ((f"{prefix} {name}", x) for x in (value if isinstance(value, tuple) else [value]))
    if model.losses:
        yield "losses degrees_of_freedom", model.losses.degrees_of_freedom
    yield from (("fingerprint", model.fingerprint), ("software", model.software))


def _relativities(rows: Sequence[Row]) -> list[Sequence[Any]]:
    most = max(1, *(len(row.parts) for row in rows))
    header = [f"{name} {i + 1}" if i else name for i in range(most) for name in ("factor", "level")]
    header += ["relativity", "95% low", "95% high", "beta", "standard error", "exposure", "claims"]
    header += ["indicated relativity"] * any(row.indicated for row in rows)
    table: list[Sequence[Any]] = [header]
    for row in rows:
        parts = [text for part in row.parts for text in part] + [None] * 2 * (most - len(row.parts))
        figures = row.beta, row.standard_error, row.exposure, row.claims, row.indicated
        table.append([*parts, row.relativity, *row.interval, *figures])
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


def _losses(losses: Losses) -> tuple[list[Sheet], dict[str, Tariff | None]]:
    """The sheets of one accident's types and costs, and the tariffs that they name."""
    tariffs, most = {}, max(len(each.types) for each in losses.combinations)
    combinations: list[Sequence[Any]] = [
        ("share", "relativities in", *(f"type {i + 1}" for i in range(most)))
    ]
    for place, each in enumerate(losses.combinations, 1):
        tariffs[sheet := f"Combination {place}"] = each.tariff
        combinations.append((each.share, each.tariff and sheet, *each.types))
    others = [f"correlation with {name}" for name in losses.costs]
    laws: list[Sequence[Any]] = [("type", "c", "k", "scale", "relativities in", *others)]
    for place, ((name, law), row) in enumerate(zip(losses.costs.items(), losses.correlation, strict=True), 1):
        tariffs[sheet := f"Cost law {place}"] = law.tariff
        laws.append((name, law.c, law.k, law.scale, law.tariff and sheet, *row))
    return [("Combinations", combinations), ("Cost laws", laws)], tariffs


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
    if model.losses:
        sheets, named = _losses(model.losses)
        yield from sheets
        tariffs |= named
    for name, tariff in tariffs.items():
        if tariff:
            yield name, _relativities(list(relativities.rows(tariff, {}, {}, {})))
            yield f"{name} factors", list(_factors(tariff))


def _sheets(title: str, model: Model, rows: Sequence[Row], table: RiskTable) -> Iterator[Sheet]:
    yield "Model", [("parameter", "value"), ("model", title), *parameters(model)]
    merges = list(relativities.merges(model.tariff)) if model.tariff else []
    if model.tariff:
        yield "Relativities", _relativities(rows)
        yield "Factors", list(_factors(model.tariff))
    if merges:
        members = ((factor, level, name) for factor, name, levels in merges for level in levels)
        yield "Merged levels", [("factor", "level", "merged level"), *members]
    header = ("years", *table.headings)
    yield "Bonus-malus", [header, *((years, *row) for years, row in table.coefficients.items())]
    risk = [*table.factors.items(), ("prior frequency", table.prior_frequency)]
    if model.definition.exposure_kind == "volume":
        risk.append(("volume a year", model.outcome.usual_exposure))
    yield "Risk", [("the risk of the Bonus-malus sheet", "value"), *risk]
    if late := model.late_claims:
        yield "Late claims", [("days", "share reported"), *zip(late.days, late.reported, strict=True)]
    if model.development:
        yield "Development", [("periods before the latest", "share shown"), *enumerate(model.development)]
    yield from _further(model)
    if levels := rule_tables.scale_rows(model):
        yield "Scale", [*levels]
    rules = [*rule_tables.statement(model), *([rule_tables.REPLAY] if model.contract.remembers else [])]
    amounts = _AMOUNTS if model.outcome.is_amount else ()
    method = (
        "how to work out a quote",
        *_TARIFF,
        *([_MERGED] if merges else []),
        *(_AGES.format(name) for name in model.prior.ages),
        *([_TREND] if model.trend else []),
        *([_LATE] if model.late_claims else []),
        *([_DEVELOPMENT] if model.development else []),
        *amounts,
        model.risk.description,
        *(_COVARIANCE if model.decay or model.groups or model.claim_types else model.risk.method),
        *([_TYPES] if model.claim_types else []),
        *rules,
        _PREMIUM,
        *([_COSTS] if model.costs and model.costs.amounts else []),
        *(_LOSSES if model.losses else ()),
        _TABLE,
    )
    yield "Method", [(line,) for line in method]


def write_workbook(
    title: str, model: Model, rows: Sequence[Row], table: RiskTable, destination: Path
) -> None:
    write_sheets(_sheets(title, model, rows, table), destination, {})


def write_sheets(
    sheets: Iterable[Sheet], destination: Path, formats: Mapping[str, Sequence[str | None]]
) -> None:
    """Writes a workbook. `formats` may have, for a sheet, Excel's format of the numbers in each column."""
    with xlsxwriter.Workbook(str(destination), {"in_memory": True}) as book:
        heading = book.add_format({"bold": True, "bottom": 1})
        wrapped = book.add_format({"text_wrap": True, "valign": "top"})
        decimals = book.add_format({"num_format": "0.0000"})
        for name, lines in sheets:
            sheet, widths = book.add_worksheet(name), dict[int, int]()
            sheet.freeze_panes(1, 0)
            own = {at: book.add_format({"num_format": x}) for at, x in enumerate(formats.get(name, ())) if x}
            for row, line in enumerate(lines):
                for column, value in enumerate(line):
                    if isinstance(value, str):
                        widths[column] = min(max(widths.get(column, 12), len(value) + 2), 110)
                        # Always as text, so that a level such as =1+1 is never a formula.
                        sheet.write_string(row, column, plain_text(value), wrapped if row else heading)
                    elif isinstance(value, bool):
                        sheet.write_boolean(row, column, value)
                    elif value is not None and column in own:
                        widths[column] = max(widths[column], len(f"{value:,.2f}") + 2)
                        sheet.write_number(row, column, value, own[column])
                    elif value is not None:
                        plain = float(value).is_integer() or abs(value) < 0.001
                        sheet.write_number(row, column, value, None if plain else decimals)
            for column, width in widths.items():
                sheet.set_column(column, column, width)
