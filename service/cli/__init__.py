"""The `bonusmalus` command. Each command imports what it needs, so that none pays for another."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from core.errors import BonusMalusError
from service.cli import keys
from service.cli.fit import fit
from service.cli.opening import opened, read_settings
from service.loading import loading

app = typer.Typer(
    help="Experience rating as a REST service. Settings are BONUSMALUS_* variables.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.add_typer(keys.app, name="keys")
app.command()(fit)


@app.command()
def serve(
    host: Annotated[str, typer.Option(help="Any but loopback needs an API key to exist.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535)] = 8000,
    demo: Annotated[bool, typer.Option("--demo", help="Add a simulated portfolio, already trained.")] = False,
    worker: Annotated[bool, typer.Option(help="Run jobs too.")] = True,
    workers: Annotated[int, typer.Option(min=1, max=256, help="API processes, such as one a core.")] = 1,
) -> None:
    """Migrate, then serve the API and the console, with a worker of its own."""
    with loading():
        from service.cli import running

    with opened(uses_files=True) as service:
        running.serve(service, host, port, demo=demo, with_worker=worker, processes=workers)


@app.command()
def worker() -> None:
    """Only run jobs."""
    with loading():
        from service.cli import running

    with opened(uses_files=True) as service:
        running.work(service)


@app.command()
def migrate() -> None:
    """Bring the database to this release's schema."""
    with opened():
        typer.echo("The database is up to date.")


@app.command()
def backup(file: Annotated[Path, typer.Argument(help="It must not exist yet.")]) -> None:
    """Copy a SQLite database to one checked file. It is safe while serving, and migrates nothing."""
    from service.store.backup import back_up

    back_up(read_settings().database_url, file)
    typer.echo(f"Wrote {file}: {file.stat().st_size:,} bytes, checked.")


def main() -> None:
    try:
        app()
    except BonusMalusError as error:
        typer.echo(f"bonusmalus: {error}", err=True)
        sys.exit(1)
