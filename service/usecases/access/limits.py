"""What a caller may do: their role, their portfolios, and the operations denied to them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import get_args

from service.errors import Forbidden, NotFound
from service.store.database import Query
from service.store.tables import keys
from service.usecases.context import Caller, Role

ROLES: tuple[Role, ...] = get_args(Role)
# The parameters of a path that name something inside a portfolio, with what it is called and its table.
_OWNED = {"job_id": ("job", "jobs"), "quote_id": ("quote", "quotes")}


@dataclass(frozen=True, slots=True)
class Needs:
    """What a route asks of its caller. The defaults shut out every key that has a limit."""

    role: Role
    operations: frozenset[str] | None = None  # the ids of what it does; None if it has not said
    filters: bool = False  # its path names no portfolio, and it shows callers only what is theirs


def may(caller: Caller, role: Role) -> bool:
    return ROLES.index(caller.role) >= ROLES.index(role)


def require_role(caller: Caller, role: Role, what: str = "This") -> None:
    if not may(caller, role):
        raise Forbidden(
            "insufficient_role",
            f"{what} needs the role {role!r}, and the key has {caller.role!r}. Use another key.",
        )


def require_operation(caller: Caller, operation: str, what: str = "This") -> None:
    if operation in caller.deny:
        raise Forbidden(
            "operation_denied", f"{what} needs {operation!r}, which this key is denied. Use another key."
        )


def require_import_mode(caller: Caller, mode: str) -> None:
    """Refuses an import that would empty the history to a caller who may not delete it."""
    if mode == "replace":
        require_operation(caller, "delete_history", "An import with `mode=replace`")


def require_portfolio(caller: Caller, name: str) -> None:
    """Refuses a portfolio that is not the caller's, in the same words whether or not it exists."""
    if caller.portfolios is not None and name not in caller.portfolios:
        own = ", ".join(map(repr, sorted(caller.portfolios)))
        raise Forbidden("portfolio_denied", f"This key is for {own}, and not for {name!r}. Use another key.")


def _require_own(query: Query, caller: Caller, own: frozenset[str], path: Mapping[str, str]) -> bool:
    """Checks all that a path names against the caller's portfolios. Returns whether it names anything."""
    if "portfolio" in path:
        require_portfolio(caller, path["portfolio"])
    for parameter in (owned := path.keys() & _OWNED.keys()):
        (noun, table), wanted = _OWNED[parameter], path[parameter]
        if not wanted.isprintable() or keys.portfolio_of(query, table, wanted) not in own:
            detail = f"No {noun} in this key's portfolios has the id {wanted!r}. Check the id."
            raise NotFound(f"unknown_{noun}", detail)
    return "portfolio" in path or bool(owned)


def require(query: Query, caller: Caller, needs: Needs, path: Mapping[str, str]) -> None:
    """Refuses a caller who may not use a route with these parameters in its path."""
    require_role(caller, needs.role)
    if caller.deny:
        if needs.operations is None:
            raise Forbidden("operation_denied", "This is closed to a key with a `deny`. Use another key.")
        for operation in sorted(needs.operations):
            require_operation(caller, operation)
    if (own := caller.portfolios) and not (_require_own(query, caller, own, path) or needs.filters):
        raise Forbidden(
            "portfolio_denied", "This is about all portfolios, and the key is for some only. Use another key."
        )
