"""Training and renewals on a real Dask scheduler with two worker processes, on loopback."""

import os
import subprocess
import sys
from contextlib import ExitStack

import polars as pl
import pytest
from distributed import Client
from polars.testing import assert_frame_equal
from pytest import approx

from core.history.simulate import DEFINITION
from tests.service import harness
from tests.service.api.billing.test_review import reviewed
from tests.service.harness import ok, until
from tests.service.postgres import free_port

# Dask watches itself many times a second, for a dashboard that nobody opens here.
UNWATCHED = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
    "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "10s",
}


class Cluster:
    def __init__(self, folder, stack):
        self._folder, self._stack = folder, stack
        self.address = f"tcp://127.0.0.1:{(port := free_port())}"
        self._start("dask_scheduler", "--port", str(port))
        self.workers = [self.add_worker(), self.add_worker()]
        self.client = stack.enter_context(Client(self.address, timeout=90, set_as_default=False))
        self.client.wait_for_workers(2, timeout=90)

    def _start(self, program, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.{program}", *arguments, "--host", "127.0.0.1"]
        command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        variables = os.environ | UNWATCHED
        process = subprocess.Popen(command, cwd=self._folder, env=variables, stderr=subprocess.DEVNULL)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def add_worker(self):
        return self._start("dask_worker", self.address, "--no-nanny", "--nthreads", "1")

    def of_workers(self, read):
        """`read(worker)` for each, by process id."""
        return dict(self.client.run(lambda dask_worker: (os.getpid(), read(dask_worker))).values())


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("dask"), stack)


