"""What `forking.py`'s process imports once, for all the commands and jobs that are forked from it.

It only imports: it opens no database, and runs no query of Polars, whose pool would not survive a fork.
"""

import importlib

from service.jobs.watching import KINDS
from service.loading import loading

with loading():  # a fork that scanned what was imported would copy all of its pages
    for module in (
        *("pytest", "tests.service.forking"),  # each fork looks for the main script, and for `_command`
        *("bonusmalus._command", "service.cli.running", "service.cli.fitting", "service.app"),
        *("service.console.charts.plots", "service.console.reports.report", "tests.service.nursery"),
        *("service.ingest.preview.previewing", "service.ingest.preview.searching"),
        *("alembic.command", "psycopg", "sqlalchemy.dialects.postgresql", "sqlalchemy.dialects.sqlite"),
        *("scipy.optimize", "scipy.sparse.linalg", "scipy.special", "uvicorn", "uvloop"),
        *(module for kind in KINDS.values() for module in kind.preload),
    ):
        importlib.import_module(module)
