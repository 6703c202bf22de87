"""This module calls a function in a process of its own, so that no file can crash or fill the caller's.

Run as a module, it takes the pickled call on standard input and pickles the answer back.
"""

import os
import pickle
import pkgutil
import signal
import subprocess
import sys
from collections.abc import Mapping
from typing import Any

from core.errors import BonusMalusError, InputError

SECONDS = 600
_PR_SET_PDEATHSIG = 1


def call_apart(function: str, *arguments: object, environment: Mapping[str, str] | None = None) -> Any:
    """Calls the function named as `module:name`, which this process need not import."""
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__, str(os.getpid())],
            input=pickle.dumps((function, arguments)),
            capture_output=True,
            env={**os.environ, **(environment or {}), "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            timeout=SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise InputError(
            "file_too_large", f"The file was not read within {SECONDS} seconds. Send a part of its rows."
        ) from None
    if child.returncode < 0:  # ended by a signal: a library's parser gave up, or memory ran out
        raise InputError("damaged_file", "The file is damaged, or too large to read. Save it again, as CSV.")
    if child.returncode:
        raise ChildProcessError(child.stderr.decode(errors="replace")[-2000:])
    answer = pickle.loads(child.stdout)
    if isinstance(answer, BonusMalusError | OSError):
        raise answer
    return answer


def confine(memory_bytes: int) -> None:
    """Limits this process's memory and processor time."""
    if sys.platform == "linux":
        import resource

        for kind, most in {resource.RLIMIT_DATA: memory_bytes, resource.RLIMIT_CPU: SECONDS}.items():
            given = (limit for limit in resource.getrlimit(kind) if limit != resource.RLIM_INFINITY)
            resource.setrlimit(kind, (min([most, *given]),) * 2)


def _end_with(caller: int) -> None:
    """Has Linux kill this process when its caller ends, as when a job is cancelled."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != caller:  # it has ended already
            sys.exit(1)


def _answer() -> None:
    # What a library prints must not mix with the answer.
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)
        function, arguments = pickle.load(sys.stdin.buffer)
        try:
            answer = pkgutil.resolve_name(function)(*arguments)
        except (BonusMalusError, OSError) as refusal:
            answer = refusal
        pickle.dump(answer, answers)


if __name__ == "__main__":
    _end_with(int(sys.argv[1]))
    _answer()
