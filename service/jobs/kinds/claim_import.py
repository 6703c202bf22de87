"""Imports a file of claims, one a row."""

from functools import partial

from service.ingest.results import ClaimImportReport
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.usecases.history.imports import ImportOptions, prepare


def run(attempt: Attempt, order: ImportOptions) -> None:
    from service.ingest.rows.claims import read_claims
    from service.jobs.importing import run_import
    from service.usecases.history import claim_files

    run_import(attempt, order, read_claims, claim_files.apply, "claims_imported")


KIND = JobKind(
    name="claim_import",
    title="Import of claims",
    role="write",
    order=ImportOptions,
    result=ClaimImportReport,
    prepare=partial(prepare, "claim_import"),
    run=run,
)
