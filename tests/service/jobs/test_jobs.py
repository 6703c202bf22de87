"""Jobs survive their processes, and are applied once or not at all."""

import os
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import httpx
import polars as pl
import psutil
import psycopg
import pytest

from service.jobs.attempt import Attempt, LeaseLost
from service.jobs.kinds.training import TrainingResult
from service.store.tables import audit, jobs
from service.usecases import upkeep
from service.usecases.access.keys import COMMAND_LINE
from tests.service import examples
from tests.service.harness import as_bytes, ok, refused, until
from tests.service.operations.tools import (
    children,
    everything,
    faults_logged,
    frozen,
    gone,
    has_stopped,
    hung,
    job_now,
    name_of,
    queue_a_job,
    reaches,
    service_on,
    spare,
    stored_files,
)


def _versions(api, portfolio):
    return [model["version"] for model in everything(api, f"{portfolio}/models")]


def _train(api, portfolio):
    return api.post(f"{portfolio}/training-jobs", json={})


def test_jobs_that_finish_together_get_one_version_each(api, load):
    portfolio = load(api)
    ended = [api.succeeded(sent) for sent in [_train(api, portfolio) for _ in range(4)]]
    assert (
        sorted(job["result"]["model_version"] for job in ended) == _versions(api, portfolio) == [1, 2, 3, 4]
    )
    assert [entry["version"] for entry in everything(api, f"{portfolio}/activations")] == [1]


def test_a_job_waits_for_an_import_sent_before_it(api, book):
    portfolio = api.define({"claims": "claims", "exposure": "exposure"})
    api.post(f"{portfolio}/imports", content=as_bytes(book))
    assert api.train(portfolio)["fit"]["rows"] == book.height


def test_cancelling_ends_the_process_and_stores_nothing(server, api, load):
    portfolio = load(api)
    with frozen(child := spare(server)):
        job = reaches(api, ok(_train(api, portfolio)), "running")
        assert ok(api.post(f"/v1/jobs/{job['id']}/cancel"))["status"] == "cancelled"
        until(lambda: gone(child))
    assert ok(api.post(f"/v1/jobs/{job['id']}/cancel"))["status"] == "cancelled"
    assert _versions(api, portfolio) == []
    assert len(everything(api, "/v1/audit", portfolio=name_of(portfolio), action="job_cancelled")) == 1
    (imported,) = everything(api, "/v1/jobs", portfolio=name_of(portfolio), kind="import")
    assert ok(api.post(f"/v1/jobs/{imported['id']}/cancel")) == imported


def test_a_job_whose_process_keeps_dying_fails_after_three_attempts(server, api):
    portfolio = api.define(examples.COLUMNS, examples.FACTORS)
    with frozen(spare(server)):
        job = reaches(api, ok(api.post(f"{portfolio}/imports", content=examples.HISTORY)), "running")
        # The upload becomes a pipe that stays silent, so that no attempt can end before it is killed.
        (upload,) = server.folder.rglob(f"{job['id']}/upload")
        upload.unlink()
        os.mkfifo(upload)

        def killed_to_the_end():
            for child in children(server):
                with suppress(psutil.NoSuchProcess):
                    child.kill()
            return (now := job_now(api, job))["status"] == "failed" and now

        failed = until(killed_to_the_end)
    assert (failed["error"]["code"], failed["attempts"]) == ("worker_lost", 3)
    assert server.log.count(f'"job_id":"{job["id"]}","kind":"import","attempt"') == 3
    assert ok(api.get(portfolio))["history"]["rows"] == 0
    api.upload(portfolio, examples.HISTORY)


def test_a_lost_lease_can_write_nothing(database_url, tmp_path):
    with service_on(database_url) as service:
        queue_a_job(service, "motor")
        with service.database.write() as connection:
            stale = jobs.claim(connection, [], -1, take_over=True)
            assert jobs.claim(connection, [], 60, take_over=False) is None
            fresh = jobs.claim(connection, [], 60, take_over=True)
            assert jobs.claim(connection, [], 60, take_over=True) is None
            assert not jobs.renew(connection, stale, 60, "fitting", 0.5)

        def commit(job):
            attempt = Attempt(service, job, tmp_path, lambda *_: None)
            attempt.commit(
                lambda connection, _: TrainingResult(
                    model_version=audit.add(connection, job.lease, "written")
                )
            )

        with pytest.raises(LeaseLost):
            commit(stale)
        commit(fresh)
        with pytest.raises(LeaseLost):
            commit(fresh)
        written = upkeep.trail(service, COMMAND_LINE, upkeep.AuditFilter(action="written")).items
        assert [entry.actor for entry in written] == [fresh.lease]


