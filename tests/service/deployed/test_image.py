"""The commands of the Dockerfile and of compose.yaml, read from those files and run with no Docker engine.

The image's folders move under a temporary one, and its hosts and ports to loopback. What only an engine
does is not tested: the base images, the user, the volumes and the network.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
import yaml

from tests.service.harness import Api, environment, refused, until
from tests.service.postgres import free_port

ROOT = Path(__file__).parents[3]
COMPOSE = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]
KEY = "a-key-for-these-tests"


def _stages():
    stages = []
    for line in (ROOT / "Dockerfile").read_text().splitlines():
        word, _, rest = line.partition(" ")
        if word == "FROM":
            stages.append([])
        elif word not in ("", "#"):
            stages[-1].append((word, rest))
    return stages


BUILD, FINAL = _stages()


class Image:
    def __init__(self, root):
        self.root = root
        self._ports = {port: str(free_port()) for port in ("8000", "8786")}
        self.address = f"http://127.0.0.1:{self._ports['8000']}"

    def moved(self, text):
        text = re.sub(r"\b(8000|8786)\b", lambda port: self._ports[port[0]], text)
        text = re.sub(r"0\.0\.0\.0|dask-scheduler", "127.0.0.1", text)
        return re.sub(r"/(opt/bonusmalus|data|src)\b", lambda folder: f"{self.root}{folder[0]}", text)

    def build(self, **arguments):
        (source := Path(self.moved(dict(BUILD)["WORKDIR"]))).mkdir()
        allowed = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        # To pip, "0" here means --no-compile, which halves the time.
        variables = os.environ | arguments | {"PATH": path, "PIP_NO_COMPILE": "0"}
        for word, rest in BUILD:
            if word == "COPY":
                *names, target = rest.split()
                for name in names:
                    assert name.split("/")[0] in allowed, f".dockerignore hides {name}"
                    if (ROOT / name).is_dir():
                        shutil.copytree(ROOT / name, source / target)
                    else:
                        (source / target).mkdir(exist_ok=True)
                        shutil.copy(ROOT / name, source / target)
            elif word == "RUN":
                subprocess.run(self.moved(rest), shell=True, cwd=source, env=variables, check=True)
        shutil.rmtree(source)  # the final stage has only what was installed
        Path(self.moved(dict(FINAL)["WORKDIR"])).mkdir()

    def start(self, stack, command, **variables):
        built_in = dict(os.path.expandvars(self.moved(rest)).split("=", 1) for w, rest in FINAL if w == "ENV")
        process = subprocess.Popen(
            [self.moved(part) for part in command],
            cwd=self.moved(dict(FINAL)["WORKDIR"]),
            env=environment("") | {"PYTHONPATH": ""} | built_in | variables,
        )
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    def is_healthy(self, stack):
        return self.start(stack, json.loads(dict(FINAL)["HEALTHCHECK"].partition(" CMD ")[2])).wait() == 0

    def api(self, process):
        api = Api(self.address, KEY)

        def answers():
            assert process.poll() is None
            try:
                return api.get("/healthz")
            except httpx.TransportError:
                return None

        until(answers, 180, "the API")
        return api


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    made = Image(tmp_path_factory.mktemp("image"))
    made.build(**COMPOSE["api"]["build"]["args"])
    yield made
    shutil.rmtree(made.root)


def test_the_image_starts_serves_and_stops(image, load):
    assert dict(FINAL)["USER"].partition(":")[0] not in ("0", "root")
    with ExitStack() as stack:
        assert not image.is_healthy(stack)
        server = image.start(stack, json.loads(dict(FINAL)["CMD"]), BONUSMALUS_ADMIN_KEY=KEY)
        api = image.api(server)
        assert image.is_healthy(stack)
        refused(Api(image.address).get("/v1/portfolios"), 401)
        api.train(portfolio := load(api))
        assert api.get(f"{portfolio}/models/1/report").is_success  # the plots, and the packaged templates
        server.terminate()
        assert server.wait(60) == 0
    assert {"bonusmalus.db", "files"} <= {
        path.name for path in Path(image.moved(dict(FINAL)["VOLUME"])).iterdir()
    }


def test_the_compose_services_train_on_postgresql_and_dask(image, postgres, load):
    given = {
        "POSTGRES_PASSWORD": "unused",
        "BONUSMALUS_ADMIN_KEY": KEY,
        "BONUSMALUS_DASK_SCHEDULER": image.moved("tcp://dask-scheduler:8786"),
    }
    ours = {name: service for name, service in COMPOSE.items() if "build" in service}
    assert all(service["volumes"] == [f"files:{dict(FINAL)['VOLUME']}"] for service in ours.values())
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
            stack.callback(started[name].wait, 60)
            stack.callback(started[name].terminate)  # Dask's worker then ends its own child
        api = image.api(started["api"])
        assert api.train(portfolio := load(api))["version"] == 1
        assert api.renew(portfolio)[1].height == 2000
