"""Erasing all that the service holds about one policy."""

import re
import tempfile
from collections.abc import Callable, Set
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import Any

import polars as pl

from core.errors import Notice
from core.limits import MOST_CLAIMS_WRITTEN
from service.errors import Conflict, NoRoom, Unavailable
from service.store.database import Connection, ask_to_forget, query_of
from service.store.tables import audit, bills, claims, events, jobs, policies
from service.usecases import portfolios
from service.usecases.context import Service, once
from service.usecases.history import staging
from service.usecases.history.editing import Target, check_tag
from service.usecases.history.policies import life_of
from service.usecases.jobs import tidy
from service.usecases.portfolios import Portfolio
from service.usecases.results import Erasure

_ERASED = "Removed by an erasure."
_NOT_REBUILT = (
    "The policy is erased, but unused parts of the database file may hold copies of its rows until the file "
    "is rebuilt, which could not be done just now. {} A worker tries again every ten minutes."
)
_TRAIL_ENTRIES = 100_000  # about one policy; far more than any has


def _file_may_hold(service: Service, job: jobs.Job, policy_id: str, searched: dict[str, bool]) -> bool:
    if job.output is None or not service.files.exists(job.output):
        return False
    if job.output in searched:
        return searched[job.output]
    if job.kind in jobs.IMPORTS:
        return True  # rejected rows are raw cells, in which the id may be spelt in any way
    with tempfile.TemporaryDirectory() as folder:
        table = pl.scan_parquet(service.files.fetch(job.output, Path(folder)), glob=False)
        if "policy_id" not in table.collect_schema():
            return False
        return bool(table.select((pl.col("policy_id") == policy_id).any()).collect().item())


def _files_searched(target: Target) -> dict[str, bool]:
    """Whether each result file so far may hold the policy. None changes, so they are read with no lock."""
    with target.service.database.read() as connection:
        every = [*jobs.of_portfolio(connection, target.portfolio)]
    found, folders = dict[str, bool](), set(target.service.files.names())
    for job in every:
        with suppress(FileNotFoundError):  # it has just expired
            if job.output and job.id in folders:
                found[job.output] = _file_may_hold(target.service, job, target.policy_id, found)
    return found


def _quotes_any(sentence: str, quoted: Set[str]) -> bool:
    """Whether a sentence has one of these ids, each of which is in its quotation marks."""
    marks = [found.start() for found in re.finditer("['\"]", sentence)]
    return any(sentence[first : last + 1] in quoted for first, last in combinations(marks, 2))


def _without(value: Any, policy_id: str, mentions: Callable[[str], object]) -> Any:
    """A result less the entries about the policy, and the sentences that name it."""
    if isinstance(value, dict):
        return {
            name: _ERASED
            if name in ("message", "detail") and isinstance(item, str) and mentions(item)
            else _without(item, policy_id, mentions)
            for name, item in value.items()
        }
    if isinstance(value, list):
        kept = (item for item in value if not (isinstance(item, dict) and item.get("policy_id") == policy_id))
        return [_without(item, policy_id, mentions) for item in kept]
    return value


def _claim_ids(connection: Connection, target: Target, portfolio: Portfolio) -> set[str]:
    """The ids of the policy's claims and accidents, with those of withdrawn claims, which the trail has."""
    about = {"portfolio": target.portfolio, "policy_id": target.policy_id}
    trail = [*audit.latest(connection, None, _TRAIL_ENTRIES, among=None, **about)]
    stored = claims.ids_of(query_of(connection), portfolio, target.policy_id)
    dropped = (claim for entry in trail for claim in entry.detail.get("before", {}).get("claims", ()))
    past = (
        each.get(x) for each in (*dropped, *(e.detail for e in trail)) for x in ("claim_id", "accident_id")
    )
    return {name for name in (*stored, *past) if name}


