"""A portfolio's history as a file that imports again unchanged."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from service.store import scanning, totals
from service.store.database import query_of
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
            lay_out = partial(export.of_claims, definition=definition)
            parts = claims.scan(connection, portfolio, rows)
        else:
            lay_out = partial(
                export.of_periods, definition=definition, observed_until=portfolio.observed_until
            )
            parts = (history.periods for history in scanning.scan(connection, portfolio, rows))
        stored = totals.total(query_of(connection), portfolio, "listed" if table == "claims" else "rows")
        export.check_room(lay_out([], workdir=folder), stored, file_format)  # before any row is read
        laid_out = lay_out(parts, workdir=folder)
    export.write(laid_out, file_format, destination)
    return destination
