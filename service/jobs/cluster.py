"""Shards on Dask distributed. Each worker loads its own, and a lost one is loaded again elsewhere."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from core.numerics.shards import Shards
from service.errors import ServiceError
from service.jobs.copying import Spread

T = TypeVar("T")
R = TypeVar("R")

_CONNECT_SECONDS = 10
_LOOK_SECONDS = 1


class _NoWorkers(Exception):
    """The cluster has had no worker for longer than a job waits."""


def _apply(call: tuple[Callable[..., R], tuple[Any, ...]], shard: Any, *, load: bool) -> R:
    function, arguments = call
    return function(shard() if load else shard, *arguments)


@dataclass(frozen=True)
class _ClusterShards(Generic[T]):
    client: Any
    patience: float  # how many seconds the cluster may be without a worker
    shards: Sequence[Any]  # loaders, or futures of what was derived from them
    load: bool

    def _submit(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> list[Any]:
        # Inside a partial, Dask does not search the arguments for keys and tasks of its own.
        task = partial(_apply, (function, arguments), load=self.load)
        return [self.client.submit(task, shard, pure=False) for shard in self.shards]

    def map(self, fn: Callable[..., R], *args: Any) -> list[R]:
        # Dask would wait for a worker for ever, so it waits on a thread, which ends when the client closes.
        waiter = ThreadPoolExecutor(1)
        results = waiter.submit(self.client.gather, self._submit(fn, args))
        waiter.shutdown(wait=False)
        last_worker = time.monotonic()
        while not wait([results], _LOOK_SECONDS).done:
            if self.client.nthreads():
                last_worker = time.monotonic()
            elif time.monotonic() - last_worker > self.patience:
                raise _NoWorkers
        return list(results.result())

    def derive(self, fn: Callable[..., R], *args: Any) -> Shards[R]:
        return _ClusterShards(self.client, self.patience, self._submit(fn, args), load=False)


def _failed(address: str, cause: str, remedy: str) -> ServiceError:
    return ServiceError(
        "cluster_unavailable",
        f"The Dask scheduler at {address} {cause}. {remedy}, "
        "or unset BONUSMALUS_DASK_SCHEDULER to run locally.",
    )


@contextmanager
def cluster(address: str, patience: float) -> Iterator[Spread]:
    """Connects to a scheduler, and gives what `local_shards` is on one machine."""
    try:
        import distributed
        from distributed.comm.core import CommClosedError
    except ImportError:
        raise _failed(address, "needs Dask, which is not installed", "Install bonusmalus[dask]") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise _failed(address, "cannot be reached", "Start it, correct the address") from error
    with client:
        try:
            yield partial(_ClusterShards, client, patience, load=True)
        except _NoWorkers:
            remedy = "Start one, raise BONUSMALUS_DASK_WAIT_SECONDS"
            raise _failed(address, f"has no workers, after {patience:g} s of waiting", remedy) from None
        except FileNotFoundError as error:
            raise _failed(
                address,
                "has workers that cannot read the shards",
                "Set BONUSMALUS_FILES_URL to a place they share",
            ) from error
        except (
            distributed.KilledWorker,
            distributed.CancelledError,
            ConnectionError,
            CommClosedError,
        ) as error:
            raise _failed(address, "lost the work", "Check the cluster's memory and logs") from error