def test_another_worker_takes_over_from_one_that_hangs_and_sigterm_drains(launch, load, tmp_path):
    api = launch("serve", "--no-worker").api()
    first = launch("worker", lease_seconds=1, drain_seconds=55)
    portfolio = load(api)
    with frozen(spare(first)):
        job = reaches(api, ok(_train(api, portfolio)), "running")
        second = launch("worker", lease_seconds=1, drain_seconds=0.3)
        second.event("working")
        time.sleep(2)
        assert job_now(api, job)["attempts"] == 1  # a lease that is renewed is never taken
        with hung(first):
            assert reaches(api, job, "succeeded")["attempts"] == 2

    # A job that outlasts the drain goes back to the queue, and that attempt does not count.
    spare(first)
    with hung(first), frozen(child := spare(second)):
        job = reaches(api, ok(_train(api, portfolio)), "running")
        assert second.stop() == 0
        assert gone(child)
        assert (job_now(api, job)["status"], job_now(api, job)["attempts"]) == ("queued", 0)
        children(first)[0].suspend()

    # One that ends within it is finished first, and no new one is taken.
    with frozen(*children(first)):
        reaches(api, job, "running")
        first.process.terminate()
        time.sleep(0.3)
        later = ok(_train(api, portfolio))
    assert first.process.wait(60) == 0
    assert [job_now(api, each)["status"] for each in (job, later)] == ["succeeded", "queued"]
    assert _versions(api, portfolio) == [1, 2]
    assert faults_logged(tmp_path) == []


@pytest.mark.parametrize("backend", ["postgresql"], indirect=True, scope="session")
def test_a_worker_that_hangs_while_it_renews_a_lease_loses_its_job_too(launch, load, database_url):
    api = launch("serve", "--no-worker").api()
    first = launch("worker", lease_seconds=1)
    portfolio, process = load(api), psutil.Process(first.process.pid)
    with frozen(spare(first)), psycopg.connect(database_url, autocommit=True) as connection:
        job = reaches(api, ok(_train(api, portfolio)), "running")

        def caught_with_the_row_locked():
            process.resume()
            with connection.transaction():
                connection.execute("SELECT 1 FROM jobs FOR UPDATE")
                until(lambda: connection.execute("SELECT 1 FROM pg_locks WHERE NOT granted").fetchone())
                process.suspend()
                until(lambda: has_stopped(process))
            time.sleep(0.1)
            free = connection.execute("SELECT 1 FROM jobs WHERE status = 'running' FOR UPDATE SKIP LOCKED")
            return not free.fetchone()

        until(caught_with_the_row_locked)
        launch("worker", lease_seconds=1)
        assert reaches(api, job, "succeeded")["attempts"] == 2
        process.resume()
    spare(first)  # it goes on, with a new connection
    assert _versions(api, portfolio) == [1]


def _is_importing(database_url):
    """Whether a transaction holds the lock under which an import writes."""
    if database_url.startswith("postgresql"):
        with psycopg.connect(database_url) as connection:
            held = "locktype = 'advisory' AND mode = 'ExclusiveLock' AND database = d.oid"
            sql = f"SELECT 1 FROM pg_locks, pg_database d WHERE datname = current_database() AND {held}"
            return connection.execute(sql).fetchone()
    with closing(sqlite3.connect(database_url.removeprefix("sqlite:///"), timeout=0.5)) as connection:
        try:
            connection.execute("BEGIN IMMEDIATE")
        except sqlite3.OperationalError:
            return True
    return False


def test_during_an_import_reads_go_on_and_writes_wait_or_get_503(launch, database_url, tmp_path):
    server = launch(busy_seconds=3)
    api = server.api()
    portfolio = examples.small_portfolio(api)
    rows = pl.select(policy=pl.int_range(200_000), year=2024, claims=0, exposure=1, usage=pl.lit("private"))
    with frozen(child := spare(server)):
        job = ok(api.post(f"{portfolio}/imports", content=as_bytes(rows), params={"mode": "replace"}))

        def caught():
            child.resume()
            time.sleep(0.02)
            child.suspend()
            return _is_importing(database_url)

        until(caught, 120)

        def write(number):
            return api.put(f"{portfolio}/policies/N{number}/periods/2023", json=examples.period())

        # More writes than a server has threads or connections by default.
        with ThreadPoolExecutor(60) as threads:
            writes = [threads.submit(write, number) for number in range(60)]
            time.sleep(0.5)
            assert ok(api.get(portfolio))["history"]["rows"] == 5
            assert job_now(api, job)["status"] == "running"
            assert api.coefficient(portfolio, "A")["coefficient"] == pytest.approx(examples.CLAIM_FREE)
            assert not any(sent.done() for sent in writes)
        for sent in writes:
            refused(sent.result(), 503, "database_busy")
            assert sent.result().headers["retry-after"] == "2"

        waiting = threading.Timer(0.3, lambda: ok(api.post(f"/v1/jobs/{job['id']}/cancel")))
        waiting.start()
        ok(write(0))
        waiting.join()
    assert job_now(api, job)["status"] == "cancelled"
    assert ok(api.get(portfolio))["history"]["rows"] == 6
    assert len(everything(api, "/v1/audit", action="job_cancelled")) == 1
    until(lambda: stored_files(tmp_path) == [])
    assert faults_logged(tmp_path) == []


def test_sigterm_answers_the_requests_under_way(launch):
    server = launch("serve", "--no-worker")
    api = server.api()
    portfolio = api.define(examples.COLUMNS, examples.FACTORS)
    with ThreadPoolExecutor() as threads:
        sent = threads.submit(api.post, f"{portfolio}/imports?wait=60", content=examples.HISTORY)
        until(lambda: everything(api, "/v1/jobs"))
        assert server.stop() == 0
    assert ok(sent.result(), 202)["status"] == "queued"
    with pytest.raises(httpx.TransportError):
        api.get("/healthz")
