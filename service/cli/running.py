"""The long-running commands: the server and the worker. Both drain on SIGTERM."""

import gc
import signal
import socket
import threading
from collections.abc import Callable

from core.errors import InputError
from service.jobs.worker import Worker
from service.logs import log
from service.usecases import keys
from service.usecases.context import Service


def _on_signals(stop: Callable[[], None]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop())


def work(service: Service) -> None:
    worker = Worker(service)
    _on_signals(worker.stop)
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


def serve(service: Service, host: str, port: int, *, demo: bool, with_worker: bool) -> None:
    import uvicorn

    from service.api.access import is_loopback
    from service.app import create_app

    if not is_loopback(host) and not keys.has_keys(service):
        raise InputError(
            "no_api_key",
            f"With no API key the service is open to all, so it will not listen on {host}. "
            "Run `bonusmalus keys create --role admin`, or set BONUSMALUS_ADMIN_KEY.",
        )
    if demo and not with_worker:
        raise InputError("invalid_options", "The demo is trained by the worker: leave out --no-worker.")
    listener = _listen(host, port)
    address = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
    worker = Worker(service)
    working = threading.Thread(target=worker.run, name="worker")

    class Server(uvicorn.Server):
        def handle_exit(self, sig: int, frame: object) -> None:
            worker.stop()
            service.draining.set()
            self.force_exit = self.should_exit and sig == signal.SIGINT
            self.should_exit = True

    if with_worker:
        working.start()
    try:
        config = uvicorn.Config(
            create_app(service),
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=True,
            server_header=False,
            timeout_keep_alive=75,  # outlasts a load balancer's, so that it reuses no closing connection
            timeout_graceful_shutdown=round(service.settings.drain_seconds) + 1,
        )
        if demo:
            from service.cli.demo import show

            show(service, address)
        gc.freeze()  # what the imports built is never garbage, and scanning it would stall quotes
        log.info("serving", address=address)
        Server(config).run([listener])
    finally:
        worker.stop()
        if with_worker:
            working.join()
