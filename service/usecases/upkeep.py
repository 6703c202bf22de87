"""Looking after the service: migrating, readiness, expiry and the audit trail."""

import datetime as dt
import shutil
import time
from contextlib import suppress

from pydantic import Field
from pydantic_core import to_json

from service.errors import NoRoom
from service.store import migrate as migrations
from service.store.database import Query
from service.store.files import JOB_FOLDER
from service.store.schema import now
from service.store.tables import audit, events, idempotency, jobs, portfolios
from service.store.tables.audit import AuditEntry as AuditEntry
from service.usecases.context import Caller, Service
from service.usecases.events import KEPT
from service.usecases.jobs import tidy
from service.usecases.values import Id, Page, Paging, Slug

# An upload under way has no job yet either, but it is still being written to.
_ORPHAN_SECONDS = 3600
# A disk with less room than this is full.
_LEAST_FREE_BYTES = 2**20
# PostgreSQL's disk cannot be looked at. It counts as full for this long after it refused a write.
_FULL_SECONDS = 30


class AuditFilter(Paging):
    portfolio: Slug | None = None
    policy_id: Id | None = None
    action: Slug | None = Field(
        None,
        description="Of portfolios: `portfolio_defined`, `portfolio_deleted`, `scale_defined`, "
        "`scale_deleted`. Of history: `periods_imported`, `claims_imported`, `period_stored`, "
        "`period_deleted`, `claim_stored`, `claim_withdrawn`, `policy_stored`, `policy_changed`, "
        "`policy_cancelled`, `policy_reinstated`, `policy_deleted`, `policy_erased`, `history_deleted`. Of "
        "bills: `renewal_recorded`, `quote_decided`, `quote_accepted`, `terms_corrected`. Of models: "
        "`model_trained`, `model_loaded`, `variant_made`, `model_activated`, `model_deleted`. Of the "
        "service: `key_created`, `key_revoked`, `job_cancelled`.",
    )


def migrate(service: Service) -> None:
    migrations.migrate(service.database)


def free_bytes(service: Service) -> dict[str, int]:
    """The room for the `database` and for the `files`, where each is on a disk of this machine."""
    free = {}
    for place, path in {"database": service.database.file, "files": service.files.local("")}.items():
        with suppress(OSError):
            if path and (usage := shutil.disk_usage(path)).total:  # some file systems state no size
                free[place] = usage.free
    return free


def full_disks(service: Service) -> dict[str, bool]:
    """Whether the disk of the `database` is full, and that of the `files`."""
    full = {place: free < _LEAST_FREE_BYTES for place, free in free_bytes(service).items()}
    return {"database": time.monotonic() - service.database.full_at < _FULL_SECONDS, "files": False} | full


def check_ready(query: Query, service: Service) -> None:
    portfolios.find(query, "")
    service.database.check_primary(query)


def check_room(service: Service) -> None:
    full = full_disks(service)
    if any(full.values()):
        raise NoRoom.for_database() if full["database"] else NoRoom.for_files()


def job_counts(service: Service) -> list[tuple[str, str, int]]:
    with service.database.read() as connection:
        return jobs.counts(connection)


def trail(service: Service, caller: Caller, wanted: AuditFilter) -> Page[AuditEntry]:
    """Reads a page of the audit trail, latest first, and only of the caller's portfolios."""
    equal = wanted.model_dump(include={"portfolio", "policy_id", "action"})
    with service.database.read() as connection:
        entries = audit.latest(connection, wanted.number, wanted.limit + 1, caller.portfolios, **equal)
        return wanted.of_large(entries, lambda entry: entry.id, lambda entry: len(to_json(entry.detail)))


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
        events.publish(connection)  # or they would never expire where nobody reads them
        events.expire(connection, now() - KEPT)
    service.database.flush_deleted(wait=0.1)
    service.database.forget_deleted()  # which an erasure could not, or was killed before
