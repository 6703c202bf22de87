"""This module writes a review as the exhibit to file, in HTML or as a workbook. It needs no database."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

from core.evidence.reviews.results import BY_CLAIMS, PremiumBand, PremiumChange, PremiumSegment, Review
from service.console.reports import exhibit_words, rule_tables, tariffs
from service.console.reports.report import Dossier, Origin, write_page
from service.console.reports.workbook import parameters, write_sheets
from service.console.writing import moment

Style = Literal["text", "words", "level", "value", "count", "money", "figure", "share", "change"]
_NUMBER_FORMATS: dict[Style, str] = {
    "count": "#,##0",
    "money": "#,##0.00",
    "share": "0.00%",
    "change": "+0.0%;-0.0%;0.0%",
    "figure": "0.0000",
}


class Table(NamedTuple):
    """One table of the exhibit: a section of the page, and a sheet of the workbook."""

    title: str
    columns: Mapping[str, Style]  # by heading
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Exhibit:
    """A review with the dossiers of its models, by version."""

    title: str
    review: Review
    dossiers: Mapping[int, Dossier]
    origin: Origin = field(default_factory=Origin)

    @property
    def proposed(self) -> Dossier:
        return self.dossiers[self.review.proposed]

    @cached_property
    def models(self) -> dict[str, Dossier]:
        """The current models and then the proposed one, by the names under which they are shown."""
        current = {f"Current (model {each})": self.dossiers[each] for each in self.review.current}
        return current | {f"Proposed (model {self.review.proposed})": self.proposed}

    @cached_property
    def tables(self) -> list[Table]:
        """All that the exhibit holds beside its findings, in order."""
        parts = _scope, _premiums, _changes, _segments, _relativities, _held, _models, _rules, _tests, _method
        return [table for part in parts for table in part(self) if table.rows]


def _change(old: float | None, new: float | None) -> float | None:
    return new / old - 1 if old and new is not None else None


def _scope(exhibit: Exhibit) -> Iterator[Table]:
    found, origin = exhibit.review, exhibit.origin
    dated = f"terms that start from {found.first} to {found.last}"
    base = "as stored" if found.basis == "base_premium" else "none stored: the current tariff stands in"
    rows = {
        "Renewal": f"period {found.first}" if isinstance(found.first, int) else dated,
        "Exposure earned to": found.as_of and str(found.as_of),
        "Current model": ", then ".join(map(str, found.current)),
        "Proposed model": str(found.proposed),
        "Base premiums": base,
        "Repriced": "yes, by the proposed tariff over the current one" if found.reprice else "no",
        "Policies due": found.policies,
        "Policies in the totals": found.compared,
        "Passed over as cancelled": found.cancelled,
        "Reviewed": moment(origin.created_at) + (f", by {origin.created_by}" if origin.created_by else ""),
        "Job": origin.job_id,
    }
    stated = [(name, f"{x:,}" if isinstance(x, int) else x) for name, x in rows.items() if x is not None]
    yield Table("Scope", {"Item": "text", "Value": "words"}, stated)


def _premiums(exhibit: Exhibit) -> Iterator[Table]:
    found = exhibit.review
    total, unrated, referred = found.premium, found.unrated, found.referred
    yield Table(
        "Premiums",
        {
            "Term": "text",
            "Premium": "money",
            "Change to proposed": "change",
            "Not rated": "count",
            "Referred": "count",
        },
        [
            ("Before", total.before, found.change_from_before.total, None, None),
            ("Current", total.current, found.change.total, unrated.current, referred.current),
            ("Proposed", total.proposed, None, unrated.proposed, referred.proposed),
        ],
        ["Totals are over the policies that have a premium under both schedules, referred ones too."],
    )


def _edges(band: PremiumBand) -> str:
    low, high = (x and f"{abs(x):.0%}" for x in (band.low, band.high))
    if band.low and band.low > 0:
        return f"Up over {low}" + (f", to {high}" if high else "")
    if band.high and band.high < 0:
        return f"Down over {high}" + (f", to {low}" if low else "")
    return f"Within {high}"


def _percentiles(change: PremiumChange) -> dict[str, float | None]:
    return {
        "Lowest": change.minimum,
        **{f"{x}%": y for x, y in change.quantiles.items()},
        "Highest": change.maximum,
    }


def _changes(exhibit: Exhibit) -> Iterator[Table]:
    both = {"Current": exhibit.review.change, "Before": exhibit.review.change_from_before}
    for term, change in both.items():
        columns: dict[str, Style] = {"Change": "text", "Policies": "count", "Share": "share"}
        yield Table(
            f"Change from {term.lower()}",
            columns | {term: "money", "Proposed": "money", "Difference": "money"},
            [
                (_edges(x), x.policies, x.policies / change.policies, x.old, x.proposed, x.proposed - x.old)
                for x in (change.bands if change.policies else ())
            ],
        )
    now, before = map(_percentiles, both.values())
    yield Table(
        "Percentiles of change",
        {"Percentile": "text", "From current": "change", "From before": "change"},
        [(name, now[name], before.get(name)) for name in now],
    )


def _segments(exhibit: Exhibit) -> Iterator[Table]:
    def figures(each: PremiumSegment) -> tuple[Any, ...]:
        totals = each.before, each.current, each.proposed
        return each.level, each.policies, *totals, _change(each.current, each.proposed)

    columns: dict[str, Style] = {
        "Policies": "count",
        "Before": "money",
        "Current": "money",
        "Proposed": "money",
    }
    columns |= {"Change from current": "change"}
    segments = exhibit.review.segments
    by_factor = [(each.factor, *figures(each)) for each in segments if each.factor != BY_CLAIMS]
    yield Table("By factor", {"Factor": "text", "Level": "level", **columns}, by_factor)
    by_claims = [figures(each) for each in segments if each.factor == BY_CLAIMS]
    note = (
        "These are the claims dated before the renewal and not waived, whichever of them a model counts. "
        "A period's amount with no count is one claim."
    )
    yield Table("By claims", {"Claims in the history": "text", **columns}, by_claims, [note])


def _relativities(exhibit: Exhibit) -> Iterator[Table]:
    *names, _ = exhibit.models
    *current, proposed = (tariffs.Listed(each.model, each.rows) for each in exhibit.models.values())
    notes = [exhibit_words.RELATIVITIES]
    for name, tariff in zip(names, current, strict=True):
        if bases := tariffs.own_bases(tariff, proposed):
            listed = "; ".join(f"{factor}, {base}" for factor, base in bases.items())
            notes.append(f"{name} keeps its own base level for: {listed}.")
    columns: dict[str, Style] = {"Factor": "text", "Level": "level"}
    columns |= dict.fromkeys((*names, "Indicated", "Selected"), "figure")
    yield Table(
        "Relativities",
        columns | {"Exposure": "count", "Amount" if proposed.model.outcome.is_amount else "Claims": "count"},
        [
            (x.factor, x.level, *x.current, x.indicated, x.selected, x.exposure, x.claims)
            for x in tariffs.side_by_side(current, proposed)
        ],
        notes,
    )


def _held(exhibit: Exhibit) -> Iterator[Table]:
    columns: dict[str, Style] = {"Factor": "text", "Level": "level", "Policies": "count"}
    yield Table(
        "Held levels",
        columns | dict.fromkeys(("Indicated", "Selected", "Billed"), "figure"),
        [(x.factor, x.level, x.policies, x.indicated, x.selected, x.billed) for x in exhibit.review.held],
        [exhibit_words.HELD],
    )
    rows = [(name, *x) for name, each in exhibit.models.items() for x in exhibit_words.judgements(each.model)]
    yield Table("Judgements", {"Model": "text", "On": "text", "What was selected": "words"}, rows)


def _facts(dossier: Dossier) -> dict[str, Any]:
    """A model's parameters by name, and what it was trained on."""
    found: dict[str, Any] = {}
    for name, value in parameters(dossier.model):
        found[name] = f"{found[name]}, {value}" if name in found else value
    if shares := dossier.model.development:
        found["development"] = ", ".join(map(str, shares))
    if fit := dossier.model.fit:
        found |= {"policies trained on": fit.policies, "last period trained on": str(fit.last_period)}
    return found | {"made": moment(dossier.origin.created_at), "made by": dossier.origin.created_by}


