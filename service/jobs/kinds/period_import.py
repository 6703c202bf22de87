"""Imports a file of policy periods."""

from service.ingest.rows.periods import read_periods
from service.jobs.attempt import Attempt
from service.jobs.importing import run_import
from service.usecases.history import period_files


def run(attempt: Attempt) -> None:
    run_import(attempt, read_periods, period_files.apply, "periods_imported")
