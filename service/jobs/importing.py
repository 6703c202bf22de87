"""What both kinds of import do: read the file, then apply it whole or not at all."""

from collections.abc import Callable
from functools import partial

import polars as pl

from core.errors import InputError, Notice
from service.ingest.output.rejected import write_rejected
from service.ingest.results import ImportReport
from service.ingest.rows.checked import Checked
from service.ingest.rows.claims import read_claims
from service.ingest.rows.periods import read_periods
from service.ingest.rows.problems import report
from service.jobs.attempt import Attempt
from service.store.database import Connection
from service.store.tables import audit
from service.store.tables import portfolios as stored
from service.usecases import jobs, portfolios
from service.usecases.history import claim_files, imports, period_files
from service.usecases.history.imports import ImportOptions, ImportOrder, Outcome
from service.usecases.portfolios import Portfolio

# For each kind: what reads its file, what stores the rows, and the action in the audit trail.
_STEPS = {
    "import": (read_periods, period_files.apply, "periods_imported"),
    "claim_import": (read_claims, claim_files.apply, "claims_imported"),
}


class _Undo(Exception):
    """Rolls the transaction back, and carries out what it found."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


def _read(attempt: Attempt, options: ImportOrder, read: Callable[..., Checked]) -> Checked:
    service, job = attempt.service, attempt.job
    with portfolios.reading(service, job.portfolio) as (connection, portfolio):
        levels, portfolio = stored.known_levels(connection, portfolio), options.under_its_roles(portfolio)
    try:
        path = service.files.fetch(jobs.upload_name(job.id), attempt.scratch)
    except FileNotFoundError:
        raise InputError(
            "upload_missing",
            "The worker cannot find the upload. Give every process the same BONUSMALUS_FILES_URL, and send "
            "it again.",
        ) from None
    limits, progress = imports.limits(service.settings), attempt.part(0.0, 0.4)
    if read is read_periods:
        day = options.observed_until or portfolio.observed_until
        read = partial(read, observed_until=day, whole_policies=options.mode == "restate")
    checked = read(
        path, portfolio.definition, options, limits, levels=levels, workdir=attempt.scratch, progress=progress
    )
    if options.mode == "replace" and not (checked.rows or checked.errors.height):
        raise InputError(
            "empty_file",
            "The file has a header and no rows, so `mode=replace` would only delete. Use `mode=merge`.",
        )
    return checked


def _errors(checked: Checked, outcome: Outcome) -> pl.DataFrame:
    return pl.concat([checked.errors, outcome.clashes])


def _keep_rejected(attempt: Attempt, checked: Checked, errors: pl.DataFrame) -> str | None:
    if errors.is_empty():
        return None
    write_rejected(checked.table, errors, file := attempt.scratch / "rejected.csv")
    return attempt.keep(file)


def _result(checked: Checked, outcome: Outcome, options: ImportOptions) -> ImportReport:
    return outcome.report_type(
        **outcome.figures,
        **dict(report(_errors(checked, outcome))),
        **outcome.losses.totals,
        changes=outcome.losses.changes,
        warnings=checked.warnings + outcome.warnings,
        reading=checked.table.reading,
        dry_run=options.dry_run,
    )


def _moved_back(portfolio: Portfolio, options: ImportOptions) -> list[Notice]:
    """Warns of an `observed_until` before the stored one, as when an old file is sent again."""
    old, new = portfolio.observed_until, options.observed_until
    if not (old and new and new < old):
        return []
    message = (
        f"`observed_until` goes back from {old} to {new}, so no policy earns a bonus for the days between. "
        f"If this is an old file, set it to {old} again."
    )
    return [Notice(code="observed_until_moved_back", message=message)]


def run_import(attempt: Attempt, options: ImportOrder) -> None:
    job = attempt.job
    read, apply, action = _STEPS[job.kind]
    checked = _read(attempt, options, read)
    errors = checked.errors

    def refused(outcome: Outcome) -> bool:
        # With no good row, `replace` would only empty the portfolio.
        has_errors = _errors(checked, outcome).height > 0
        return has_errors and (options.on_error == "fail" or not outcome.figures["rows"])

    def write(connection: Connection, _held: Portfolio) -> ImportReport:
        if options.definition:
            replacing = job.kind == "import" and options.mode == "replace"
            portfolios.redefine_with_file(connection, job, options.definition, replacing=replacing)
        portfolio = portfolios.locked(connection, job.portfolio)
        doomed = options.on_error == "fail" and checked.errors.height > 0
        asked = options.model_copy(update={"dry_run": options.dry_run or doomed})
        outcome = apply(connection, portfolio, checked, asked, attempt.part(0.4, 1.0))
        outcome.warnings.extend(_moved_back(portfolio, options))
        if options.dry_run or refused(outcome) or not _errors(checked, outcome).equals(errors):
            raise _Undo(outcome)
        if options.observed_until:
            stored.set_observed_until(connection, portfolio.name, options.observed_until)
        detail = {"job_id": job.id, "mode": options.mode, "rows": outcome.figures["rows"]}
        audit.add(connection, job.created_by, action, portfolio.name, None, **detail)
        return _result(checked, outcome, options)

    # The rejected rows are kept before the commit. If the stored history rejects more, it starts over.
    output = _keep_rejected(attempt, checked, errors)
    while True:
        try:
            return attempt.commit(write, output)
        except _Undo as undone:
            outcome = undone.outcome
        if not (found := _errors(checked, outcome)).equals(errors):
            errors, output = found, _keep_rejected(attempt, checked, found)
        if refused(outcome):
            return attempt.fail(imports.refusal(_result(checked, outcome, options)), output)
        if options.dry_run:
            return attempt.succeed(_result(checked, outcome, options), output)
