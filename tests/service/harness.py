"""The real command as a process, and a client that talks to it over HTTP."""

import io
import json
import os
import ssl
import subprocess
import sys
import tempfile
import time
import uuid
import weakref
from pathlib import Path

import httpx
import polars as pl

COMMAND = str(Path(sys.executable).with_name("bonusmalus"))
ADMIN_KEY = "a-key-for-these-tests"
# No test speaks TLS, and each client would otherwise load every root certificate.
_NO_CERTIFICATES = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def environment(database_url, **settings):
    """This process's, less any settings of the developer's own."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("BONUSMALUS_")}
    settings = {"database_url": database_url, **settings}
    return kept | {f"BONUSMALUS_{name.upper()}": str(value) for name, value in settings.items()}


def until(condition, seconds=60, what="the condition"):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.03)
    return value


def ok(response, status=None):
    """The JSON of a response that must have succeeded."""
    assert response.status_code == status if status else response.is_success, response.text
    return response.json() if response.content else None


def refused(response, status, code=None):
    """The `detail` of a response that must be this problem."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert code in (None, response.json()["code"]), response.text
    return response.json()["detail"]


def as_bytes(table):
    """A file's content from bytes, text, a path, or a Polars table, which is written as CSV."""
    if isinstance(table, pl.DataFrame):
        return table.write_csv().encode()
    if isinstance(table, Path):
        return table.read_bytes()
    return table.encode() if isinstance(table, str) else table


class Client(httpx.Client):
    """Closes its connections when it is dropped, so that a test need not."""

    def __init__(self, address, **options):
        transport = httpx.HTTPTransport(verify=_NO_CERTIFICATES, trust_env=False)
        weakref.finalize(self, transport.close)
        super().__init__(base_url=address, transport=transport, timeout=120, trust_env=False, **options)


class Api(Client):
    """Methods that take `portfolio` take its path, as `define` returns it."""

    def __init__(self, address, key=None):
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        super().__init__(address, headers=headers)

    def define(self, columns, factors=None, **more):
        path = f"/v1/portfolios/p{uuid.uuid4().hex[:10]}"
        ok(self.put(path, json={"columns": columns, "factors": factors or {}, **more}), 201)
        return path

    def ended(self, response):
        """The job that a response started, once it has ended in any way."""
        job = ok(response, 202)
        while job["status"] in ("queued", "running"):
            job = ok(self.get(f"/v1/jobs/{job['id']}", params={"wait": 60}))
        return job

    def succeeded(self, response):
        job = self.ended(response)
        assert job["status"] == "succeeded", job["error"]
        return job

    def upload(self, portfolio, table, **options):
        """The result of an import that must succeed."""
        return self.succeeded(self.post(f"{portfolio}/imports", content=as_bytes(table), params=options))[
            "result"
        ]

    def train(self, portfolio, **options):
        """The model of a training that must succeed."""
        job = self.succeeded(self.post(f"{portfolio}/training-jobs", json=options))
        return ok(self.get(f"{portfolio}/models/{job['result']['model_version']}"))

    def coefficient(self, portfolio, policy_id, **options):
        return ok(self.get(f"{portfolio}/policies/{policy_id}/bonus-malus", params=options))

    def renew(self, portfolio, **options):
        """The result and the table of a renewal that must succeed."""
        job = self.succeeded(self.post(f"{portfolio}/renewals", json=options))
        table = self.get(f"/v1/jobs/{job['id']}/result", params={"format": "parquet"})
        assert table.is_success, table.text
        return job["result"], pl.read_parquet(io.BytesIO(table.content))


def spawn(command, folder, variables, out, errors):
    """Starts a command that appends to the files `out` and `errors`."""
    with out.open("a") as stdout, errors.open("a") as stderr:
        return subprocess.Popen(command, cwd=folder, env=variables, stdout=stdout, stderr=stderr)


class Process:
    """`bonusmalus ARGUMENTS`, run in `folder`. Settings are named as in `Settings`."""

    def __init__(self, folder, database_url, *arguments, **settings):
        self.folder, self.database_url = folder, database_url
        self._command = [COMMAND, *arguments]
        self._environment = environment(database_url, **settings)
        self.start()

    def start(self):
        self.log_file = self.folder / f"{uuid.uuid4().hex[:8]}.log"
        self.log_file.touch()
        self.process = spawn(self._command, self.folder, self._environment, self.log_file, self.log_file)

    @property
    def log(self):
        return self.log_file.read_text()

    def event(self, name):
        """The first log line of this name, waited for."""

        def found():
            whole = [
                line for line in self.log.splitlines() if f'"event":"{name}"' in line and line[-1] == "}"
            ]
            assert whole or self.process.poll() is None, self.log
            return whole

        return json.loads(until(found, 120, name)[0])

    @property
    def address(self):
        return self.event("serving")["address"]

    def api(self, key=None):
        return Api(self.address, key)

    def stop(self):
        """With SIGTERM. Returns the exit code."""
        self.process.terminate()
        try:
            return self.process.wait(60)
        finally:
            self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()


def serve(folder, database_url, *arguments, **settings):
    return Process(folder, database_url, "serve", "--port", "0", *arguments, **settings)


def run(folder, database_url, *arguments, **settings):
    """A command that ends by itself."""
    command = [COMMAND, *arguments]
    with tempfile.TemporaryDirectory() as said:
        files = Path(said, "out"), Path(said, "errors")
        for file in files:
            file.touch()
        process = spawn(command, folder, environment(database_url, **settings), *files)
        try:
            code = process.wait(300)
        finally:
            process.kill()
        return subprocess.CompletedProcess(command, code, *(file.read_text() for file in files))
