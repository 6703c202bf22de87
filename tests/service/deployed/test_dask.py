"""A Dask cluster that loses all its workers."""

from contextlib import ExitStack

import psutil

from tests.service.deployed.test_cluster import Cluster
from tests.service.harness import until
from tests.service.operations.tools import frozen


def test_a_job_fails_in_a_set_time_when_all_workers_are_gone(serve, load, tmp_path):
    with ExitStack() as stack:
        cluster = Cluster(tmp_path, stack)
        api = serve(dask_scheduler=cluster.address, dask_wait_seconds=2).api()
        portfolio = load(api)
        with frozen(*(psutil.Process(worker.pid) for worker in cluster.workers)):
            sent = api.post(f"{portfolio}/training-jobs", json={})
            until(lambda: any(cluster.client.processing().values()), what="the job to reach a worker")
            for worker in cluster.workers:
                worker.kill()
        job = api.get(f"{sent.headers['location']}?wait=30").json()
        assert (job["status"], job["error"]["code"]) == ("failed", "cluster_unavailable")
        assert "no workers" in job["error"]["detail"]
        cluster.add_worker()
        cluster.client.wait_for_workers(1, timeout=90)
        api.train(portfolio)
