"""Two simulated portfolios, imported and trained as a user's would be, and one quote explained."""

import asyncio
import tempfile
from pathlib import Path

import polars as pl
from rich.console import Console
from rich.table import Table

from core.history.definition import as_tuple
from core.history.simulate import DEFINITION, simulate
from core.rating.answers import Quote
from service.cli import demo_motor
from service.errors import Conflict, ServiceError
from service.jobs import watching
from service.jobs.kinds import training
from service.store.tables import jobs as stored_jobs
from service.usecases import jobs, portfolios
from service.usecases.context import Caller, Service
from service.usecases.history import imports
from service.usecases.rating import coefficients

NAME = "demo"
_POLICIES = 20_000
_CALLER = Caller("demo", "admin")


def _finish(service: Service, job: jobs.Job) -> jobs.Job:
    job = asyncio.run(watching.wait(service, _CALLER, job, 600))
    if job.status != "succeeded":
        reason = job.error["detail"] if job.error else f"It is {job.status}."
        raise ServiceError("demo_failed", f"The demo's {job.kind} did not succeed. {reason}")
    return job


def _defined(service: Service, name: str, request: portfolios.PortfolioRequest) -> portfolios.Portfolio:
    """Defines the portfolio unless an earlier start has. It never touches a user's of the same name."""
    if not portfolios.exists(service, name):
        portfolios.define(service, _CALLER, name, request)
    portfolio = portfolios.get(service, name)
    if any(value != getattr(request, field) for field, value in portfolio.definition):
        raise Conflict("name_taken", f"Your own portfolio is named {name!r}. Leave out --demo.")
    return portfolio


def _prepare(service: Service, table: pl.DataFrame) -> None:
    """Does only what an earlier start has not."""
    portfolio = _defined(service, NAME, portfolios.PortfolioRequest(**dict(DEFINITION)))
    if not portfolios.read(service, NAME).history.rows:
        with tempfile.TemporaryDirectory() as folder:
            table.write_parquet(file := Path(folder) / "simulated.parquet")
            _finish(service, imports.submit(service, _CALLER, NAME, file, imports.ImportOptions()))
    if portfolio.active_version is None:
        _finish(
            service, training.KIND.submit(service, _CALLER, NAME, training.TrainingRequest(activate=True))
        )


def _prepare_motor(service: Service) -> None:
    """Goes on from the last job that an earlier start sent."""
    _defined(service, demo_motor.NAME, demo_motor.PORTFOLIO)
    with service.database.read() as connection:
        sent = [
            x for x in stored_jobs.of_portfolio(connection, demo_motor.NAME) if x.created_by == _CALLER.name
        ]
    done = [_finish(service, job) for job in reversed(sent) if job.status not in ("failed", "cancelled")]
    for step in demo_motor.steps(service, _CALLER, done)[len(done) :]:
        done.append(_finish(service, step()))


def _explain(console: Console, quote: Quote) -> None:
    console.print(f"\nSimulated policy {quote.policy_id}, for {quote.period}", style="bold")
    table = Table(box=None)
    for heading in ("period", "exposure", "claims", "expected claims", "adds to 1.00"):
        table.add_column(heading, justify="right")
    for row in quote.history:
        figures = f"{row.exposure:.2f}", str(row.claims), f"{row.expected_claims:.3f}"
        table.add_row(str(row.period), *figures, f"{row.contribution:+.3f}")
    console.print(table)
    console.print(
        f"Its coefficient is [bold]{quote.coefficient:.3f}[/], "
        f"with credibility {quote.credibility:.3f}.\n"
        f"The tariff expects {quote.prior_frequency:.4f} claims a year; "
        f"with this history, {quote.posterior_frequency:.4f}."
    )


def show(service: Service, address: str) -> None:
    console = Console(highlight=False, soft_wrap=True)
    table = simulate(_POLICIES)
    with console.status("Importing and training two simulated portfolios"):
        _prepare(service, table)
        _prepare_motor(service)
    (policy,), (claims,) = as_tuple(DEFINITION.columns.policy_id), as_tuple(DEFINITION.columns.claims)
    totals = table.group_by(policy, maintain_order=True).agg(pl.col(claims).sum(), pl.len())
    ids = totals.filter(pl.col(claims) == 1, pl.col("len") == pl.col("len").max())[policy].head(20).to_list()
    items = coefficients.items(service, NAME, coefficients.BatchRequest(policy_ids=ids))
    links = f"\nConsole   {address}/\nAPI docs  {address}/docs"
    for quote in [item.quote for item in items if item.quote][:1]:
        _explain(console, quote)
        links += f"\nThe quote {address}/v1/portfolios/{NAME}/policies/{quote.policy_id}/bonus-malus"
    links += f"\nRenewals  {address}/console/portfolios/{demo_motor.NAME}"
    console.print(f"{links}\n\nStop with Ctrl-C.", markup=False)
