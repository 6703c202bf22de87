"""This module gathers all that a model's page, report and workbook say. It needs no database."""

import datetime as dt
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from markupsafe import Markup

from core.evidence.diagnostics.report import Diagnostics
from core.history.periods import FactorValue
from core.model import Model
from core.numerics.significance import Z95
from core.text import in_natural_order
from service.console.charts import loss_charts, model_charts, one_way_charts
from service.console.rendering import HOME, render
from service.console.reports import relativities, risk, rule_tables
from service.console.reports.verdict import Verdict, verdict


@dataclass(frozen=True)
class Origin:
    """An origin says when a model was made and, if it is stored, by whom and by which job."""

    created_at: dt.datetime = field(default_factory=lambda: dt.datetime.now(dt.UTC))
    created_by: str | None = None
    job_id: str | None = None
    active: bool = False


@dataclass(frozen=True)
class Dossier:
    """A dossier is a model with its evidence, and the risk for which its bonus-malus table is wanted."""

    title: str
    model: Model
    diagnostics: Diagnostics | None
    origin: Origin = field(default_factory=Origin)
    factors: Mapping[str, FactorValue] = field(default_factory=dict)
    prior_frequency: float | None = None
    inherited: Diagnostics | None = None  # of a variant's source

    @cached_property
    def verdict(self) -> Verdict:
        return verdict(self.model, self.diagnostics, self.inherited)

    @cached_property
    def table(self) -> risk.RiskTable:
        return risk.risk_table(
            self.model, self.diagnostics or self.inherited, self.factors, self.prior_frequency
        )

    @property
    def sections(self) -> dict[str, str]:
        """The title of each part that has something to show, by the name of its template."""
        model, found = self.model, self.diagnostics
        parts = (
            ("findings", "Findings", True),
            ("fit", "Observed and fitted", model.fit and model.definition.factors),
            ("tariff", "Tariff", model.tariff),
            ("risk", "Hidden risk", found or model.claim_types),
            ("losses", "Losses", model.losses),
            ("tests", "Tests", found),
            ("rules", "Rules", True),
            ("table", "Bonus-malus table", True),
            ("record", "Record", True),
        )
        return {name: title for name, title, shown in parts if shown}

    @property
    def rows(self) -> list[relativities.Row]:
        model, errors = self.model, self.model.clustered_standard_errors
        if model.tariff is None:
            return []
        totals = model.fit.levels if model.fit else {}
        return list(
            relativities.rows(model.tariff, errors.beta if errors else {}, totals, model.relativities)
        )


class Estimate(NamedTuple):
    field: str
    name: str
    meaning: str
    value: float | None
    interval: tuple[float, float] | None


def estimates(model: Model, diagnostics: Diagnostics | None) -> list[Estimate]:
    """Lists the variance parameters with their 95% intervals, to be shown and not to be rated with."""
    a, e, errors = model.a, model.e, model.clustered_standard_errors
    if (errors is None or errors.log_a is None) and model.fit and (link := model.fit.power_link):
        errors = link.clustered_standard_errors if (link.a, link.e) == (a, e) else None
    of_a = of_e = of_sigma2 = None
    if a and errors and errors.log_a is not None and errors.log_a < 100:
        of_a = a * math.exp(-Z95 * errors.log_a), a * math.exp(Z95 * errors.log_a)
    if e is not None and errors and errors.e is not None:
        of_e = max(e - Z95 * errors.e, -3), min(e + Z95 * errors.e, 3)
    if diagnostics and not model.fits_dispersion:
        interval = diagnostics.tests.overdispersion.interval
        of_sigma2 = max(interval.low, 0), max(interval.high, 0)
    return [
        Estimate("a", "a", "Shape", a, of_a),
        Estimate("e", "e", "Power", e, of_e),
        Estimate("sigma2", "σ̂²", "Variance", model.sigma2, of_sigma2),
    ]


def contents(dossier: Dossier) -> dict[str, Any]:
    """Returns the values that the templates of a model read."""
    model, rows = dossier.model, dossier.rows
    levels = risk.known_levels(model)
    return vars(dossier) | {
        "estimates": estimates(model, dossier.diagnostics),
        "dossier": dossier,
        "verdict": dossier.verdict,
        "levels": {name: sorted(known, key=in_natural_order) for name, known in levels.items()},
        "statement": rule_tables.statement(model),
        "scale_rows": rule_tables.scale_rows(model),
        "rows": [row for row in rows if not row.shrunk],
        "shrunk_rows": sum(row.shrunk for row in rows),
        "merges": list(relativities.merges(model.tariff)) if model.tariff else [],
        "charts": model_charts,
        "observed_and_fitted": one_way_charts.observed_and_fitted,
        "tails": loss_charts.tails,
    }


def write(dossier: Dossier, destination: Path) -> None:
    """Writes the report, or the workbook if the name ends in `.xlsx`."""
    if destination.suffix == ".xlsx":
        from service.console.reports.workbook import write_workbook

        write_workbook(dossier.title, dossier.model, dossier.rows, dossier.table, destination)
    else:
        write_page("report.html", destination, **contents(dossier))


def write_page(template: str, destination: Path, **values: Any) -> None:
    """Writes a page as one file, with its styles in it."""
    style = Markup((HOME / "assets" / "console.css").read_text(encoding="utf-8"))
    destination.write_text(render(template, style=style, **values), encoding="utf-8")
