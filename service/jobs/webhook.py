"""Posts each event to the operator's webhook, in order, signed as Standard Webhooks specifies.

Every worker runs a sender, and a lease in the database lets one of them send at a time. An event is marked
as sent only after the receiver has taken it, so a sender that dies in between leaves it to be sent again.
"""

import base64
import hmac
import http.client
import secrets
import threading
import time
from contextlib import closing, suppress
from urllib.parse import urlsplit

from service.errors import Unavailable
from service.logs import failure, log
from service.settings import webhook_key
from service.store.tables import events
from service.store.tables.events import Event
from service.usecases.context import Service
from service.usecases.events import publish

_LOOK_SECONDS = 0.2
_LOCK_SECONDS = 0.25
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 300.0


def pause_after(failures: int) -> float:
    """The seconds to wait after so many failures in a row: half a second, doubled each time."""
    return min(_FIRST_PAUSE * 2.0 ** min(failures - 1, 20), _LONGEST_PAUSE)


def post(url: str, key: bytes, event: Event, timeout: float) -> int:
    """Sends one event, and returns the answer's status. `http.client` follows no redirect."""
    body, second = event.model_dump_json().encode(), int(time.time())
    signature = hmac.digest(key, f"{event.id}.{second}.".encode() + body, "sha256")
    headers = {
        "content-type": "application/json",
        "webhook-id": str(event.id),
        "webhook-timestamp": str(second),
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }
    parts = urlsplit(url)
    connect = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
    with closing(connect(parts.netloc, timeout=timeout)) as connection:
        connection.request("POST", parts._replace(scheme="", netloc="", fragment="").geturl(), body, headers)
        return connection.getresponse().status


class Sender(threading.Thread):
    """The thread of a worker that sends events, for as long as it holds the lease."""

    def __init__(self, service: Service, url: str, secret: str) -> None:
        super().__init__(name="webhook", daemon=True)
        self._database, self._url, self._key = service.database, url, webhook_key(secret)
        self._timeout = service.settings.lease_seconds
        self._token = secrets.token_hex(8)
        self._stopped = threading.Event()
        self._sent = 0  # the last event that the receiver took from this sender
        self._failed = 0  # the last that it did not take
        self._failures, self._retry_at = 0, 0.0

    def stop(self) -> None:
        """Ends the thread. A post that is under way gets a moment, and is otherwise sent again later."""
        self._stopped.set()
        self.join(2)

    def run(self) -> None:
        pause = 0.0
        while not self._stopped.wait(pause):
            try:
                pause = self._step()
            except Unavailable:
                pause = 1
            except Exception as error:
                log.error("webhook_fault", **failure(error))
                pause = 1
        with suppress(Unavailable), self._database.write(_LOCK_SECONDS, silent=self._timeout) as connection:
            events.lease_sending(connection, self._token, 0, self._sent)  # so that another need not wait

    def _next(self) -> Event | None:
        """Stores how far this sender has come, and gives the next event if it is this sender's to send."""
        publish(self._database)
        with self._database.read() as connection:
            if not events.may_send(connection, self._token):
                return None
        with self._database.write(_LOCK_SECONDS, silent=self._timeout) as connection:
            # The lease outlasts one post, which may wait to connect, to send and for the answer.
            return events.lease_sending(connection, self._token, 4 * self._timeout, self._sent)

    def _step(self) -> float:
        """Sends the next event, if one is due. Returns the seconds until the next step."""
        if (event := self._next()) is None:
            return _LOOK_SECONDS
        if event.id != self._failed:
            self._failures = 0
        elif (left := self._retry_at - time.monotonic()) > 0:
            return min(left, self._timeout)  # each step renews the lease
        try:
            cause: int | str = post(self._url, self._key, event, self._timeout)
        except (OSError, http.client.HTTPException) as error:
            cause = type(error).__name__
        if cause in range(200, 300):
            self._sent = event.id
            return 0
        self._failed, self._failures = event.id, self._failures + 1
        pause = pause_after(self._failures)
        self._retry_at = time.monotonic() + pause
        log.warning("webhook_failed", event_id=event.id, cause=cause, failures=self._failures, pause=pause)
        return min(pause, self._timeout)
