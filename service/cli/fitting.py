"""The work of `bonusmalus fit`: the steps of an import, a training job and a renewal, in this process."""

import datetime as dt
import json
import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl
import typer
from pydantic import BaseModel, ValidationError
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from core.auto.fit import fit_model
from core.errors import InputError
from core.history.definition import Columns, Definition
from core.history.due import due_from
from core.history.periods import History
from core.history.splitting import split
from core.history.viewpoint import viewpoint
from core.model import Model
from core.numerics.shards import Shards
from core.options import TrainingOptions, check_options
from core.rating.coming import coming_renewal
from core.rating.renewal import published, renew
from service.api.problems import invalid
from service.cli import proposing
from service.cli.opening import read_settings
from service.console.reports import report
from service.ingest.formats.header import locate
from service.ingest.formats.wide import families
from service.ingest.options import FileOptions, ReadOptions
from service.ingest.output.writing import write_table
from service.settings import Settings
from service.usecases.history import imports, previews
from service.usecases.modelling.diagnosing import diagnosed
from service.usecases.values import Day, Moment

FILES = ("model.json", "report.html", "report.xlsx", "coefficients.csv")
_ERRORS_SHOWN = 10
_FLAGS = "|".join([*ReadOptions.model_fields, "on_error", "bounds"])

Advance = Callable[[str, float], None]


class _Times(BaseModel):
    until: Moment | None = None
    as_of: Day | None = None


def _training(given: dict[str, Any], definition: Definition) -> TrainingOptions:
    """The training options, from the flags of their names and the JSON of --options."""
    text = given["options"]
    flags = {name: given[name] for name in TrainingOptions.model_fields if name in given}
    try:
        more = json.loads(text)
    except ValueError:
        more = None
    if not isinstance(more, dict):
        raise InputError(
            "invalid_options", f"""--options is {text!r}. Give JSON, such as '{{"decay": true}}'."""
        )
    for name in flags.keys() & more.keys():
        raise InputError("invalid_options", f"`{name}` is given both as a flag and in --options. Keep one.")
    if given.get("proposed"):
        more = {"logarithms": True} | more
    times = _Times.model_validate(flags | more)
    if times.as_of and not definition.dated:
        raise InputError("not_dated", "Only --start and --end earn exposure by the day. Leave out --as-of.")
    as_of = (times.as_of or dt.date.today()) if definition.dated else None
    options = TrainingOptions.model_validate(flags | more | {"until": times.until, "as_of": as_of})
    check_options(options, definition)
    return options


def _factors(settings: Settings, file: Path, options: ReadOptions, asked: list[str]) -> dict[str, str]:
    """A factor whose kind is not given takes the one that the console would propose."""
    kinds = {name: kind for name, _, kind in (each.partition("=") for each in asked)}
    if all(kinds.values()):
        return kinds
    found = previews.preview_here(settings, file, options)
    proposed, columns = found.definition.factors if found.definition else {}, found.columns
    if options.layout == "wide":  # a stem has the kind of its first column
        stems = families([column.name for column in columns])
        columns = [
            *columns,
            *(columns[min(x.values())].model_copy(update={"name": s}) for s, x in stems.items()),
        ]
    for name, place in locate([column.name for column in columns], list(kinds)).items():
        plain = "numeric" if columns[place].kind in ("whole", "number") else "categorical"
        kinds[name] = kinds[name] or proposed.get(columns[place].name, plain)
    return kinds


def _coefficients(model: Model, shards: Shards[History], as_of: dt.date | None) -> pl.DataFrame:
    """The coming renewal, from all of the file's history."""
    period = coming_renewal(shards, model.definition, as_of)
    table = published(
        pl.concat(
            shards.map(partial(renew, model), due_from(period), viewpoint(model.definition, as_of=as_of))
        ),
        model,
    )
    return table.sort("policy_id") if model.definition.columns.policy_id else table


def _write(folder: Path, dossier: report.Dossier, coefficients: pl.DataFrame) -> None:
    model, *reports, table = (folder / name for name in FILES)
    model.write_text(dossier.model.model_dump_json(by_alias=True, indent=1), encoding="utf-8")
    for path in reports:
        report.write(dossier, path)
    write_table([coefficients], "csv", table)


def _summary(dossier: report.Dossier, coefficients: pl.DataFrame, unexposed: int, out: Path) -> list[str]:
    model = dossier.model
    assert model.fit
    seen = (
        f"an amount of {model.fit.claims:,.2f}" if model.outcome.is_amount else f"{model.fit.claims:,} claims"
    )
    lines = [f"{model.fit.rows:,} rows, {model.fit.policies:,} policies, {seen}."]
    if unexposed:
        lines.append(f"{unexposed:,} more row(s) have no exposure, so the fit leaves them out.")
    if factors := model.definition.factors:
        lines.append(f"Factors: {', '.join(f'{name} ({kind})' for name, kind in factors.items())}.")
    for each in report.estimates(model, dossier.diagnostics):
        if each.value is not None:
            interval = " to ".join(f"{end:.4g}" for end in each.interval or ())
            lines.append(f"{each.field} = {each.value:.4g}" + (interval and f" (95%: {interval})"))
    lines += [f"- {each.message}" for each in (dossier.diagnostics.findings if dossier.diagnostics else ())]
    lines.append(f"{dossier.verdict.headline}. {dossier.verdict.explanation}")
    rated, first = coefficients["coefficient"].count(), str(coefficients["period"].min())
    lines.append(f"Rated {rated:,} of the {coefficients.height:,} policies that renew from {first}.")
    return [*lines, f"Wrote {', '.join(FILES)} in {out}."]