def _scrub(connection: Connection, job: jobs.Job, policy_id: str, quoted: Set[str]) -> None:
    bare = re.compile(rf"(?<![\w.]){re.escape(policy_id)}(?!\w|\.\w)")

    def mentions(sentence: str) -> object:
        # Only an import's sentences may hold a bare id. Elsewhere "1" is a number, not the policy "1".
        return (job.kind in jobs.IMPORTS and bare.search(sentence)) or _quotes_any(sentence, quoted)

    if policy_id in (excepted := job.options.get("except", ())):
        kept = [each for each in excepted if each != policy_id]
        jobs.rewrite(connection, job.id, options=job.options | {"except": kept})
    for field, document in (("result", job.result), ("error", job.error)):
        if document is not None:
            scrubbed = _without(document, policy_id, mentions)
            if job.kind in jobs.IMPORTS:  # a row error quotes a cell, and does not say whose
                scrubbed |= {name: [] for name in ("errors", "error_groups") if scrubbed.get(name)}
            if scrubbed.get("code") == "invalid_rows":  # whose `detail` repeats one of them
                scrubbed["detail"] = _ERASED
            if policy_id in scrubbed.get("newer_than_file", ()):
                scrubbed["newer_than_file"].remove(policy_id)
            if scrubbed != document:
                jobs.rewrite(connection, job.id, **{field: scrubbed})


def _erase(connection: Connection, target: Target, waiting: list[str], searched: dict[str, bool]) -> Erasure:
    service, caller, name, policy_id = target.service, target.caller, target.portfolio, target.policy_id
    # Alone, so that no job or quote that has read the policy can commit afterwards.
    portfolio = portfolios.held(connection, name, alone=True)
    if target.if_match is not None:
        check_tag(target, portfolio, life_of(query_of(connection), portfolio, policy_id, MOST_CLAIMS_WRITTEN))
    ids = policy_id, *_claim_ids(connection, target, portfolio)
    quoted = {form for each in ids for form in (repr(each), f"'{each}'")}
    for job in jobs.latest(connection, 1, portfolio=name, kinds=jobs.IMPORTS, statuses=jobs.OPEN):
        raise Conflict(
            "portfolio_busy",
            f"The import {job.id} is {job.status}, and may hold the policy. Wait for it, or cancel it.",
        )
    jobs.restart_open(connection, portfolio)  # they start again, from a history without the policy
    as_newcomer = bills.newcomer_quotes(connection, portfolio, policy_id)
    erased = policies.delete(connection, portfolio, policy_id)
    erased |= {"quotes": bills.erase(connection, portfolio, policy_id), "files": 0}
    # Files go before the commit: if that fails, the erasure is sent again, and nothing was left behind.
    folders = set(service.files.names())
    for job in jobs.of_portfolio(connection, name):
        _scrub(connection, job, policy_id, quoted)
        if job.id in folders:
            tidy(service, job)
            holds = _file_may_hold(service, job, policy_id, searched)
            if holds or job.status in jobs.OPEN:
                service.files.remove(job.id)
            erased["files"] += holds and not job.options.get("record")  # or it is a copy of the `quotes`
    for folder in waiting:
        service.files.remove(folder)
    service.files.remove_old_versions()
    events.erase(connection, name, policy_id, as_newcomer)
    audit.forget(connection, name, policy_id, as_newcomer)
    ask_to_forget(connection)
    return Erasure(
        erased=erased, audit_id=audit.add(connection, caller.name, "policy_erased", name, None, **erased)
    )


def erase(target: Target) -> Erasure:
    """Erases the policy, and counts what went. The trail keeps who erased and when, but not the id."""
    database = target.service.database
    # A file that waits in the console belongs to no portfolio yet. Reading it is slow, so no lock is held.
    waiting, searched = staging.holding(target.service, target.policy_id), _files_searched(target)
    with database.write(lane=target.lane) as connection:
        made = once(
            connection, target.caller, lambda: _erase(connection, target, waiting, searched).model_dump_json()
        )
    erasure = Erasure.model_validate_json(made)
    try:
        database.forget_deleted()
    except Unavailable as error:  # a 503 would say that nothing was erased, and lose the counts
        cause = "It needs room for a copy." if isinstance(error, NoRoom) else "The database was busy."
        warning = Notice(code="rebuilding_pending", message=_NOT_REBUILT.format(cause))
        return erasure.model_copy(update={"warnings": [warning]})
    return erasure
