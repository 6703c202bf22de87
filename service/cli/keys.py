"""`bonusmalus keys`."""

from enum import StrEnum
from typing import Annotated

import typer

from service.cli.opening import opened

app = typer.Typer(help="Create, list and revoke API keys.", no_args_is_help=True)


class Role(StrEnum):
    quote = "quote"
    write = "write"
    admin = "admin"


@app.command()
def create(
    role: Annotated[Role, typer.Option(help="write adds history to quote; admin adds all else.")],
    name: Annotated[str | None, typer.Option(help="Who holds it, for the audit trail.")] = None,
) -> None:
    """Print a new key. It is shown once: only its hash is stored."""
    from service.usecases.access import keys

    if name is not None and not (name.isprintable() and 0 < len(name) <= 100):
        raise typer.BadParameter("give 1 to 100 printable characters", param_hint="--name")
    with opened() as service:
        made = keys.create(service, keys.COMMAND_LINE, name or role.value, role.value)
    typer.echo(f"Key {made.id} has the role {made.role}. Store it now; it is not shown again.", err=True)
    typer.echo(made.key)


@app.command("list")
def list_keys() -> None:
    """Print each key's id, role, date, state and name."""
    from service.usecases.access import keys
    from service.usecases.values import Paging

    cursor: str | None = ""
    with opened() as service:
        while cursor is not None:
            page = keys.listed(service, Paging(cursor=cursor))
            for key in page.items:
                state = "revoked" if key.revoked_at else "active"
                typer.echo(f"{key.id}  {key.role:5}  {key.created_at:%Y-%m-%d}  {state:7}  {key.name}")
            cursor = page.next_cursor


@app.command()
def revoke(key_id: Annotated[str, typer.Argument(metavar="ID", help="As `keys list` prints it.")]) -> None:
    """Stop a key from working, at once and in every process."""
    from service.usecases.access import keys

    with opened() as service:
        keys.revoke(service, keys.COMMAND_LINE, key_id)
    typer.echo(f"Key {key_id} is revoked.")
