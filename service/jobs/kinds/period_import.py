"""Imports a file of policy periods."""

from functools import partial

from service.ingest.results import PeriodImportReport
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.usecases.history.imports import ImportOptions, prepare


def run(attempt: Attempt, order: ImportOptions) -> None:
    from service.ingest.rows.periods import read_periods
    from service.jobs.importing import run_import
    from service.usecases.history import period_files

    run_import(attempt, order, read_periods, period_files.apply, "periods_imported")


KIND = JobKind(
    name="import",
    title="Import",
    role="write",
    order=ImportOptions,
    result=PeriodImportReport,
    prepare=partial(prepare, "import"),
    run=run,
    preload=(
        "service.jobs.importing",
        "service.ingest.rows.periods",
        "service.usecases.history.period_files",
    ),
)
