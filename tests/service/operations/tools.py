"""Looking behind a running service: its processes, its files and its logs."""

import json
import sqlite3
from contextlib import ExitStack, closing, contextmanager, suppress

import polars as pl
import psutil
from prometheus_client.parser import text_string_to_metric_families

from service.jobs.kinds import training
from service.settings import Settings
from service.usecases import portfolios, upkeep
from service.usecases.access.keys import COMMAND_LINE
from service.usecases.context import open_service
from tests.service import examples, nursery
from tests.service.harness import ok, until


def children(process):
    """The live job processes of a `harness.Process`."""
    found = []
    for child in psutil.Process(process.process.pid).children():
        with suppress(psutil.NoSuchProcess):
            if "service.jobs.child" in child.cmdline() or (child.name() == nursery.JOB and not gone(child)):
                found.append(child)
    return found


def gone(child):
    try:
        return child.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def frozen(*processes):
    """Holds processes still, which makes a job last as long as a test needs."""
    for process in processes:
        process.suspend()
    try:
        yield
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.resume()


def has_stopped(process):
    """Whether a signal to stop has reached every thread."""
    try:
        return all(psutil.Process(x.id).status() == psutil.STATUS_STOPPED for x in process.threads())
    except psutil.NoSuchProcess:  # a thread has just ended
        return False


@contextmanager
def hung(worker):
    """Freezes a `harness.Process`, but not with SQLite's write lock, which nobody could take from it."""
    process = psutil.Process(worker.process.pid)
    with ExitStack() as stack:
        if worker.database_url.startswith("sqlite"):
            with closing(
                sqlite3.connect(worker.database_url.removeprefix("sqlite:///"), timeout=60)
            ) as holder:
                holder.execute("BEGIN IMMEDIATE")
                stack.enter_context(frozen(process))
                until(lambda: has_stopped(process))
        else:
            stack.enter_context(frozen(process))
        yield


def _is_idle(process):
    """Whether the last that the log says of each job is that it left the worker."""
    lines = (line for line in process.log.splitlines() if '"event":"job_' in line and line[-1] == "}")
    last = {entry["job_id"]: entry["event"] for entry in map(json.loads, lines)}
    return set(last.values()) <= {"job_left"}


def spare(process):
    """The child that will get an idle worker's next job."""
    until(lambda: _is_idle(process), what="an idle worker")
    return until(lambda: len(found := children(process)) == 1 and found[0], what="a spare child")


def job_now(api, job, wait=0):
    return ok(api.get(f"/v1/jobs/{job['id']}", params={"wait": wait}))


def reaches(api, job, status):
    wait = 0 if status == "running" else 30
    return until(lambda: (now := job_now(api, job, wait))["status"] == status and now, 180, f"a {status} job")


def everything(api, path, **filters):
    """All pages of a list."""
    items, cursor = [], {}
    while True:
        page = ok(api.get(path, params={"limit": 200, **filters, **cursor}))
        items += page["items"]
        if page["next_cursor"] is None:
            return items
        cursor = {"cursor": page["next_cursor"]}


def feed(api, **wanted):
    """All the events that there are now, and the cursor after them."""
    items = []
    while (page := ok(api.get("/v1/events", params=wanted)))["items"]:
        items += page["items"]
        wanted["after"] = page["next_cursor"]
    return items, page["next_cursor"]


def table_of(api, job):
    """The rows of a job's table."""
    table = api.get(f"/v1/jobs/{job['id']}/result", params={"format": "parquet"})
    assert table.is_success, table.text
    return pl.read_parquet(table.content).to_dicts()


def metric(api, name, **labels):
    families = text_string_to_metric_families(api.get("/metrics").text)
    samples = (sample for family in families for sample in family.samples)
    return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())


def name_of(portfolio):
    return portfolio.rpartition("/")[2]


def faults_logged(folder):
    lines = (line for log in folder.glob("*.log") for line in log.read_text().splitlines())
    return [line for line in lines if '"level":"error"' in line or "Traceback" in line]


def stored_files(folder):
    """Those of the file store, wherever it is by default on either database."""
    stores = (*folder.glob("*.db-files"), folder / "bonusmalus-data" / "files")
    return [file for store in stores for file in store.rglob("*") if file.is_file()]


@contextmanager
def service_on(database_url):
    service = open_service(Settings(database_url=database_url))
    try:
        yield service
    finally:
        service.close()


def queue_a_job(service, name):
    """On an empty database, with no server."""
    upkeep.migrate(service)
    portfolios.define(service, COMMAND_LINE, name, portfolios.PortfolioRequest(columns=examples.COLUMNS))
    training.KIND.submit(service, COMMAND_LINE, name, training.TrainingRequest())


def writing_during(monkeypatch, module, name, write):
    """Has the server make a write inside each call of a function. It would fail if that held the lock."""
    function, written = getattr(module, name), []
    monkeypatch.setattr(module, name, lambda *x, **y: written.append(ok(write())) or function(*x, **y))
    return written