def _models(exhibit: Exhibit) -> Iterator[Table]:
    facts = [_facts(each) for each in exhibit.models.values()]
    names = dict.fromkeys(name for own in reversed(facts) for name in own if own[name] is not None)
    columns: dict[str, Style] = dict.fromkeys(exhibit.models, "value")
    yield Table(
        "Models", {"Parameter": "text", **columns}, [(x, *(own.get(x) for own in facts)) for x in names]
    )


def _rules(exhibit: Exhibit) -> Iterator[Table]:
    rows = [
        (name, sentence)
        for name, each in exhibit.models.items()
        for sentence in rule_tables.statement(each.model) or [exhibit_words.NO_RULES]
    ]
    yield Table("Rules", {"Model": "text", "Rule, in the order in which they apply": "words"}, rows)
    for version, dossier in exhibit.dossiers.items():
        if levels := rule_tables.scale_rows(dossier.model):
            columns: dict[str, Style] = {str(heading).capitalize(): "value" for heading in levels[0]}
            yield Table(f"Scale of model {version}", columns, levels[1:])


def _tests(exhibit: Exhibit) -> Iterator[Table]:
    rows: list[Sequence[Any]] = []
    for name, dossier in exhibit.models.items():
        verdict, figures = dossier.verdict, ("not tested", None, None)
        if tested := verdict.tested:
            figures = ", ".join(tested.held_out), tested.balanced_gain, tested.standard_error  # type: ignore[assignment]
        rows.append((name, *figures, f"{verdict.headline}."))
    columns: dict[str, Style] = {"Model": "text", "Held out": "text", "Balanced gain": "share"}
    columns |= {"Standard error": "share", "Verdict": "words"}
    yield Table("Out of time", columns, rows, [exhibit_words.OUT_OF_TIME])
    warnings = [(name, x.message) for name, each in exhibit.models.items() for x in each.model.warnings]
    yield Table("Warnings of the models", {"Model": "text", "Warning": "words"}, warnings)


def _method(exhibit: Exhibit) -> Iterator[Table]:
    models = {name: each.model for name, each in exhibit.models.items()}
    yield Table("Method", {"Of": "text", "Method": "words"}, [*exhibit_words.method(exhibit.review, models)])
    yield Table("Sources", {"For": "text", "Source": "words"}, exhibit_words.sources([*models.values()]))


def write(exhibit: Exhibit, destination: Path) -> None:
    """Writes the exhibit as one HTML file, or as a workbook if the name ends in `.xlsx`."""
    found, tables = exhibit.review, exhibit.tables
    if destination.suffix != ".xlsx":
        write_page("exhibit.html", destination, title=exhibit.title, review=found, tables=tables)
        return
    said = [(each.message,) for each in (*found.findings, *found.warnings)]
    notes = [(table.title, note) for table in tables for note in table.notes]
    tables = [
        Table("Findings", {exhibit.title: "words"}, said),
        *tables,
        Table("Notes", {"On the sheet": "text", "Note": "words"}, notes),
    ]
    formats = {x.title: [_NUMBER_FORMATS.get(style) for style in x.columns.values()] for x in tables}
    write_sheets([(x.title, [[*x.columns], *x.rows]) for x in tables], destination, formats)
