"""The service on a disk that fills up: a small file system in memory, which only that server has mounted."""

import shutil
import subprocess
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest

from tests.service import examples, harness
from tests.service.harness import ok, refused
from tests.service.operations.tools import faults_logged, frozen, job_now, metric, reaches, spare
from tests.shared import missing

MEGABYTE = 2**20


class Disk:
    """A server with its `database` or its `files` on a disk of 24 MB."""

    def __init__(self, serve, monkeypatch, tmp_path, place, **settings):
        (folder := tmp_path / place).mkdir()
        mount = 'mount -t tmpfs -o size=24m tmpfs "$0" && exec "$@"'
        mounted = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, str(folder)]
        if not shutil.which("unshare") or subprocess.run([*mounted, "true"], check=False).returncode:
            missing("this user cannot mount a file system in a namespace of its own")
        spawn = harness.spawn
        monkeypatch.setattr(harness, "spawn", lambda command, *rest: spawn([*mounted, *command], *rest))
        self.server = serve(
            f"sqlite:///{tmp_path}/database/test.db", files_url=tmp_path / "files", **settings
        )
        self.api = self.server.api()
        self.folder = Path(f"/proc/{self.server.process.pid}/root{folder}")
        assert shutil.disk_usage(self.folder).total == 24 * MEGABYTE

    def fill(self, leaving=0):
        with suppress(OSError), (self.folder / "filler").open("ab") as file:
            file.write(bytes(shutil.disk_usage(self.folder).free - leaving))

    def make_room(self):
        (self.folder / "filler").unlink()


@pytest.fixture
def disk(serve, monkeypatch, tmp_path):
    yield partial(Disk, serve, monkeypatch, tmp_path)
    assert faults_logged(tmp_path) == []


def _failed_for_room(job, code):
    assert (job["status"], job["error"]["code"], job["attempts"]) == ("failed", code, 1)
    assert "is full" in job["error"]["detail"]


def test_an_import_too_large_for_the_disk_says_so_and_gives_the_room_back(disk):
    portfolio = examples.small_portfolio(api := (disk := disk("database")).api)
    before = ok(api.get(portfolio))
    disk.fill(leaving=2 * MEGABYTE)
    rows = "".join(f"{number:060},2023,0,1,private\n" for number in range(50_000))
    job = api.ended(api.post(f"{portfolio}/imports", content=examples.HISTORY + rows))
    _failed_for_room(job, "database_unavailable")
    assert ok(api.get(portfolio)) == before
    ok(api.get("/readyz"))
    assert metric(api, "bonusmalus_disk_free_bytes", place="database") > MEGABYTE


@pytest.mark.parametrize(
    ("place", "code"), [("database", "database_unavailable"), ("files", "storage_unavailable")]
)
def test_a_full_disk_shows_in_jobs_probes_and_metrics_until_there_is_room(disk, place, code):
    portfolio = examples.small_portfolio(api := (disk := disk(place)).api)
    assert metric(api, "bonusmalus_disk_full") == 0
    with frozen(spare(disk.server)):
        sent = api.post(f"{portfolio}/renewals", json={"period": 2024, "record": True})
        job = reaches(api, ok(sent), "running")
        disk.fill()
        assert "is full" in refused(api.get("/readyz"), 503, code)
        assert metric(api, "bonusmalus_disk_full", place=place) == metric(api, "bonusmalus_disk_full") == 1
        refused(api.post(f"{portfolio}/imports", content=examples.HISTORY), 503, code)
        assert api.coefficient(portfolio, "A")["coefficient"] == pytest.approx(examples.CLAIM_FREE)
    _failed_for_room(job_now(api, job, wait=60), code)
    disk.make_room()
    ok(api.get("/readyz"))
    assert metric(api, "bonusmalus_disk_full") == 0
    assert api.renew(portfolio, period=2024, record=True)[1].height == 3


def test_an_erasure_with_no_room_to_rebuild_gives_its_counts_and_is_finished_later(disk):
    portfolio = examples.small_portfolio(api := (disk := disk("database", retention_hours=1 / 3600)).api)
    api.upload(portfolio, examples.HISTORY + "".join(f"{n:060},2023,0,1,private\n" for n in range(30_000)))
    ok(api.put(f"{portfolio}/policies/ZX-4471/periods/2023", json=examples.period()))
    file, log = disk.folder / "test.db", disk.folder / "test.db-wal"
    harness.until(lambda: log.stat().st_size == 0, what="the sweep")
    disk.fill(leaving=2 * MEGABYTE)
    erasure = ok(api.post(f"{portfolio}/policies/ZX-4471/erasure"))
    assert erasure["erased"]["periods"] == 1
    assert [warning["code"] for warning in erasure["warnings"]] == ["rebuilding_pending"]
    harness.until(lambda: log.stat().st_size == 0, what="the sweep")
    size = file.stat().st_size
    disk.make_room()
    harness.until(lambda: file.stat().st_size < size, what="the file to be rebuilt, which packs it")
    assert ok(api.post(f"{portfolio}/policies/ZX-4471/erasure"))["warnings"] == []
