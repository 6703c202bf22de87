"""The image, built from the Dockerfile by buildah and run in a chroot, alone and as compose.yaml runs it.

No registry is asked: Debian's own Python, put together by debootstrap, stands in for the base image. Hosts
and ports move to loopback. What only an engine does is not tested: networks, restarts and PostgreSQL's image.
"""

import json
import os
import re
import shutil
import ssl
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
import psutil
import pytest
import yaml

from tests.service.harness import Api, ok, refused, until
from tests.service.postgres import free_port
from tests.shared import missing

ROOT = Path(__file__).parents[3]
COMPOSE = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]
KEY = "a-key-for-these-tests"
# The Dockerfile's base, and the release of Debian that has the same Python.
BASE, DEBIAN = "python:3.11-slim", "bookworm"
pytestmark = pytest.mark.timeout(1200)  # the build, on a busy machine or from a slow mirror


def _make_base(folder):
    """Makes a Debian with Python, whose pip trusts what this machine trusts, as behind a firm's proxy."""
    packages = "--include=python3-venv,python-is-python3"
    # In a namespace, so that what it mounts goes with it however it ends.
    command = ["unshare", "--mount", "debootstrap", "--variant=minbase", packages, DEBIAN, folder]
    subprocess.run(command, check=True)
    shutil.rmtree(folder / "var" / "cache" / "apt")
    shutil.copy(ssl.get_default_verify_paths().cafile or "/etc/ssl/certs/ca-certificates.crt", folder / "ca")
    # Not compiling halves the time.
    (folder / "etc" / "pip.conf").write_text("[global]\ncert = /ca\ntimeout = 180\ncompile = false\n")


class Image:
    """The image and one container of it, in a store of their own."""

    def __init__(self, root):
        self._command = ["buildah", f"--root={root}/store", f"--runroot={root}/run", "--storage-driver=vfs"]
        self._ports = {port: str(free_port()) for port in ("8000", "8786")}
        self.address = f"http://127.0.0.1:{self._ports['8000']}"
        _make_base(root / "base")
        base = self._buildah("from", "scratch")
        self._buildah("add", base, root / "base", "/")
        self._buildah("commit", "--rm", base, BASE)
        arguments = [f"--build-arg={name}={value}" for name, value in COMPOSE["api"]["build"]["args"].items()]
        # OCI's own format has no place for a health check.
        self._buildah(
            "build", "--isolation=chroot", "--pull-never", "--format=docker", *arguments, "-t=ours", ROOT
        )
        self.config = json.loads(self._buildah("inspect", "--type=image", "ours"))["Docker"]["config"]
        self._container = self._buildah("from", "--pull-never", "ours")

    def _buildah(self, *arguments):
        ended = subprocess.run([*self._command, *arguments], capture_output=True, text=True, check=False)
        assert ended.returncode == 0, ended.stdout + ended.stderr
        return ended.stdout.strip()

    def moved(self, text):
        text = re.sub(r"\b(8000|8786)\b", lambda port: self._ports[port[0]], text)
        return re.sub(r"0\.0\.0\.0|dask-scheduler", "127.0.0.1", text)

    def start(self, stack, command, **variables):
        """Runs a command as the image's user, with its variables and its volume, until `stack` ends."""
        given = [f"--env={name}={value}" for name, value in variables.items()]
        run = ["run", "--isolation=chroot", *given, self._container, "--", *map(self.moved, command)]
        process = psutil.Popen([*self._command, *run], stdin=subprocess.DEVNULL)
        stack.callback(_end, process)
        return process

    def run(self, *command):
        with ExitStack() as stack:
            return self.start(stack, command).wait(120)

    def is_healthy(self):
        return self.run(*self.config["Healthcheck"]["Test"][1:]) == 0

    def api(self, process):
        api = Api(self.address, KEY)

        def answers():
            assert process.poll() is None
            with suppress(httpx.TransportError):
                return api.get("/healthz")

        until(answers, 180, "the API")
        return api


def _end(process):
    """Kills all that buildah has started, upon which it tidies up and ends."""
    with suppress(psutil.NoSuchProcess):
        for each in _inside(process) if process.poll() is None else ():
            with suppress(psutil.NoSuchProcess):
                each.kill()
    process.wait(60)


def _inside(process):
    """The processes of the container, with the one by which buildah starts its command."""
    return [each for each in process.children(recursive=True) if each.uids().real != 0]


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    if os.geteuid() != 0:
        pytest.skip("only root can make the base image")
    for program in ("buildah", "debootstrap"):
        if not shutil.which(program):
            missing(f"{program} is not installed")
    root = tmp_path_factory.mktemp("image")
    try:
        yield Image(root)
    finally:
        shutil.rmtree(root)


def test_the_image_starts_serves_and_stops(image, load):
    assert not image.is_healthy()
    with ExitStack() as stack:
        server = image.start(stack, image.config["Cmd"], BONUSMALUS_ADMIN_KEY=KEY)
        api = image.api(server)
        assert image.is_healthy()
        (command,) = (each for each in _inside(server) if each.name() == "bonusmalus")
        assert command.uids().real == 10001
        refused(Api(image.address).get("/v1/portfolios"), 401)
        api.train(portfolio := load(api))
        assert api.get(f"{portfolio}/models/1/report").is_success  # the plots, and the packaged templates
        command.terminate()
        assert server.wait(60) == 0
    assert list(image.config["Volumes"]) == ["/data"]
    kept = "import os; assert sorted(os.listdir('/data')) == ['bonusmalus.db', 'files'], os.listdir('/data')"
    assert image.run("python", "-c", kept) == 0


def test_the_compose_services_read_saved_files_and_train_on_postgresql_and_dask(image, postgres, load):
    given = {
        "POSTGRES_PASSWORD": "unused",
        "BONUSMALUS_WEBHOOK_URL": "",  # as compose passes one that is not set
        "BONUSMALUS_WEBHOOK_SECRET": "",
        "BONUSMALUS_ADMIN_KEY": KEY,
        "BONUSMALUS_DASK_SCHEDULER": image.moved("tcp://dask-scheduler:8786"),
    }
    ours = {name: service for name, service in COMPOSE.items() if "build" in service}
    assert all(service["volumes"] == ["files:/data"] for service in ours.values())
    url, started = postgres.new_database(), {}
    with ExitStack() as stack:
        for name, service in ours.items():
            variables = {
                variable: re.sub(r"\$\{(\w+).*\}", lambda found: given[found[1]], value)
                for variable, value in service.get("environment", {}).items()
            }
            if variables:
                assert "@database:5432/" in variables["BONUSMALUS_DATABASE_URL"]
                variables["BONUSMALUS_DATABASE_URL"] = url
            command = service["command"]
            if command[0] == "dask":  # it would listen on every interface
                command = [*command, "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
            started[name] = image.start(stack, command, **variables)
        api = image.api(started["api"])
        for name in ("book.dta", "book.rds"):
            saved = ROOT / "tests" / "service" / "ingest" / "saved" / name
            assert ok(api.post("/v1/previews", content=saved.read_bytes()))["rows"] > 0
        assert api.train(portfolio := load(api))["version"] == 1
        assert api.renew(portfolio)[1].height == 2000
