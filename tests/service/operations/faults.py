"""Kills a small deployment at random moments while clients use it, then checks what it had promised them.

    python -m tests.service.operations.faults --kills 50 --seed 1

Two API processes and two workers share one database, all on loopback. The seed fixes the victims and the
pauses; where each kill lands still depends on the machine.
"""

import argparse
import itertools
import json
import random
import tempfile
import threading
import time
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from operator import itemgetter
from pathlib import Path

import httpx
import polars as pl
import psutil

from core.history.simulate import DEFINITION, simulate
from tests.service import examples
from tests.service.harness import Api, Process, as_bytes, ok, refused, until
from tests.service.operations.tools import children, everything, faults_logged
from tests.service.postgres import Postgres, free_port

IMPORT_ROWS = 30_000
BOOK, IMPORTED, LIVE, DATED, CROWD = (
    f"/v1/portfolios/{name}" for name in ("book", "imported", "live", "dated", "crowd")
)
_PATIENCE_SECONDS = 300


class Client:
    """Sends a request again, to either API and with the same Idempotency-Key, until one answers it."""

    def __init__(self, addresses):
        self.apis = [Api(address) for address in addresses]
        self.setbacks = Counter()

    def send(self, method, path, **request):
        headers = {"Idempotency-Key": str(uuid.uuid4())} if method == "POST" else {}
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while time.monotonic() < deadline:
            try:
                response = random.choice(self.apis).request(method, path, headers=headers, **request)
            except httpx.TransportError:
                self.setbacks["no answer"] += 1
            else:
                if response.status_code != 503:
                    return response
                assert "retry-after" in response.headers
                self.setbacks["503"] += 1
            time.sleep(0.1)
        raise AssertionError(f"{method} {path} was never answered")

    def get(self, path, **options):
        return self.send("GET", path, **options)

    def ended(self, job, meanwhile=lambda: None):
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while job["status"] in ("queued", "running"):
            assert time.monotonic() < deadline, f"a job is stuck: {job}"
            meanwhile()
            job = ok(self.get(f"/v1/jobs/{job['id']}", params={"wait": 0.3}))
        if job["status"] != "succeeded":  # only three deaths may end a job
            assert (job["error"]["code"], job["attempts"]) == ("worker_lost", 3), job
        return job


def _goes_on(stop, jobs):
    """A short run may kill its first jobs three times over, so a few more may follow the last kill."""
    return not stop.is_set() or (len(jobs) < 5 and all(job["status"] != "succeeded" for job in jobs))


def keep_importing(client, stop):
    """Each file changes every row's exposure, so a total that is neither file's is half an import."""

    def totals():
        history = ok(client.get(IMPORTED))["history"]
        return history["rows"], history["exposure"]

    def one_of(*states):
        assert (seen := totals()) in states, f"the history is {seen}, not one of {states}"

    jobs, stored = [], totals()
    rows = pl.select(policy=pl.int_range(IMPORT_ROWS), year=2024, claims=0, usage=pl.lit("private"))
    for number in itertools.takewhile(lambda _: _goes_on(stop, jobs), itertools.count()):
        exposure = (number % 64 + 1) / 64
        content = as_bytes(rows.with_columns(exposure=exposure))
        mode = {"mode": ("merge", "replace")[number % 2]}
        job = ok(client.send("POST", f"{IMPORTED}/imports", content=content, params=mode), 202)
        sent = IMPORT_ROWS, IMPORT_ROWS * exposure
        jobs.append(client.ended(job, lambda old=stored, new=sent: one_of(old, new)))
        stored = sent if jobs[-1]["status"] == "succeeded" else stored
        one_of(stored)
    return jobs


def keep_training(client, stop):
    jobs = []
    while _goes_on(stop, jobs):
        pair = [ok(client.send("POST", f"{BOOK}/training-jobs", json={}), 202) for _ in range(2)]
        jobs += map(client.ended, pair)
    return jobs


def keep_writing(client, stop):
    """For each new policy a period, a claim and a recorded quote."""
    quotes = []
    while not stop.wait(0.1):
        policy = f"L{len(quotes)}"
        path = f"{LIVE}/policies/{policy}"
        ok(client.send("PUT", f"{path}/periods/2023", json=examples.period()))
        ok(client.send("PUT", f"{path}/claims/{policy}", json={"date": "2023-06-01"}))
        quotes.append(ok(client.send("POST", f"{LIVE}/quotes", json={"policy_id": policy}), 201))
    return quotes