def _explained(error: InputError) -> InputError:
    """Rewords an error for the command line: a file's bad rows are listed, and options become flags."""
    rows = error.extra.get("errors", ())[:_ERRORS_SHOWN]
    lines = [error.detail, *(f"  row {row['row']}: {row['message']}" for row in rows)]

    def flag(match: re.Match[str]) -> str:
        return f"`--{match[1].replace('_', '-')}{(match[2] or '').replace('=', ' ', 1)}`"

    return InputError(error.code, re.sub(rf"`({_FLAGS})(=[^`]*)?`", flag, "\n".join(lines)))


def _fit(
    file: Path,
    definition: Definition,
    reading: imports.ImportOptions,
    options: TrainingOptions,
    advance: Advance,
) -> tuple[report.Dossier, pl.DataFrame, int]:
    """The model, its coming renewal, and the number of rows with no exposure."""
    settings = read_settings()
    history, read = imports.read_history(
        settings, file, definition, reading, skip=reading.on_error == "skip", as_of=options.as_of
    )
    shards = split(history)
    model = fit_model(
        shards,
        definition,
        options,
        lambda stage, fraction: advance(stage, 0.15 + 0.45 * fraction),
        max_coefficients=settings.max_coefficients,
    )
    # No job keeps what was said of the file, so the model and its report do.
    model = model.model_copy(update={"warnings": (*read, *model.warnings)})
    advance("diagnostics", 0.6)
    dossier = report.Dossier(file.name, *diagnosed(model, shards))
    advance("rating", 0.75)
    return dossier, _coefficients(model, shards, options.as_of), history.periods.filter(exposure=0).height


def _publish(out: Path, dossier: report.Dossier, coefficients: pl.DataFrame) -> None:
    """Writes the files in `out`, where nothing is replaced until every one of them is whole."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=out) as scratch:
            _write(Path(scratch), dossier, coefficients)
            for name in FILES:
                (Path(scratch) / name).replace(out / name)
    except OSError as error:
        raise InputError(
            "cannot_write", f"Cannot write to {out}: {error.strerror}. Choose another --out."
        ) from None


def _with_proposal(file: Path, given: dict[str, Any]) -> dict[str, Any]:
    try:
        reading = FileOptions(**{name: given[name] for name in FileOptions.model_fields if name in given})
        return given | proposing.proposed(file, reading, given) | {"proposed": True}
    except ValidationError as error:
        raise _explained(invalid(error)) from None
    except InputError as error:
        raise _explained(error) from None


def run(file: Path, out: Path, given: dict[str, Any]) -> None:
    """Fits the file. Each flag in `given` is named as the column's role or the option that it sets."""
    if any((out / name).resolve() == file.resolve() for name in FILES):
        raise InputError("cannot_write", f"{file} would be overwritten. Choose another --out.")
    if not given.keys() & {"claims", "amount"}:
        given = _with_proposal(file, given)
    columns = {role: given[role] for role in Columns.model_fields if role in given}
    columns |= {
        role: names[0] for role, names in columns.items() if isinstance(names, list) and len(names) == 1
    }
    reading = {name: given[name] for name in imports.ImportOptions.model_fields if name in given}
    terminal = Console(stderr=True)
    parts = TextColumn("{task.description:<28}", markup=False), BarColumn(), TaskProgressColumn()
    bar = Progress(
        *parts, TimeElapsedColumn(), console=terminal, transient=True, disable=not terminal.is_terminal
    )
    task = bar.add_task("reading the file", total=1)

    def advance(stage: str, fraction: float) -> None:
        bar.update(task, description=stage, completed=fraction)

    with bar:
        try:
            how = imports.ImportOptions.model_validate(reading)
            kinds = _factors(read_settings(), file, how, given.get("factor", []))
            definition = Definition(
                columns=columns, factors=kinds, exposure_kind=given.get("exposure_kind", "time")
            )
            options = _training(given, definition)
            dossier, coefficients, unexposed = _fit(file, definition, how, options, advance)
        except ValidationError as error:
            raise _explained(invalid(error)) from None
        except InputError as error:
            raise _explained(error) from None
        advance("writing the report", 0.8)
        _publish(out, dossier, coefficients)
    for warning in dossier.model.warnings:
        typer.echo(f"Warning: {warning.message}", err=True)
    typer.echo("\n".join(_summary(dossier, coefficients, unexposed, out)))
