"""The service as it is deployed: from its image, behind nginx and PgBouncer, on S3, Dask and odd databases.

These tests start servers of their own, all on loopback. `make test-deployed` runs them.
"""

import os
import pwd
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.service import harness
from tests.shared import missing


@pytest.fixture
def serve(tmp_path):
    """Starts the service, on SQLite unless a URL is given, and ends it after the test."""
    with ExitStack() as stack:

        def start(url=f"sqlite:///{tmp_path}/test.db", *arguments, **settings):
            stack.callback((server := harness.serve(tmp_path, url, *arguments, **settings)).kill)
            return server

        yield start


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="module")
def daemon():
    """Runs a program in a folder that holds `files`, waits for its port, and ends it after the module."""
    with ExitStack() as stack:

        def start(port, program, *arguments, files=None, unprivileged=False):
            if not (found := shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin")):
                missing(f"{program} is not installed")
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bonusmalus-")))
            for name, text in (files or {}).items():
                (folder / name).write_text(text)
            owner = {}
            if unprivileged and os.geteuid() == 0:
                nobody = pwd.getpwnam("nobody")
                os.chown(folder, nobody.pw_uid, nobody.pw_gid)
                owner = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            log = stack.enter_context((folder / "log").open("w"))
            process = subprocess.Popen([found, *arguments], cwd=folder, stdout=log, stderr=log, **owner)
            stack.callback(process.wait)
            stack.callback(process.terminate)
            harness.until(lambda: _listens(port) or process.poll() is not None, what=program)
            assert process.poll() is None, (folder / "log").read_text()
            return process

        yield start
