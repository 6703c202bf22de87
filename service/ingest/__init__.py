"""Bytes in, a checked table out; and tables out again as files."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from service.ingest.options import Limits, ReadOptions

if TYPE_CHECKING:
    from service.ingest.output.writing import write_table
    from service.ingest.reporting import report, write_rejected
    from service.ingest.rows.checked import Checked
    from service.ingest.rows.claims import read_claims
    from service.ingest.rows.periods import read_periods

__all__ = [
    "Checked",
    "Limits",
    "ReadOptions",
    "read_claims",
    "read_periods",
    "report",
    "write_rejected",
    "write_table",
]

_HOMES = {
    "Checked": "rows.checked",
    "read_claims": "rows.claims",
    "read_periods": "rows.periods",
    "report": "reporting",
    "write_rejected": "reporting",
    "write_table": "output.writing",
}


def __getattr__(name: str) -> Any:
    # Imported on first use: the API needs only the options to start.
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
