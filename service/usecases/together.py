"""Lets requests that wait at the same time share one read, or one commit.

No request waits for one that has yet to come, and none joins a group that has begun: each sees what was
committed before it came. A group is simply all who came while the one before it was being served.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

from core.errors import BonusMalusError
from core.limits import NotBrief, briefly, start_request

A = TypeVar("A")
T = TypeVar("T")
Unanswered = BonusMalusError | NotBrief
# Gives the answers or refusals of a group, in order. It may stop early, but not before the first.
Serve = Callable[[list[A]], Awaitable[Sequence[T | Unanswered]]]
_Waiting = list[tuple[A, asyncio.Future[T]]]


class Pace(NamedTuple):
    """How a line moves."""

    most: int = 64  # in one group
    patience_seconds: float = 0.1  # after which the next group starts beside a slow one


_USUAL = Pace()
_TURNS = 3  # of the event loop: to send the last answers, read new requests, and take those to their line
_BRIEF_SECONDS = 0.02  # of rating, for one request of a group


def each(
    group: Sequence[A | Unanswered], answer: Callable[[A], T], *, alone: bool = False
) -> list[T | Unanswered]:
    """The answer or the refusal of each of a group. It stops early if they prove slow to work out.

    One that needs a long rating gets `NotBrief`, and its caller must then serve it `alone`, on a thread.

    A refusal in the group stays one, so work can be done in steps, each for all before the next. That is
    quicker than one request after another, since the processor then keeps one step's code in its cache.
    """
    outcomes: list[T | Unanswered] = []
    deadline = time.monotonic() + _USUAL.patience_seconds
    for asked in group:
        if isinstance(asked, Unanswered):
            outcomes.append(asked)
            continue
        try:
            outcomes.append(answer(asked) if alone else briefly(_BRIEF_SECONDS, answer, asked))
        except (BonusMalusError, NotBrief) as refusal:
            outcomes.append(refusal)
        if time.monotonic() > deadline:
            break
    return outcomes


async def _arrivals(waiting: Sequence[object], most: int) -> None:
    """Lets the requests that have reached the server get as far as the line. It sets no timer."""
    idle = 0
    while idle < _TURNS and (size := len(waiting)) < most:
        await asyncio.sleep(0)
        idle = 0 if len(waiting) > size else idle + 1


class Together:
    """The lines in which one event loop's requests wait."""

    def __init__(self) -> None:
        self._lines: dict[Hashable, _Waiting[Any, Any]] = {}
        self._tasks: set[asyncio.Task[None]] = set()  # the loop itself keeps none alive

    async def join(self, line: Hashable, serve: Serve[A, T], asked: A, pace: Pace = _USUAL) -> T:
        """The answer to `asked`, which is served in a group from its line.

        All in a line must bring the same `serve`. If that raises a refusal, the whole group gets it. If it
        raises anything else it must have stored nothing, for each request is then served alone.
        """
        if (waiting := self._lines.get(line)) is None:
            waiting = self._lines[line] = []
            self._start(self._lead(line, serve, pace))
        answer: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        waiting.append((asked, answer))
        return await answer

    def _start(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)

    async def _lead(self, line: Hashable, serve: Serve[A, T], pace: Pace) -> None:
        """Serves one group after another, until the line is empty or a slow group has it handed on."""
        waiting, relieved = self._lines[line], False

        def relieve() -> None:
            nonlocal relieved
            relieved = True
            self._start(self._lead(line, serve, pace))

        while waiting:
            await _arrivals(waiting, pace.most)
            group = waiting[: pace.most]
            del waiting[: pace.most]
            timer = asyncio.get_running_loop().call_later(pace.patience_seconds, relieve)
            await self._serve(serve, group)
            timer.cancel()
            if relieved:
                return
        del self._lines[line]

    async def _serve(self, serve: Serve[A, T], group: _Waiting[A, T]) -> None:
        start_request()  # the line's task outlives the request that began it
        outcomes: Sequence[T | Exception]
        try:
            outcomes = await serve([asked for asked, _ in group])
        except Exception as error:
            outcomes = [error] * len(group) if isinstance(error, BonusMalusError) or len(group) == 1 else []
        for (_, answer), outcome in zip(group, outcomes, strict=False):
            if answer.cancelled():
                continue
            if isinstance(outcome, Exception):
                answer.set_exception(outcome)
            else:
                answer.set_result(outcome)
        for left in group[len(outcomes) :]:
            self._start(self._serve(serve, [left]))
