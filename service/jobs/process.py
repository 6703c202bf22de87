"""A worker's handle on one child process."""

import json
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from service.settings import Settings
from service.store.tables.jobs import Job

# Quotes come first when the cores are shared. Any more, and a busy machine starves a job that holds locks.
_NICENESS = 10


class Child:
    def __init__(self, settings: Settings, wake: threading.Event) -> None:
        self.progress = ("starting", 0.0)
        self.idle = True
        self.retire = False
        self.no_room: dict[str, Any] | None = None  # the problem, if a full disk stopped its last job
        self._wake = wake
        self._process = subprocess.Popen(
            # -P: a folder named `core` where the service was started must not be taken for ours.
            [sys.executable, "-P", "-m", "service.jobs.child"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": _python_path()},
            process_group=None if sys.platform == "win32" else 0,  # Ctrl-C is for the worker alone
        )
        if sys.platform != "win32":
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, self._process.pid, max(_NICENESS, os.nice(0)))
        self._send(settings)
        threading.Thread(target=self._listen, daemon=True).start()

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def start(self, job: Job, scratch: Path) -> None:
        self.progress, self.idle, self.no_room = ("starting", 0.0), False, None
        self._send((job, str(scratch)))

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            if self._process.stdin:
                self._process.stdin.close()

    def _send(self, order: Any) -> None:
        assert self._process.stdin
        with suppress(OSError):  # its death shows in `alive`
            self._process.stdin.write(pickle.dumps(order))
            self._process.stdin.flush()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines, suppress(ValueError):  # a kill may cut the last line short
            for line in lines:
                message = json.loads(line)
                if "ended" in message:
                    self.retire, self.no_room, self.idle = message["retire"], message["no_room"], True
                    self._wake.set()
                else:
                    self.progress = message["stage"], min(max(message["fraction"], self.progress[1]), 1.0)
        self._wake.set()


def _python_path() -> str:
    """The child's PYTHONPATH, by which it finds this code in a checkout that is not installed."""
    root = Path(__file__).resolve().parents[2]
    own = [str(root)] if (root / "pyproject.toml").exists() else []
    return os.pathsep.join(filter(None, [*own, os.environ.get("PYTHONPATH")]))
