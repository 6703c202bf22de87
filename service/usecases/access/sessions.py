"""Signing in to the console.

The browser holds a random token, and the database holds the key masked by that token. Neither alone tells
the key. Together they give it back on each request, so a session has its key's role and ends with it.
"""

import datetime as dt
import hashlib
import secrets

from service.store.database import query_of
from service.store.schema import now
from service.store.tables import sessions
from service.usecases.access import keys
from service.usecases.context import Caller, Service

LIFETIME = dt.timedelta(hours=12)


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


def _mask(token: str, key: bytes) -> bytes:
    """Masking twice gives the key again."""
    pad = hashlib.shake_256(token.encode()).digest(len(key))
    return bytes(one ^ other for one, other in zip(key, pad, strict=True))


def begin(service: Service, key: str) -> str:
    """The token of a new session."""
    with service.database.read() as connection:
        keys.identify(query_of(connection), service.settings, key)
    token = secrets.token_urlsafe(32)
    with service.database.write() as connection:
        sessions.expire(connection, now() - LIFETIME)
        sessions.add(connection, _digest(token), _mask(token, key.encode()).hex())
    return token


def identify(service: Service, token: str | None) -> Caller:
    with service.database.read() as connection:
        key = None
        if token and (masked := sessions.masked_key(connection, _digest(token), now() - LIFETIME)):
            key = _mask(token, bytes.fromhex(masked)).decode()
        return keys.identify(query_of(connection), service.settings, key)


def end(service: Service, token: str) -> None:
    with service.database.write() as connection:
        sessions.delete(connection, _digest(token))
