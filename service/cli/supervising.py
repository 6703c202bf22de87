"""Several API processes on one socket, for `serve --workers`. They are replaced if they die."""

import multiprocessing
import os
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from multiprocessing.synchronize import Semaphore
from pathlib import Path

from service.api.metrics import SHARED_FOLDER, mark_of
from service.errors import ServiceError
from service.logs import log

# Serves on the socket until told to stop, and calls the function once it answers.
Serve = Callable[[socket.socket, Callable[[], None]], None]
_SPAWN = multiprocessing.get_context("spawn")  # a fork would copy this process's threads and connections
_LOOK_SECONDS = 0.2


def _stop_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        signal.raise_signal(signal.SIGTERM)


def _run(serve: Serve, listener: socket.socket, ready: Semaphore) -> None:
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    serve(listener, ready.release)


def supervise(
    serve: Serve, listener: socket.socket, count: int, stopping: threading.Event, started: Callable[[], None]
) -> None:
    """Keeps `count` processes serving until `stopping` is set, and then waits while they drain."""
    ready = _SPAWN.Semaphore(0)
    with tempfile.TemporaryDirectory(prefix="bonusmalus-metrics-") as folder:
        os.environ[SHARED_FOLDER] = folder

        def start() -> BaseProcess:
            (process := _SPAWN.Process(target=_run, args=(serve, listener, ready))).start()
            mark_of(Path(folder), process.pid).touch()
            return process

        processes, awaited = [start() for _ in range(count)], count
        try:
            while (
                not stopping.is_set()
            ):  # no `wait`: a signal's handler sets it on this thread, and could deadlock
                time.sleep(_LOOK_SECONDS)
                while awaited and ready.acquire(block=False):
                    awaited -= 1
                    if not awaited:
                        started()
                for place, process in enumerate(processes):
                    if process.is_alive() or stopping.is_set():
                        continue
                    if awaited:
                        raise ServiceError(
                            "cannot_start", "An API process ended as it started. Read the log."
                        )
                    log.warning("api_process_replaced", pid=process.pid, exit_code=process.exitcode)
                    mark_of(Path(folder), process.pid).unlink(missing_ok=True)
                    processes[place] = start()
        finally:
            listener.close()
            for process in processes:
                process.terminate()
            for process in processes:
                process.join()
