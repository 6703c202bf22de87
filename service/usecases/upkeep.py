"""Looking after the service: migrating, readiness, expiry and the audit trail."""

import datetime as dt

from service.store import migrate as migrations
from service.store.database import Query
from service.store.files import JOB_FOLDER
from service.store.schema import now
from service.store.tables import audit, idempotency, jobs, portfolios
from service.store.tables.audit import AuditEntry as AuditEntry
from service.usecases.context import Caller, Service
from service.usecases.jobs import tidy
from service.usecases.values import Id, Page, Paging, Slug

# An upload under way has no job yet either, but it is still being written to.
_ORPHAN_SECONDS = 3600


class AuditFilter(Paging):
    portfolio: Slug | None = None
    policy_id: Id | None = None
    action: Slug | None = None


def migrate(service: Service) -> None:
    migrations.migrate(service.database)


def check_ready(query: Query, service: Service) -> None:
    portfolios.find(query, "")
    service.database.check_primary(query)


def job_counts(service: Service) -> list[tuple[str, str, int]]:
    with service.database.read() as connection:
        return jobs.counts(connection)


def trail(service: Service, caller: Caller, wanted: AuditFilter) -> Page[AuditEntry]:
    """Reads a page of the audit trail, latest first, and only of the caller's portfolios."""
    equal = wanted.model_dump(include={"portfolio", "policy_id", "action"})
    with service.database.read() as connection:
        entries = audit.latest(connection, wanted.number, wanted.limit + 1, caller.portfolios, **equal)
    return wanted.of(entries, lambda entry: entry.id)


def _sweep_files(service: Service) -> None:
    """Removes what has expired, and what killed processes left: an orphan is a folder with no job."""
    for folder in filter(JOB_FOLDER.fullmatch, service.files.names()):
        with service.database.read() as connection:
            job = jobs.find(connection, folder)
        if job:
            tidy(service, job)
        elif service.files.age_seconds(folder) > _ORPHAN_SECONDS:
            service.files.remove(folder)


def sweep(service: Service) -> None:
    retention = dt.timedelta(hours=service.settings.retention_hours)
    _sweep_files(service)
    with service.database.write(wait=0.1) as connection:
        idempotency.expire(connection, now() - max(retention, dt.timedelta(days=1)))
    service.database.flush_deleted(wait=0.1)
