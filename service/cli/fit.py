"""`bonusmalus fit`: from a file to a model, its report and its coefficients, with no server."""

from pathlib import Path
from typing import Annotated, Any

import typer

_COLUMNS, _TRAINING, _READING = "Columns", "Training", "Reading the file"


def _option(panel: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


def _column(text: str) -> Any:
    return _option(_COLUMNS, text, "COLUMN")


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _one_or_several(names: list[str] | None) -> str | list[str] | None:
    return names[0] if names and len(names) == 1 else names or None


def fit(
    file: Annotated[
        Path,
        typer.Argument(
            exists=True, dir_okay=False, help="One row for each policy and period, in any format."
        ),
    ],
    out: Annotated[Path, typer.Option(file_okay=False, metavar="DIR", help="The folder to write to.")],
    claims: Annotated[list[str], _column("The count of claims. Repeat it for claim types.")],
    exposure: Annotated[str | None, _column("Without it, each row is a year.")] = None,
    factor: Annotated[
        list[str] | None,
        _option(_COLUMNS, "A rating factor; repeat it. KIND is categorical or numeric.", "COLUMN[=KIND]"),
    ] = None,
    policy_id: Annotated[list[str] | None, _column("Without it, each row is its own policy.")] = None,
    period: Annotated[str | None, _column("The year.")] = None,
    start: Annotated[str | None, _column("With --end, dates in place of --period.")] = None,
    end: Annotated[str | None, _column("The last day of a dated period.")] = None,
    prior_frequency: Annotated[str | None, _column("Your own tariff, in claims a year.")] = None,
    base_premium: Annotated[str | None, _column("The premium before the coefficient.")] = None,
    group: Annotated[str | None, _column("The fleet or household.")] = None,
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
    exposure_unit: Annotated[str | None, _option(_READING, "years, months or days.")] = None,
    end_inclusive: Annotated[str | None, _option(_READING, "false if --end is not itself covered.")] = None,
    on_duplicate: Annotated[str | None, _option(_READING, "error (the default), first, last or sum.")] = None,
    on_error: Annotated[str, _option(_READING, "fail (the default), or skip the bad rows.")] = "fail",
) -> None:
    """Fit a file with no server. Writes model.json, report.html, report.xlsx and coefficients.csv."""
    from service.cli import fitting

    columns = _given(
        policy_id=_one_or_several(policy_id),
        period=period,
        start=start,
        end=end,
        claims=_one_or_several(claims),
        exposure=exposure,
        prior_frequency=prior_frequency,
        base_premium=base_premium,
        group=group,
    )
    reading = _given(
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        header_row=header_row,
        decimal=decimal,
        date_format=date_format,
        exposure_unit=exposure_unit,
        end_inclusive=end_inclusive,
        on_duplicate=on_duplicate,
        on_error=on_error,
    )
    training = _given(variance=variance, bounds=bounds, until=until, as_of=as_of)
    fitting.run(file, out, columns, factor or [], reading, training, options)