def keep_changing(client, stop):
    """For each new policy a term, a change, a recorded quote and a cancellation. Returns the quotes."""
    quotes = []
    while not stop.wait(0.1):
        path = f"{DATED}/policies/{(policy := f'D{len(quotes)}')}"
        term = {"end": "2023-12-31", "claims": 0, "factors": {"usage": "private"}}
        ok(client.send("PUT", f"{path}/periods/2023-01-01", json=term))
        ok(
            client.send(
                "POST", f"{path}/changes", json={"from": "2023-05-01", "factors": {"usage": "business"}}
            )
        )
        quotes.append(ok(client.send("POST", f"{DATED}/quotes", json={"policy_id": policy}), 201))
        ok(client.send("POST", f"{path}/cancellation", json={"from": "2023-10-01"}))
    return quotes


def keep_crowding(client, stop):
    """Changes one policy, then quotes it many times at once, so that reads and commits are shared.

    Each answer must show the change, whichever API took it. Returns the quotes that were recorded.
    """
    quotes = []

    def ask(kind):
        if kind == "stored":
            return ok(client.get(f"{CROWD}/policies/A/bonus-malus"))
        if kind == "batch":
            return ok(client.send("POST", f"{CROWD}/bonus-malus", json={"policy_ids": ["A"]}))["items"][0][
                "quote"
            ]
        response = client.send(
            "POST", f"{CROWD}/quotes", json={"policy_id": "A" if kind == "recorded" else "Z"}
        )
        if kind == "refused":
            refused(response, 404, "unknown_policy")
            return None
        quotes.append(quote := ok(response, 201))
        return quote

    crowd = ["recorded"] * 4 + ["refused"] + ["recorded"] * 4 + ["stored"] * 3 + ["batch"]
    with ThreadPoolExecutor(len(crowd)) as threads:
        for claims in itertools.takewhile(lambda _: not stop.wait(0.2), itertools.cycle((0, 1))):
            ok(client.send("PUT", f"{CROWD}/policies/A/periods/2023", json=examples.period(claims)))
            expected = (examples.CLAIM_FREE, examples.ONE_CLAIM)[claims]
            for quote in filter(None, threads.map(ask, crowd)):
                assert abs(quote["coefficient"] - expected) < 1e-8, quote
    return quotes


def _prepare(api):
    small = {"columns": examples.COLUMNS, "factors": examples.FACTORS}
    ok(api.put(BOOK, json=DEFINITION.model_dump(mode="json")), 201)
    for path in (IMPORTED, LIVE, CROWD):
        ok(api.put(path, json=small), 201)
    columns = {"policy_id": "policy", "start": "start", "end": "end", "claims": "claims"}
    ok(api.put(DATED, json=small | {"columns": columns, "observed_until": "2023-12-31"}), 201)
    for path in (LIVE, DATED, CROWD):
        ok(api.post(f"{path}/models", json=examples.PARAMETERS), 201)
    api.upload(BOOK, simulate(3000))


def _kill(client, processes, chance):
    """One SIGKILL, while a job is under way. Returns what was killed."""

    def working():
        time.sleep(0.1)
        running = ok(client.get("/v1/jobs", params={"status": "running"}))["items"]
        return any(job["progress"]["stage"] != "starting" for job in running)

    name, pause, pick = chance.choice([*processes, "job process"]), chance.uniform(0, 1), chance.random()
    until(working, _PATIENCE_SECONDS, "a job to be under way")
    time.sleep(pause)
    if name == "job process":
        found = until(lambda: [child for process in processes.values() for child in children(process)])
        with suppress(psutil.NoSuchProcess):
            found[int(pick * len(found))].kill()
        return name
    assert processes[name].process.poll() is None, processes[name].log
    processes[name].kill()
    processes[name].start()
    processes[name].event("working" if name == "worker" else "serving")
    return name


def _check_jobs(client, portfolio, kind, action, sent):
    """Each request made one job, and each job that succeeded was applied once. Returns those."""
    name = portfolio.rpartition("/")[2]
    stored = everything(client, "/v1/jobs", portfolio=name, kind=kind)
    assert sorted(stored, key=lambda job: job["id"]) == sorted(sent, key=lambda job: job["id"])
    succeeded = [job for job in sent if job["status"] == "succeeded"]
    trail = everything(client, "/v1/audit", portfolio=name, action=action)
    assert succeeded, f"no {kind} succeeded"
    assert sorted(entry["detail"]["job_id"] for entry in trail) == sorted(job["id"] for job in succeeded)
    return succeeded


