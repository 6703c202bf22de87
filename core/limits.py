"""The limits on the work of one request. Each lies far above what a real policy needs.

Work is counted in steps, of about a microsecond each. What would pass a limit is refused before it is begun.
"""

import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

from core.errors import InputError

T = TypeVar("T")

MOST_OPEN_YEARS = 500  # for which an open period is followed, a term at a time
MOST_CLAIMS_SENT = 5_000  # listed in a request, or replaced by that list
MOST_CLAIMS_WRITTEN = 10_000  # listed, of a policy that a call changes
MOST_CLAIMS_READ = 50_000  # listed, of a policy that a call shows or rates
MOST_GROUP_ROWS = 200_000  # the periods and claims of a group's members, for a call that rates one
MOST_CORRECTED_ROWS = 50_000  # a correction's terms, times the periods and claims that each new quote records
MOST_UNKNOWNS = 2_500  # of one solve: periods times claim types. Its matrices then take 200 MB
MOST_STEPS = 10_000_000  # of one rating. A revision takes four, which must fit in `MOST_SECONDS`
MOST_SERIES_STEPS = 20_000_000  # of all the ratings of an outlook, or of a correction
MOST_SECONDS = 60  # of all the rating that one request does, as for a batch or a large group
MOST_JSON_OBJECTS = 30_000  # in a body, for each MiB that it may have
MOST_BATCH_BYTES = 32 * 2**20  # after which a batch's answer takes no further quote
MOST_PAGE_BYTES = 8 * 2**20  # after which a page of recorded quotes or of the audit trail ends early


def check_claims(count: int, most: int, whose: str, remedy: str) -> None:
    """Refuses more listed claims than `most`."""
    if count > most:
        raise InputError("too_many_claims", f"{whose} has {count:,} claims, and may have {most:,}. {remedy}")


def too_many_unknowns(periods: float, types: int) -> InputError:
    """The refusal of a history whose solve would pass `MOST_UNKNOWNS`."""
    kinds = f" with {types} claim types" if types > 1 else ""
    return InputError(
        "history_too_long",
        f"The history has {periods:,.0f} periods to rate, and this model{kinds} can rate "
        f"{MOST_UNKNOWNS // types:,}. Give the model `lookback_years`, or delete the oldest periods.",
        {"periods": round(periods)},
    )


class NotBrief(Exception):
    """Work that was tried `briefly` needs longer. It is no refusal: do it again where it holds nobody up."""


def _out_of_time() -> Exception:
    return InputError(
        "too_much_work",
        f"The request needs over {MOST_SECONDS} s of rating. Ask for less, or use a renewal.",
    )


_allowed = ContextVar[tuple[float, Callable[[], Exception]]]("allowed", default=(math.inf, _out_of_time))


def start_request() -> None:
    """Gives the rest of this task, and the threads that it calls, `MOST_SECONDS` to rate in."""
    _allowed.set((time.monotonic() + MOST_SECONDS, _out_of_time))


def briefly(seconds: float, work: Callable[..., T], *arguments: object) -> T:
    """Does the work, or raises `NotBrief` as soon as it is seen to need more than these seconds."""
    token = _allowed.set((time.monotonic() + seconds, NotBrief))
    try:
        return work(*arguments)
    finally:
        _allowed.reset(token)


def expect(steps: float = 0) -> None:
    """Announces work, and stops it if there is no time for it. Jobs and the library have all the time."""
    deadline, stop = _allowed.get()
    if time.monotonic() + steps * 1e-6 > deadline:
        raise stop()
