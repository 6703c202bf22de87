"""A pytest plugin that forks each command from a process that has imported it, which spares a second."""

import multiprocessing
import os
import subprocess
import sys

import pytest

from tests.service import harness

# These tests are about the command as it is installed, so there it starts from nothing.
FROM_NOTHING = ["deployed/*", "clients/*", "test_wheel.py", "test_guide.py", "laws.py", "test_children.py"]
_SPAWN = harness.spawn

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tests.service.preloaded"])


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """A hook and no fixture, so that it also holds for the servers that a module or the session shares."""
    forks = sys.platform == "linux" and not any(map(item.path.match, FROM_NOTHING))
    harness.spawn = Fork if forks else _SPAWN


def _command(command, folder, variables, out, errors):
    from bonusmalus._command import main
    from tests.service import nursery

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    for descriptor, file in (1, out), (2, errors):
        os.dup2(opened := os.open(file, os.O_WRONLY | os.O_APPEND), descriptor)
        os.close(opened)
    sys.argv = command
    if command[1:2] in (["serve"], ["worker"]):
        nursery.install()
    main()


class Fork:
    """Takes the place of `harness.spawn`, and has what the tests use of a `subprocess.Popen`."""

    def __init__(self, command, folder, variables, out, errors):
        arguments = [str(word) for word in command], folder, variables, out, errors
        self._process = _FORKS.Process(target=_command, args=arguments, daemon=True)
        self._process.start()
        self.pid, self.terminate, self.kill = self._process.pid, self._process.terminate, self._process.kill

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if (code := self.poll()) is None:
            raise subprocess.TimeoutExpired("bonusmalus", timeout)
        return code
