"""The long-running commands: the server and the worker. Both drain on SIGTERM."""

import asyncio
import gc
import signal
import socket
import sqlite3
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from core.errors import InputError
from service.cli.opening import opened
from service.jobs.worker import Worker
from service.loading import loading
from service.logs import log
from service.store.database import WAITING_WRITES
from service.store.engines import may_corrupt_its_log
from service.usecases.access import keys
from service.usecases.context import Service

_THREADS = WAITING_WRITES + 48


def _drain(service: Service, worker: Worker, number: int) -> bool:
    """Tells the worker to stop. Returns True on a second Ctrl-C, which waits for nothing."""
    at_once = service.draining.is_set() and number == signal.SIGINT
    worker.stop(at_once=at_once)
    service.draining.set()
    return at_once


def _drain_on_signals(service: Service, worker: Worker) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _frame: _drain(service, worker, received))


def _warn_of_sqlite(service: Service) -> None:
    if service.database.file and may_corrupt_its_log(sqlite3.sqlite_version_info):
        detail = (
            "This SQLite has a very rare fault that can corrupt a database (the WAL-reset bug). "
            "For production, use a Python with SQLite 3.51.3 or later, or PostgreSQL."
        )
        log.warning("old_sqlite", version=sqlite3.sqlite_version, detail=detail)


def work(service: Service) -> None:
    _warn_of_sqlite(service)
    worker = Worker(service)
    _drain_on_signals(service, worker)
    log.info("working")
    worker.run()


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = (
            socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0] if ":" in host else socket.AF_INET
        )
        return socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        remedy = "Choose another --port or --host."
        raise InputError(
            "cannot_listen", f"Cannot listen on {host}:{port}: {error.strerror}. {remedy}"
        ) from None


def _answer(service: Service, worker: Worker, listener: socket.socket, started: Callable[[], None]) -> None:
    """Answers requests in this process, until it is told to stop."""
    with loading():
        import anyio.to_thread
        import uvicorn
        from threadpoolctl import threadpool_limits

        from service.app import with_middleware

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            anyio.to_thread.current_default_thread_limiter().total_tokens = _THREADS
            asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS))
            await super().startup(sockets)
            started()

        def handle_exit(self, sig: int, frame: object) -> None:
            self.force_exit = _drain(service, worker, sig)
            self.should_exit = True

    config = uvicorn.Config(
        with_middleware(service),
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=True,
        server_header=False,
        timeout_keep_alive=75,  # outlasts a load balancer's, so that it reuses no closing connection
        timeout_graceful_shutdown=round(service.settings.drain_seconds) + 1,
    )
    gc.set_threshold(20_000)  # by default, what a group of requests holds is scanned again and again
    # A long rating on a thread must leave the other cores, and frequent turns, to the event loop.
    threadpool_limits(1, "blas")
    sys.setswitchinterval(0.001)
    Server(config).run([listener])


def _answer_as_one_of_several(listener: socket.socket, started: Callable[[], None]) -> None:
    with opened() as service:
        _answer(service, Worker(service), listener, started)  # that worker is never run: the parent has one


def serve(service: Service, host: str, port: int, *, demo: bool, with_worker: bool, processes: int) -> None:
    with loading():
        from service.api.access import is_loopback
        from service.cli.supervising import supervise

    if not is_loopback(host) and not keys.has_keys(service):
        raise InputError(
            "no_api_key",
            f"With no API key the service is open to all, so it will not listen on {host}. "
            "Run `bonusmalus keys create --role admin`, or set BONUSMALUS_ADMIN_KEY.",
        )
    if demo and not with_worker:
        raise InputError("invalid_options", "The demo is trained by the worker: leave out --no-worker.")
    listener = _listen(host, port)
    _warn_of_sqlite(service)
    address = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
    worker = Worker(service)
    working = threading.Thread(target=worker.run, name="worker")

    def started() -> None:
        log.info("serving", address=address)

    if with_worker:
        working.start()
    try:
        if demo:
            from service.cli.demo import show

            show(service, address)
        if processes == 1:
            _answer(service, worker, listener, started)
            _drain_on_signals(service, worker)  # uvicorn has let go of them, and jobs may still be running
        else:
            _drain_on_signals(service, worker)
            supervise(_answer_as_one_of_several, listener, processes, service.draining, started)
    finally:
        worker.stop()
        if with_worker:
            working.join()
