"""The process that runs jobs, one after another, so that a fit never slows or kills the API.

It reads pickled orders from its worker on standard input, and answers in lines of JSON.
"""

import gc
import importlib
import json
import os
import pickle
import queue
import re
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from core.errors import BonusMalusError
from service import logs
from service.errors import NoRoom, ServiceError, Unavailable, is_full_disk, problem_of
from service.jobs.attempt import MAX_ATTEMPTS, Attempt, LeaseLost
from service.jobs.watching import KINDS
from service.loading import loading
from service.usecases.context import open_service

# After a job that took more than this, a fresh process gives the memory back.
_RETIRE_KIB = 700_000


def _listen(orders: queue.SimpleQueue[Any]) -> None:
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            orders.put(pickle.load(sys.stdin.buffer))
    os._exit(0)  # the worker is gone, and nobody is renewing the lease


def _may_pass(error: Unavailable, attempts: int) -> bool:
    """Whether to leave the job for another attempt, rather than fail it with this as the cause."""
    if error.code == "storage_unavailable":
        return attempts < MAX_ATTEMPTS
    return error.code != "database_timeout"  # the same statement would take as long again


def _run(attempt: Attempt) -> None:
    job = attempt.job
    try:
        attempt.scratch.mkdir(0o700, parents=True)
        kind = KINDS[job.kind]
        kind.run(attempt, kind.order.model_validate(job.options))
    except (LeaseLost, NoRoom):
        raise
    except Unavailable as error:
        if _may_pass(error, job.attempts):
            raise
        attempt.fail(error)
    except BonusMalusError as error:
        attempt.fail(error)
    except BaseException as error:  # a panic in Polars is no Exception
        if is_full_disk(error):
            raise NoRoom.for_files() from error
        fault = getattr(error, "strerror", None) or type(error).__name__
        detail = f"The job met a fault ({fault}) and stored nothing. Look for {job.id} in the log."
        attempt.fail(ServiceError("internal_error", detail))
        # Not before: a job that was cancelled trips over its missing files, which is no fault.
        logs.log.error("job_crashed", job_id=job.id, **logs.failure(error))


def _is_swollen() -> bool:
    if sys.platform == "win32":
        return True
    if sys.platform == "linux":  # whose `ru_maxrss` starts at the peak of the process that started this one
        found = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
        return not found or int(found[1]) > _RETIRE_KIB
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak > _RETIRE_KIB * (1024 if sys.platform == "darwin" else 1)


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # the worker drains, then ends this process
        signal.signal(number, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # a library's print must not reach the worker

    def tell(**message: Any) -> None:
        answers.write(json.dumps(message) + "\n")

    orders: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(orders,), daemon=True).start()
    service = open_service(orders.get())
    logs.configure(service.settings.log_level)
    with loading():
        for module in [
            module for kind in KINDS.values() for module in kind.preload
        ]:  # while it has nothing else to do
            if orders.empty():
                importlib.import_module(module)
    gc.set_threshold(20_000)  # by default, the rows of a recorded renewal are scanned again and again
    while True:
        job, scratch = orders.get()
        attempt = Attempt(service, job, Path(scratch), lambda stage, part: tell(stage=stage, fraction=part))
        no_room = None
        try:
            _run(attempt)
        except NoRoom as error:  # the worker fails the job, since not even that may be written just now
            no_room = problem_of(error)
        except (LeaseLost, Unavailable):  # the worker queues the job again if it still holds it
            pass
        tell(ended=True, retire=_is_swollen(), no_room=no_room)


if __name__ == "__main__":
    main()
