"""Imports a file of periods or of claims. `usecases.history.imports.submit` queues one with its file."""

from dataclasses import replace
from functools import partial

from service.ingest.results import ClaimImportReport, PeriodImportReport
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.usecases.history.imports import ImportOrder, prepare


def run(attempt: Attempt, order: ImportOrder) -> None:
    from service.jobs.importing import run_import

    run_import(attempt, order)


PERIODS = JobKind(
    name="import",
    title="Import",
    role="write",
    order=ImportOrder,
    result=PeriodImportReport,
    prepare=partial(prepare, "import"),
    run=run,
    preload=("service.jobs.importing",),
)
CLAIMS = replace(
    PERIODS,
    name="claim_import",
    title="Import of claims",
    result=ClaimImportReport,
    prepare=partial(prepare, "claim_import"),
)
