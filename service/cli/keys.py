"""`bonusmalus keys`."""

import datetime as dt
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer
from pydantic import ValidationError

from service.cli.opening import opened

if TYPE_CHECKING:
    from service.usecases.access.keys import Key

app = typer.Typer(help="Create, list and revoke API keys.", no_args_is_help=True)


class Role(StrEnum):
    quote = "quote"
    write = "write"
    admin = "admin"


def _operations() -> set[str]:
    from service.api.routing import deniable
    from service.app import ROUTES

    return deniable(ROUTES)


def _line(key: "Key") -> str:
    expired = key.expires_at and key.expires_at <= dt.datetime.now(dt.UTC)
    state = "revoked" if key.revoked_at else "expired" if expired else "active"
    limits = {
        "portfolios": ",".join(key.portfolios or ()),
        "expires_at": key.expires_at and f"{key.expires_at:%Y-%m-%dT%H:%M:%SZ}",
        "deny": ",".join(key.deny),
    }
    limited = "".join(f"  {name}={value}" for name, value in limits.items() if value)
    return f"{key.id}  {key.role:5}  {key.created_at:%Y-%m-%d}  {state:7}  {key.name}{limited}"


@app.command()
def create(
    role: Annotated[Role, typer.Option(help="write adds history to quote; admin adds all else.")],
    name: Annotated[str | None, typer.Option(help="Who holds it, for the audit trail.")] = None,
    portfolio: Annotated[list[str] | None, typer.Option(help="Limit it to this one. Repeatable.")] = None,
    expires_at: Annotated[str | None, typer.Option(help="A date, or a time with its zone.")] = None,
    deny: Annotated[list[str] | None, typer.Option(help="An operation's id, to refuse. Repeatable.")] = None,
) -> None:
    """Print a new key. It is shown once: only its hash is stored."""
    from service.usecases.access import keys

    if name is not None and not (name.isprintable() and 0 < len(name) <= 100):
        raise typer.BadParameter("give 1 to 100 printable characters", param_hint="--name")
    try:
        request = keys.KeyRequest(
            name=role.value,
            role=role.value,
            portfolios=portfolio or None,
            expires_at=expires_at,
            deny=deny or [],
        )
    except ValidationError as error:
        from service.api.problems import invalid

        raise invalid(error) from None
    if name:  # which may hold a `/` here, though not in the API
        request = request.model_copy(update={"name": name})
    with opened() as service:
        made = keys.create(service, keys.COMMAND_LINE, request, _operations() if deny else ())
    typer.echo(f"Key {made.id} has the role {made.role}. Store it now; it is not shown again.", err=True)
    typer.echo(made.key)


@app.command("list")
def list_keys() -> None:
    """Print each key's id, role, date, state, name and limits."""
    from service.usecases.access import keys
    from service.usecases.values import Paging

    cursor: str | None = ""
    with opened() as service:
        while cursor is not None:
            page = keys.listed(service, keys.COMMAND_LINE, Paging(cursor=cursor))
            for key in page.items:
                typer.echo(_line(key))
            cursor = page.next_cursor


@app.command()
def revoke(key_id: Annotated[str, typer.Argument(metavar="ID", help="As `keys list` prints it.")]) -> None:
    """Stop a key from working, at once and in every process."""
    from service.usecases.access import keys

    with opened() as service:
        keys.revoke(service, keys.COMMAND_LINE, key_id)
    typer.echo(f"Key {key_id} is revoked.")
