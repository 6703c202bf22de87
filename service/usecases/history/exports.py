"""A portfolio's history as a file that imports again unchanged."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

from service.store import scanning
from service.store.tables import claims
from service.usecases import portfolios
from service.usecases.context import Service

if TYPE_CHECKING:
    from service.ingest.output.writing import TableFormat

Table = Literal["periods", "claims"]


def write(service: Service, name: str, table: Table, file_format: "TableFormat", folder: Path) -> Path:
    from service.ingest.output import export

    destination = folder / f"{table}.{file_format}"
    with portfolios.reading(service, name) as (connection, portfolio):
        definition, rows = portfolio.definition, service.settings.shard_rows
        if table == "claims":
            laid_out = export.of_claims(claims.scan(connection, portfolio, rows), definition, folder)
        else:
            parts = (history.periods for history in scanning.scan(connection, portfolio, rows))
            laid_out = export.of_periods(parts, definition, portfolio.observed_until, folder)
    export.write(laid_out, file_format, destination)
    return destination
