"""Shards on Dask distributed. Each worker loads its own, and a lost one is loaded again elsewhere."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from core.history.periods import History
from core.numerics.shards import Shards
from service.errors import ServiceError

T = TypeVar("T")
R = TypeVar("R")

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60


def _apply(call: tuple[Callable[..., R], tuple[Any, ...]], shard: Any, *, load: bool) -> R:
    function, arguments = call
    return function(shard() if load else shard, *arguments)


@dataclass(frozen=True)
class _ClusterShards(Generic[T]):
    client: Any
    shards: Sequence[Any]  # loaders, or futures of what was derived from them
    load: bool

    def _submit(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> list[Any]:
        # Inside a partial, Dask does not search the arguments for keys and tasks of its own.
        task = partial(_apply, (function, arguments), load=self.load)
        return [self.client.submit(task, shard, pure=False) for shard in self.shards]

    def map(self, fn: Callable[..., R], *args: Any) -> list[R]:
        return list(self.client.gather(self._submit(fn, args)))

    def derive(self, fn: Callable[..., R], *args: Any) -> Shards[R]:
        return _ClusterShards(self.client, self._submit(fn, args), load=False)


def _failed(address: str, cause: str, remedy: str) -> ServiceError:
    return ServiceError(
        "cluster_unavailable",
        f"The Dask scheduler at {address} {cause}. {remedy}, "
        "or unset BONUSMALUS_DASK_SCHEDULER to run locally.",
    )


@contextmanager
def cluster_shards(address: str, loaders: Sequence[Callable[[], History]]) -> Iterator[Shards[History]]:
    try:
        import distributed
    except ImportError:
        raise _failed(address, "needs Dask, which is not installed", "Install bonusmalus[dask]") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise _failed(address, "cannot be reached", "Start it, correct the address") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError as error:
            raise _failed(address, "has no workers", "Start one") from error
        try:
            yield _ClusterShards(client, loaders, load=True)
        except FileNotFoundError as error:
            raise _failed(
                address,
                "has workers that cannot read the shards",
                "Set BONUSMALUS_FILES_URL to a place they share",
            ) from error
        except (distributed.KilledWorker, distributed.CancelledError, ConnectionError) as error:
            raise _failed(address, "lost the work", "Check the cluster's memory and logs") from error
