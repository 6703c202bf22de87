"""Imports a file of claims, one a row."""

from service.ingest.rows.claims import read_claims
from service.jobs.attempt import Attempt
from service.jobs.importing import run_import
from service.usecases.history import claim_files


def run(attempt: Attempt) -> None:
    run_import(attempt, read_claims, claim_files.apply, "claims_imported")