def _check(client, imports, trainings, quotes):
    _check_jobs(client, IMPORTED, "import", "periods_imported", imports)
    trained = _check_jobs(client, BOOK, "training", "model_trained", trainings)
    versions = [model["version"] for model in everything(client, f"{BOOK}/models")]
    assert versions == sorted(job["result"]["model_version"] for job in trained)
    assert versions == list(range(1, len(trained) + 1))
    assert everything(client, f"{LIVE}/quotes")[::-1] == quotes
    assert all(abs(quote["coefficient"] - examples.ONE_CLAIM) < 1e-8 for quote in quotes)
    history = ok(client.get(LIVE))["history"]
    assert history["rows"] == history["claims"] == len(everything(client, f"{LIVE}/claims")) == len(quotes)


def _check_changes(client, quotes):
    """Each policy was split once, quoted once and cancelled once."""
    assert everything(client, f"{DATED}/quotes")[::-1] == quotes
    assert len({quote["coefficient"] for quote in quotes}) == 1
    expected = [
        ("2023-01-01", "2023-04-30", "private", False),
        ("2023-05-01", "2023-09-30", "business", True),
    ]
    for policy in (policies := [quote["policy_id"] for quote in quotes]):
        periods = ok(client.get(f"{DATED}/policies/{policy}"))["periods"]
        found = [(p["period"], p["end"], p["factors"]["usage"], p.get("cancelled", False)) for p in periods]
        assert found == expected, policy
    for action in ("policy_changed", "policy_cancelled"):
        trail = everything(client, "/v1/audit", portfolio="dated", action=action)
        # As with a PUT, a request that is sent again changes nothing more, but is in the trail again.
        assert {entry["policy_id"] for entry in trail} == set(policies)


def run(folder, database_url, kills, seed, postgres=None):
    """Raises if a promise was broken, and else returns the run's figures.

    `postgres` is crashed halfway, and its connections are cut before every fourth kill.
    """
    chance, stop, ports = random.Random(seed), threading.Event(), (free_port(), free_port())
    commands = {
        "API": ("serve", "--port", str(ports[0]), "--no-worker"),
        "API with worker": ("serve", "--port", str(ports[1])),
        "worker": ("worker",),
    }
    with ExitStack() as stack:
        processes = {}
        for name, command in commands.items():
            processes[name] = Process(folder, database_url, *command, lease_seconds=2, concurrent_jobs=1)
            stack.callback(processes[name].kill)
        client = Client([processes[name].address for name in ("API", "API with worker")])
        for api in client.apis:
            stack.enter_context(api)
        _prepare(client.apis[0])
        threads = stack.enter_context(ThreadPoolExecutor())
        stack.callback(stop.set)
        clients = keep_importing, keep_training, keep_writing, keep_changing, keep_crowding
        loads = [threads.submit(load, client, stop) for load in clients]
        killed = Counter()
        for number in range(kills):
            for load in loads:
                if load.done():
                    load.result()
            if postgres and number == kills // 2:
                postgres.stop("immediate")
                time.sleep(3)  # longer than a lease
                postgres.start()
            if postgres and number % 4 == 1:
                postgres.cut_connections()
            killed[_kill(client, processes, chance)] += 1
        stop.set()
        imports, trainings, quotes, changed, crowded = (load.result() for load in loads)
        _check(client, imports, trainings, quotes)
        _check_changes(client, changed)
        by_id = itemgetter("id")
        assert sorted(everything(client, f"{CROWD}/quotes"), key=by_id) == sorted(crowded, key=by_id)
        assert not (logged := faults_logged(folder)), "\n".join(logged)
    jobs = imports + trainings
    return {
        "killed": killed,
        "acknowledged_writes": 3 * len(quotes) + 4 * len(changed) + len(crowded),
        "imports": len(imports),
        "trainings": len(trainings),
        "jobs_run_again": sum(job["attempts"] > 1 for job in jobs),
        "jobs_given_up": sum(job["status"] == "failed" for job in jobs),
        "requests_sent_again": client.setbacks,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=50, help="on each database")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--database", choices=["sqlite", "postgresql"], help="by default, both")
    options = parser.parse_args()
    for backend in [options.database] if options.database else ["sqlite", "postgresql"]:
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            postgres = stack.enter_context(Postgres()) if backend == "postgresql" else None
            url = postgres.new_database() if postgres else f"sqlite:///{folder}/faults.db"
            figures = run(Path(folder), url, options.kills, options.seed, postgres)
        print(json.dumps({"database": backend, **figures}), flush=True)


if __name__ == "__main__":
    main()
