"""Plays the worked cases and the laws, which were written outside the project, against a server.

`make test-laws` runs this file. The cases, the laws and their runners are read in place from the test data.
"""

import subprocess
import sys

import pytest

from tests.service import harness
from tests.shared import shared_file

CASES = ["rating", "policies", "billing", "models", "renewing"]
LIVES = {"rating": 20, "renewing": 5}


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    folder = tmp_path_factory.mktemp("laws")
    server = harness.serve(folder, f"sqlite:///{folder}/laws.db")
    try:
        yield server.address
    finally:
        server.stop()


def assert_holds(runner, *arguments):
    # -B leaves no bytecode among the test data.
    command = [sys.executable, "-B", shared_file(runner), *arguments]
    ended = subprocess.run(command, capture_output=True, text=True)
    if ended.returncode:
        pytest.fail(ended.stdout + ended.stderr, pytrace=False)


@pytest.mark.parametrize("name", CASES)
def test_the_cases_hold(address, name):
    assert_holds("cases/run", address, shared_file(f"cases/{name}.yaml"))


@pytest.mark.parametrize("laws", LIVES)
def test_random_lives_obey_each_law(address, laws):
    assert_holds("laws/run", address, laws, "--lives", str(LIVES[laws]))
