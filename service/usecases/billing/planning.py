"""A write that has to rate first. It is planned in a read, so that no other writer waits for the rating."""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from core.errors import BonusMalusError
from service.errors import Unavailable
from service.store.basis import Basis, Changed
from service.store.database import Connection, query_of
from service.store.tables import bills
from service.usecases.context import once
from service.usecases.history.editing import Edit, Target, begun, check_tag

Plan = TypeVar("Plan")
_UNSETTLED = "The policy changed each time that it was rated. Send the request again shortly."


def planned(
    target: Target,
    plan: Callable[[Connection, Basis], Plan],
    store: Callable[[Edit, Plan], str],
    quote_id: str | None = None,
) -> tuple[Plan | None, str]:
    """Stores a plan, if all that it read through the basis is still so. If not, it plans again.

    Returns the plan, and the id that `store` gave. A repeat of an `Idempotency-Key` has no plan.
    """
    database = target.service.database
    deadline, stored = time.monotonic() + target.service.settings.busy_seconds, list[Plan]()

    def make(edit: Edit, basis: Basis, outcome: Plan | BonusMalusError) -> str:
        if isinstance(outcome, BonusMalusError):
            raise outcome
        basis.confirm(query_of(edit.connection))
        check_tag(target, edit.portfolio, edit.life)
        stored.append(outcome)
        return store(edit, outcome)

    while True:
        with database.read() as connection:
            basis = Basis(query_of(connection))
            try:
                outcome: Plan | BonusMalusError = plan(connection, basis)
            except BonusMalusError as error:
                if target.caller.idempotency_key is None:  # a repeat may be refused for its own success
                    raise
                outcome = error
        try:
            with database.write(lane=target.lane) as connection:
                edit = begun(connection, target)
                if quote_id:
                    bills.lock_quote(connection, quote_id)
                made = once(connection, target.caller, partial(make, edit, basis, outcome))
            return stored[0] if stored else None, made
        except Changed:
            if time.monotonic() > deadline:
                raise Unavailable("database_busy", _UNSETTLED) from None