@pytest.fixture(scope="module")
def both(cluster, book, tmp_path_factory):
    """Clients of a service on the cluster and of one without, each holding the same portfolio."""
    number = pl.col("policy_id").str.slice(1).cast(pl.Int64)
    table = book.with_columns(fleet=number // 5, registered=pl.when(number % 9 > 0).then(1990 + number % 17))
    claims = table.select("policy_id", "period", pl.int_ranges("claims").alias("at")).explode(
        "at", empty_as_null=False
    )
    claims = claims.with_columns(
        kind=(number + pl.col("at")) % 2, cost=100 + (number * 37 + pl.col("at")) % 900
    )
    definition = DEFINITION.model_dump(mode="json", exclude_none=True)
    definition["columns"]["group"] = "fleet"
    definition["factors"]["registered"] = "age"
    definition["claim_columns"] = {
        "policy_id": "policy_id",
        "period": "period",
        "type": "kind",
        "cost": "cost",
    }
    with ExitStack() as stack:
        clients = []
        for settings in ({"dask_scheduler": cluster.address, "shard_rows": 2500}, {}):
            folder = tmp_path_factory.mktemp("served")
            process = harness.serve(folder, f"sqlite:///{folder}/test.db", **settings)
            stack.callback(process.stop)
            clients.append(api := stack.enter_context(process.api()))
            ok(api.put(MOTOR, json=definition))
            api.upload(MOTOR, table, on_missing="keep")
            api.succeeded(api.post(f"{MOTOR}/claim-imports", content=claims.write_csv()))
        yield clients


MOTOR = "/v1/portfolios/motor"
SHRUNK = {"interaction": ["region", "vehicle"], "shrink": True}
OPTIONS = {
    "power": {},
    "kernel and terms": {
        "variance": "kernel",
        "terms": [{"factor": "driver_age", "form": "fractional"}, SHRUNK],
    },
    "constraints and a selected trend": {
        "trend": 0.04,
        "terms": [
            {"factor": "region", "merge": {"urban": ["city", "capital"]}, "hold": {"country": 0.8}},
            {"factor": "driver_age", "form": "bands", "cuts": [25, 30, 35, 40], "monotone": "increasing"},
        ],
    },
    "given scale": {"given_scale": True, "rules": {"scale": "french"}},
    "decay and costs": {"decay": True, "costs": True},
    "claim types": {"claim_types": True},
    "groups": {"groups": True},
    "panel": {"estimator": "panel_negative_binomial"},
    "predictive with a trend": {"estimator": "predictive", "trend": True},
    "rules": {
        "groups": True,
        "counted": {"minimum_cost": 300},
        "rules": {"lookback_years": 2, "balance": True, "change_limits": [-0.1, 0.25]},
    },
    "auto": {"auto": True, "exclude": ["registered"]},
}


def assert_same_model(remote, local):
    assert remote["beta"] == approx(local["beta"], abs=1e-9)
    for name in ("a", "e", "sigma2"):
        assert remote[name] == approx(local[name], abs=1e-9)
    for name, both in local["relativities"].items():
        assert remote["relativities"][name] == approx(both, abs=1e-9)
    assert [each["code"] for each in remote["warnings"]] == [each["code"] for each in local["warnings"]]
    assert remote["fingerprint"] == local["fingerprint"]


@pytest.mark.parametrize("name", OPTIONS)
def test_the_cluster_gives_the_local_model_and_renewal(cluster, both, name):
    done = cluster.of_workers(lambda worker: worker.state.executed_count)
    assert_same_model(*(api.train(MOTOR, activate=True, **OPTIONS[name]) for api in both))
    remote, local = (api.renew(MOTOR, period=2025)[1].sort("policy_id") for api in both)
    assert_frame_equal(remote, local, rel_tol=0, abs_tol=1e-9)
    since = cluster.of_workers(lambda worker: worker.state.executed_count)
    assert [since[pid] > done[pid] for pid in done] == [True, True]


def test_the_cluster_gives_the_local_scale_analysis(both):
    def analysed(api):
        api.train(MOTOR, activate=True)
        job = api.succeeded(api.post(f"{MOTOR}/scales/french/analyses", json={}))
        table = pl.read_parquet(api.get(f"/v1/jobs/{job['id']}/result", params={"format": "parquet"}).content)
        return job["result"]["comparison"]["rebasing"], table.sort("policy_id")

    remote, local = map(analysed, both)
    assert remote[0] == approx(local[0], abs=1e-9)
    assert_frame_equal(remote[1], local[1], rel_tol=0, abs_tol=1e-9)


def test_the_cluster_gives_the_local_review(both):
    def review(api):
        api.train(MOTOR, activate=True)
        version = api.train(MOTOR, **OPTIONS["constraints and a selected trend"])["version"]
        job, table = reviewed(api, MOTOR, proposed=version, by=["vehicle", "registered"], reprice=True)
        found = job["result"]
        return table, *map(pl.DataFrame, (found["segments"], found["held"], found["change"]["bands"]))

    for remote, local in zip(*map(review, both), strict=True):
        assert_frame_equal(*(x.drop("^model_version.*$") for x in (remote, local)), rel_tol=0, abs_tol=1e-6)


def test_the_cluster_designs_the_local_scale(both):
    def designed(api):
        api.train(MOTOR, activate=True)
        asked = {"name": "ladder", "levels": [5, 5], "first_claim": [1, 1]}
        return api.succeeded(api.post(f"{MOTOR}/scale-designs", json=asked))["result"]

    remote, local = map(designed, both)
    assert (remote["scale"], remote["balanced_gain"]) == (local["scale"], approx(local["balanced_gain"]))


def test_a_worker_killed_in_the_middle_of_a_fit_changes_nothing(cluster, both):
    remote, local = both
    options = OPTIONS["kernel and terms"]
    until(lambda: not any(cluster.of_workers(lambda worker: len(worker.data)).values()))
    job = ok(started := remote.post(f"{MOTOR}/training-jobs", json=options), 202)
    victim = cluster.workers[0]
    until(lambda: cluster.of_workers(lambda worker: len(worker.data))[victim.pid], what="it to hold a shard")
    victim.kill()
    assert ok(remote.get(f"/v1/jobs/{job['id']}"))["status"] == "running"
    job = remote.succeeded(started)
    assert job["attempts"] == 1
    model = ok(remote.get(f"{MOTOR}/models/{job['result']['model_version']}"))
    assert_same_model(model, local.train(MOTOR, **options))


def test_a_scheduler_out_of_reach_fails_the_job_and_says_so(load, tmp_path):
    address = f"tcp://127.0.0.1:{free_port()}"
    process = harness.serve(tmp_path, f"sqlite:///{tmp_path}/test.db", dask_scheduler=address)
    try:
        with process.api() as api:
            error = api.ended(api.post(f"{load(api)}/training-jobs", json={}))["error"]
    finally:
        process.stop()
    assert error["code"] == "cluster_unavailable"
    assert address in error["detail"] and "BONUSMALUS_DASK_SCHEDULER" in error["detail"]
