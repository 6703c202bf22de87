"""What every use case is given: the service's resources, and who is calling."""

import datetime as dt
import hashlib
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from core.errors import InputError
from core.model import Model
from service.settings import DATA_FOLDER, Settings
from service.store.database import Connection, Database
from service.store.files import Files
from service.store.quick import QuickReads
from service.store.tables import idempotency
from service.store.tables.keys import Role as Role
from service.usecases.together import Together


@dataclass(frozen=True)
class Service:
    settings: Settings
    database: Database
    quick: QuickReads
    files: Files
    # Tells this process's worker, if it has one, not to wait for its next look at the queue.
    job_added: threading.Event = field(default_factory=threading.Event)
    # The ids of the jobs that this process's worker runs. Who waits for one need not ask the database.
    running_here: set[str] = field(default_factory=set)
    # Set when the process has been told to stop, so that no request goes on waiting for a job.
    draining: threading.Event = field(default_factory=threading.Event)
    # By portfolio id and version. Neither is ever reused and a model never changes, so none goes stale.
    models: dict[tuple[int, int], Model] = field(default_factory=dict)
    together: Together = field(default_factory=Together)

    def close(self) -> None:
        self.quick.close()
        self.database.close()


def open_service(settings: Settings) -> Service:
    database = Database(settings.database_url, settings.busy_seconds)
    folder = Path(f"{database.file}-files") if database.file else DATA_FOLDER.resolve() / "files"
    url = settings.files_url or str(folder)
    # Absolute, since Dask's workers start from other folders.
    files = Files(url if "://" in url else str(Path(url).expanduser().resolve()))
    return Service(settings, database, QuickReads(database), files)


@dataclass(frozen=True, slots=True)
class Caller:
    """Who is calling, and the limits of their key."""

    name: str
    role: Role
    portfolios: frozenset[str] | None = None  # None is all of them
    deny: frozenset[str] = frozenset()
    expires_at: dt.datetime | None = None
    idempotency_key: str | None = None
    request: str = ""  # a digest of what was sent with that key


def _stored_key(caller: Caller) -> str:
    return hashlib.sha256(f"{caller.name}\n{caller.idempotency_key}".encode()).hexdigest()


class Repeats:
    """What the `Idempotency-Key`s of some callers have made. It holds the keys until the transaction ends."""

    def __init__(self, connection: Connection, callers: Iterable[Caller]) -> None:
        keys = {_stored_key(caller) for caller in callers if caller.idempotency_key is not None}
        self._connection = connection
        self._earlier = idempotency.find(connection, keys) if keys else {}
        self._new: dict[str, idempotency.Use] = {}

    def once(self, caller: Caller, make: Callable[[], str]) -> str:
        """The id of what `make` creates, or of what an earlier request with the caller's key created."""
        if caller.idempotency_key is None:
            return make()
        key = _stored_key(caller)
        if (use := self._earlier.get(key) or self._new.get(key)) is None:
            use = self._new[key] = idempotency.Use(caller.request, make())
        elif use.request != caller.request:
            raise InputError(
                "idempotency_key_reused",
                f"The Idempotency-Key {caller.idempotency_key!r} was sent before with another request. "
                "Use a new key for each new request.",
            )
        return use.made

    def store(self) -> None:
        """Writes the keys that were new. Call it last, before the commit."""
        if self._new:
            idempotency.add(self._connection, self._new)


def once(connection: Connection, caller: Caller, make: Callable[[], str]) -> str:
    """Does `Repeats.once` for a request that has a transaction to itself."""
    repeats = Repeats(connection, [caller])
    made = repeats.once(caller, make)
    repeats.store()
    return made
