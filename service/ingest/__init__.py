"""Bytes in, a checked table out; and tables out again as files."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from service.ingest.options import Limits, ReadOptions

if TYPE_CHECKING:
    from service.ingest.checked import Checked
    from service.ingest.claims import read_claims
    from service.ingest.periods import read_periods
    from service.ingest.reporting import report, write_rejected
    from service.ingest.writing import write_table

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
    "Checked": "checked",
    "read_claims": "claims",
    "read_periods": "periods",
    "report": "reporting",
    "write_rejected": "reporting",
    "write_table": "writing",
}


def __getattr__(name: str) -> Any:
    # Imported on first use: the API needs only the options to start.
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
