"""Shards are the pieces of a portfolio. A fit maps pure functions over them and adds up the results."""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import polars as pl

T = TypeVar("T")
R = TypeVar("R")
T_co = TypeVar("T_co", covariant=True)

Progress = Callable[[str, float], None]


def silent(stage: str, fraction: float) -> None:
    """Report no progress."""


class Shards(Protocol[T_co]):
    """Shards run a pure, module-level `fn(shard, *args)` on each piece. `args` must be picklable."""

    def map(self, fn: Callable[..., R], *args: Any) -> list[R]:
        """Return each shard's result, in shard order."""

    def derive(self, fn: Callable[..., R], *args: Any) -> "Shards[R]":
        """Make a new shard of each shard's result, and keep it where that shard lives."""


def local_threads() -> int:
    """Count the shards that this machine works on at once."""
    return min(pl.thread_pool_size(), 8)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's own thread pool, since threads do not survive a fork."""
    pl.Series(np.zeros(0))  # Polars loads NumPy at its first use, and fails if two threads do so at once
    return ThreadPoolExecutor(local_threads(), thread_name_prefix="shard")


class _OneBlasThread(ContextDecorator):
    """This context holds BLAS to one thread. Beside the shards' threads, more would only spin."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._controller: Any = None

    def __enter__(self) -> None:
        from threadpoolctl import ThreadpoolController

        with self._lock:
            self._controller = self._controller or ThreadpoolController()
            if not self._users:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


def _same(value: T) -> T:
    return value


@dataclass(frozen=True)
class _Local(Generic[T]):
    loaders: Sequence[Callable[[], T]]

    def map(self, fn: Callable[..., R], *args: Any) -> list[R]:
        if len(self.loaders) == 1:
            return [fn(self.loaders[0](), *args)]
        return list(_pool(os.getpid()).map(lambda load: fn(load(), *args), self.loaders))

    def derive(self, fn: Callable[..., R], *args: Any) -> Shards[R]:
        return in_memory(self.map(fn, *args))


def local_shards(loaders: Sequence[Callable[[], T]]) -> Shards[T]:
    """Make shards that are loaded for each pass and then let go, on this machine's threads."""
    return _Local(loaders)


def in_memory(values: Iterable[T]) -> Shards[T]:
    return _Local([partial(_same, value) for value in values])


def _through(
    shard: Any, first: Callable[..., Any], given: tuple[Any, ...], fn: Callable[..., R], *args: Any
) -> R:
    return fn(first(shard, *given), *args)


@dataclass(frozen=True)
class _View:
    source: Shards[Any]
    first: Callable[..., Any]
    given: tuple[Any, ...]

    def map(self, fn: Callable[..., R], *args: Any) -> list[R]:
        return self.source.map(_through, self.first, self.given, fn, *args)

    def derive(self, fn: Callable[..., R], *args: Any) -> Shards[R]:
        return self.source.derive(_through, self.first, self.given, fn, *args)


def view(shards: Shards[Any], fn: Callable[..., R], *args: Any) -> Shards[R]:
    """Derive shards that are computed again in each pass, so that nothing large is kept."""
    return _View(shards, fn, args)


def total(parts: Sequence[Any]) -> Any:
    """Add up the shards' results, which are numbers or arrays, or tuples of them."""
    if isinstance(parts[0], tuple):
        return tuple(total(column) for column in zip(*parts, strict=True))
    return sum(parts[1:], parts[0])
