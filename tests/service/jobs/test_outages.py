"""Jobs while their database is lost, locked or full."""

import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psycopg
import pytest

from service.jobs import worker
from service.store.tables import jobs
from tests.service import examples, harness
from tests.service.harness import ok, refused, until
from tests.service.operations.tools import everything, frozen, metric, queue_a_job, reaches, service_on, spare
from tests.service.postgres import Postgres

DISK_FULL = """
CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE disk_full; END $$;
CREATE TRIGGER no_room BEFORE INSERT ON models EXECUTE FUNCTION no_room()
"""


def test_a_job_that_finds_postgresqls_disk_full_says_so_as_do_the_probes(request, postgres, load, tmp_path):
    server = harness.serve(tmp_path, url := postgres.new_database())
    request.addfinalizer(server.kill)
    portfolio = load(api := server.api())
    with psycopg.connect(url) as connection:
        connection.execute(DISK_FULL)
    job = reaches(api, ok(api.post(f"{portfolio}/training-jobs", json={})), "failed")
    assert (job["error"]["code"], job["attempts"]) == ("database_unavailable", 1)
    assert "disk is full" in job["error"]["detail"]
    assert "disk is full" in refused(api.get("/readyz"), 503, "database_unavailable")
    assert metric(api, "bonusmalus_disk_full", place="database") == 1
    assert everything(api, f"{portfolio}/models") == []


@pytest.mark.usefixtures("postgres")  # skips if there is none; the shared one must not be crashed
def test_a_request_that_waits_for_its_job_outlasts_an_outage(request, tmp_path):
    with Postgres() as postgres, ThreadPoolExecutor() as pool:
        server = harness.serve(tmp_path, postgres.new_database())
        request.addfinalizer(server.kill)
        portfolio = examples.small_portfolio(api := server.api())
        with frozen(spare(server)):
            asked = {"params": {"wait": 60}, "json": {"period": 2024}}
            waiting = pool.submit(server.api().post, f"{portfolio}/renewals", **asked)
            until(lambda: everything(api, "/v1/jobs", kind="renewal", status="running"))
            postgres.stop("immediate")
            time.sleep(1)
            postgres.start()
        assert ok(waiting.result())["status"] == "succeeded"


def test_after_an_outage_a_lease_that_ran_out_is_left_time_to_be_renewed(tmp_path):
    with service_on(f"sqlite:///{tmp_path}/test.db") as service:
        queue_a_job(service, "motor")
        with service.database.write() as connection:
            jobs.claim(connection, [], -1, take_over=True)
        other = worker.Worker(service)
        assert other._claim() is None
        time.sleep(worker._GRACE_SECONDS + 0.1)
        with closing(sqlite3.connect(tmp_path / "test.db")) as locker:
            locker.execute("BEGIN IMMEDIATE")
            other._guarded(other._claim)
        assert other._claim() is None
        time.sleep(worker._GRACE_SECONDS + 0.1)
        assert other._claim().attempts == 2
