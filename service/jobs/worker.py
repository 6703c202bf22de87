"""Claims jobs, runs each in a child process, and keeps its lease alive."""

import shutil
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from service.errors import Unavailable, problem
from service.jobs.attempt import MAX_ATTEMPTS
from service.jobs.process import Child
from service.jobs.webhook import Sender
from service.logs import failure, log
from service.store.database import Connection
from service.store.tables import jobs
from service.usecases import upkeep
from service.usecases.context import Service
from service.usecases.jobs import record_cancellation, stopped_by, tidy

_LOOK_SECONDS = 0.2
# The worker itself never waits long for a lock: it has children to watch.
_LOCK_SECONDS = 0.25
# While the database is lost or locked, nobody can renew a lease. Once it is back, they get this long to.
_GRACE_SECONDS = 1.5
# A child that has ended its job gets this long to say so, which spares starting another.
_FINISH_SECONDS = 2.0


@dataclass
class _Running:
    job: jobs.Job
    child: Child
    scratch: Path
    renewed: float
    told: tuple[str, float] = ("starting", 0.0)
    stopped_by: str | None = None
    ended: float | None = None  # when the worker first saw the job's outcome stored


class Worker:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._running: list[_Running] = []
        self._spare: Child | None = None
        self._drain_until: float | None = None
        self._next_sweep = 0.0
        self._writable_since: float | None = None

    def stop(self, *, at_once: bool = False) -> None:
        """Takes no new job. Those under way get `drain_seconds`, then go back to the queue."""
        if self._drain_until is None or at_once:
            self._drain_until = time.monotonic() + (0 if at_once else self._service.settings.drain_seconds)

    def run(self) -> None:
        """Runs jobs and, if a webhook is set, sends events, until it is told to stop."""
        url, secret = self._service.settings.webhook_url, self._service.settings.webhook_secret
        sender = url and secret and Sender(self._service, url.get_secret_value(), secret.get_secret_value())
        if sender:
            sender.start()
        self._run_jobs()
        if sender:
            sender.stop()

    def _run_jobs(self) -> None:
        wake = self._service.job_added
        while self._drain_until is None or (self._running and time.monotonic() < self._drain_until):
            wake.clear()
            for running in list(self._running):
                self._guarded(partial(self._watch, running))
            if self._drain_until is None:
                self._guarded(self._take_work)
            wake.wait(_LOOK_SECONDS)
        for running in self._running:
            running.child.kill()
        for running in list(self._running):
            self._guarded(partial(self._settle, running, counted=False, wait=2.0))
        if self._spare:
            self._spare.kill()

    def _guarded(self, step: Callable[[], None]) -> None:
        try:
            step()
        except Unavailable:  # tried again at the next look
            self._writable_since = None
        except Exception as error:
            log.error("worker_fault", **failure(error))
            time.sleep(1)

    def _write(self, wait: float = _LOCK_SECONDS) -> AbstractContextManager[Connection]:
        """A transaction whose locks last no longer than a lease, should this worker hang inside it."""
        return self._service.database.write(wait, silent=self._service.settings.lease_seconds)

    def _new_child(self) -> Child:
        return Child(self._service.settings, self._service.job_added)

    def _take_work(self) -> None:
        service, settings = self._service, self._service.settings
        if self._spare is None and not self._running:
            self._spare = self._new_child()
        while len(self._running) < settings.concurrent_jobs and (job := self._claim()):
            # Beside the job's files if it can be, so that the sweep finds what a kill leaves.
            beside = service.files.local(f"{job.id}/{job.lease}")
            scratch = beside or Path(tempfile.gettempdir(), f"bonusmalus-{job.lease}")
            spare, self._spare = self._spare, None
            child = spare if spare and spare.alive else self._new_child()
            child.start(job, scratch)
            self._running.append(_Running(job, child, scratch, time.monotonic()))
            service.running_here.add(job.id)
            log.info("job_started", job_id=job.id, kind=job.kind, attempt=job.attempts)
        if time.monotonic() >= self._next_sweep:
            self._next_sweep = time.monotonic() + min(600, settings.retention_hours * 3600)
            threading.Thread(
                target=self._guarded, args=(partial(upkeep.sweep, service),), daemon=True
            ).start()

    def _claim(self) -> jobs.Job | None:
        database = self._service.database
        here = self._service.running_here
        with database.read() as connection:
            if not jobs.any_ready(connection, here):
                return None
        with self._write() as connection:
            self._writable_since = since = self._writable_since or time.monotonic()
            take_over = time.monotonic() - since > _GRACE_SECONDS
            job = jobs.claim(connection, here, self._service.settings.lease_seconds, take_over=take_over)
            if job is None or job.attempts <= MAX_ATTEMPTS:
                return job
            detail = (
                f"The job's process died or lost its database {MAX_ATTEMPTS} times, and nothing was stored. "
                "Check the worker's memory and log, then send the job again."
            )
            jobs.finish(
                connection, job, "failed", error=problem(500, "worker_lost", detail), attempts=MAX_ATTEMPTS
            )
        self._tidy(job)
        return self._claim()

    def _watch(self, running: _Running) -> None:
        service, job, child = self._service, running.job, running.child
        if child.idle or not child.alive:
            self._settle(running, counted=True, wait=_LOCK_SECONDS)
            return
        running.stopped_by = stopped_by(service, job)
        with service.database.read() as connection:
            held = jobs.holds(connection, job)
        if running.stopped_by or not held:
            if not child.idle:
                self._end_unless_finishing(running)
            return
        progress, seconds = child.progress, service.settings.lease_seconds
        if progress != running.told or time.monotonic() - running.renewed > seconds / 4:
            with self._write() as connection:
                jobs.renew(connection, job, seconds, *progress)
            running.told, running.renewed = progress, time.monotonic()

    def _end_unless_finishing(self, running: _Running) -> None:
        # A child that has just committed has given up its lease too, and is worth keeping.
        with self._service.database.read() as connection:
            job = jobs.find(connection, running.job.id)
        if job and job.status in ("succeeded", "failed"):
            running.ended = running.ended or time.monotonic()
            if time.monotonic() - running.ended < _FINISH_SECONDS:
                return
        running.child.kill()

    def _settle(self, running: _Running, *, counted: bool, wait: float) -> None:
        """The child has stopped work. If it left the job unfinished, the job is queued again.

        One that found a disk full fails instead, since each further attempt would fill it anew.
        """
        database, job, child = self._service.database, running.job, running.child
        shutil.rmtree(running.scratch, ignore_errors=True)
        with database.read() as connection:
            held = jobs.holds(connection, job)
        if held:
            if child.no_room:
                self._give_back_room(child.no_room)
            with self._write(wait) as connection:
                if running.stopped_by:
                    record_cancellation(connection, running.stopped_by, job)
                elif child.no_room:
                    jobs.finish(connection, job, "failed", error=child.no_room)
                else:
                    jobs.release(connection, job, counted=counted)
        self._running.remove(running)
        self._service.running_here.discard(job.id)
        if child.alive and not child.retire and self._spare is None:
            self._spare = child
        else:
            child.kill()
        self._tidy(job)

    def _give_back_room(self, cause: dict[str, Any]) -> None:
        """Empties SQLite's log, which keeps the size that a failed transaction gave it."""
        database = self._service.database
        if cause["code"] == "database_unavailable":
            database.full_at = time.monotonic()
        with suppress(Unavailable):
            database.flush_deleted(wait=_LOCK_SECONDS)

    def _tidy(self, job: jobs.Job) -> None:
        with self._service.database.read() as connection:
            ended = jobs.find(connection, job.id)
        log.info("job_left", job_id=job.id, kind=job.kind, status=ended.status if ended else "deleted")
        if ended:
            tidy(self._service, ended)
        else:
            self._service.files.remove(job.id)
