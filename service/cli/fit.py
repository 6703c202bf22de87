"""`bonusmalus fit`: from a file to a model, its report and its coefficients, with no server."""

from pathlib import Path
from typing import Annotated, Any

import typer

_COLUMNS, _TRAINING, _READING = "Columns", "Training", "Reading the file"


def _option(panel: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


def _column(text: str) -> Any:
    return _option(_COLUMNS, text, "COLUMN")


def fit(
    context: typer.Context,
    file: Annotated[
        Path,
        typer.Argument(
            exists=True, dir_okay=False, help="One row for each policy and period, in any format."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(file_okay=False, metavar="DIR", help="The folder to write to; by default NAME-model."),
    ] = None,
    claims: Annotated[list[str] | None, _column("The count of claims. Repeat it for claim types.")] = None,
    amount: Annotated[str | None, _column("The total cost, beside or in place of --claims.")] = None,
    exposure: Annotated[str | None, _column("Without it, each row is a year.")] = None,
    exposure_kind: Annotated[
        str | None, _option(_COLUMNS, "time (the default), or volume for payroll and the like.", "KIND")
    ] = None,
    factor: Annotated[
        list[str] | None,
        _option(
            _COLUMNS, "A rating factor; repeat it. KIND is categorical, numeric or age.", "COLUMN[=KIND]"
        ),
    ] = None,
    policy_id: Annotated[list[str] | None, _column("Without it, each row is its own policy.")] = None,
    period: Annotated[str | None, _column("The year.")] = None,
    start: Annotated[str | None, _column("With --end, dates in place of --period.")] = None,
    end: Annotated[str | None, _column("The last day of a dated period.")] = None,
    prior_frequency: Annotated[str | None, _column("Your own tariff, in claims a year.")] = None,
    base_premium: Annotated[str | None, _column("The premium before the coefficient.")] = None,
    group: Annotated[str | None, _column("The fleet or household.")] = None,
    term_end: Annotated[str | None, _column("The last day of the period's term.")] = None,
    cancelled: Annotated[str | None, _column("Whether the policy ends with the period.")] = None,
    external: Annotated[str | None, _column("Whether the period was with another insurer.")] = None,
    billed_coefficient: Annotated[str | None, _column("The coefficient billed for the term.")] = None,
    billed_level: Annotated[str | None, _column("The level of a scale billed for the term.")] = None,
    variance: Annotated[
        str | None, _option(_TRAINING, "power (the default), negative_binomial, constant or kernel.", "LINK")
    ] = None,
    bounds: Annotated[
        tuple[float, float] | None, _option(_TRAINING, "Of the coefficient.", "LOWEST HIGHEST")
    ] = None,
    until: Annotated[str | None, _option(_TRAINING, "The last period to train on.", "PERIOD")] = None,
    as_of: Annotated[str | None, _option(_TRAINING, "If dated, the last day observed.", "DATE")] = None,
    options: Annotated[
        str, _option(_TRAINING, """Any option of a training job, such as '{"decay": true}'.""", "JSON")
    ] = "{}",
    sheet: Annotated[str | None, _option(_READING, "By name, or by position from 1.")] = None,
    encoding: Annotated[str | None, _option(_READING, "Such as windows-1252.")] = None,
    delimiter: Annotated[str | None, _option(_READING, "One character, or tab.")] = None,
    header_row: Annotated[int | None, _option(_READING, "The row of the column names, from 1.")] = None,
    decimal: Annotated[str | None, _option(_READING, "point or comma.")] = None,
    date_format: Annotated[str | None, _option(_READING, "dmy, mdy, ymd, or like %d/%m/%Y.")] = None,
    time_zone: Annotated[str | None, _option(_READING, "For times in UTC, such as Europe/Paris.")] = None,
    layout: Annotated[str | None, _option(_READING, "long (the default), or wide: one row a policy.")] = None,
    exposure_basis: Annotated[str | None, _option(_READING, "written, or earned up to --as-of.")] = None,
    exposure_unit: Annotated[str | None, _option(_READING, "years, months or days.")] = None,
    end_inclusive: Annotated[str | None, _option(_READING, "false if --end is not itself covered.")] = None,
    on_duplicate: Annotated[str | None, _option(_READING, "error (the default), first, last or sum.")] = None,
    on_missing: Annotated[str | None, _option(_READING, "keep, for numbers or ages with gaps.")] = None,
    on_error: Annotated[str, _option(_READING, "fail (the default), or skip the bad rows.")] = "fail",
) -> None:
    """Fit a file with no server. Writes model.json, report.html, report.xlsx and coefficients.csv.

    With no --claims or --amount, it proposes the roles that are not given, or stops with a question.
    """
    given = {name: value for name, value in locals().items() if value is not None}
    if (source := context.get_parameter_source("on_error")) and source.name == "DEFAULT":
        del given["on_error"]  # so that a proposal may set it
    from service.cli import fitting

    fitting.run(file, out or Path(f"{file.stem}-model"), given)
