"""A simulated, dated motor book in the middle of its renewals, made by the jobs that a user would send.

Offers for January and February went out in November. Claims have come in since, which made some of them
stale, and January's were then accepted. A few are referred, for a claim whose date is outside its cover.
"""

import datetime as dt
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

from core.history.simulate import simulate
from service.jobs.kinds import acceptance, recheck, renewal, training
from service.usecases import jobs, portfolios
from service.usecases.context import Caller, Service
from service.usecases.history import imports

NAME = "demo-motor"
_POLICIES, _YEARS = 2400, 4
_OFFERED, _TODAY = dt.date(2025, 11, 15), dt.date(2025, 12, 31)
_JANUARY, _FEBRUARY = {"from": "2026-01-01", "to": "2026-01-31"}, {"from": "2026-02-01", "to": "2026-02-28"}
_RULES = {"counted": {"minimum_fault": 0.01}, "rules": {"lookback_years": 5, "change_limits": [-0.1, 0.25]}}
PORTFOLIO = portfolios.PortfolioRequest.model_validate(
    {
        "columns": {role: role for role in ("policy_id", "start", "end", "base_premium")},
        "claim_columns": {x: x for x in ("policy_id", "claim_id", "date", "reported", "fault_share")},
        "factors": {"region": "categorical", "vehicle": "categorical", "driver_age": "numeric"},
        "observed_until": _OFFERED,
    }
)


def _book() -> tuple[pl.DataFrame, pl.DataFrame]:
    """Periods and claims. Each simulated year becomes a term, and each of its claims gets a day in it."""
    random = np.random.default_rng(0)
    years = simulate(_POLICIES, _YEARS + 1, first_period=_TODAY.year - _YEARS)
    years = years.filter(pl.col("period") > _TODAY.year - _YEARS)  # the first is a part of a year
    month, day = (pl.lit(random.integers(1, most + 1, _POLICIES).repeat(_YEARS)) for most in (12, 28))
    periods = years.with_columns(start=pl.date("period", month, day)).with_columns(
        end=pl.col("start").dt.offset_by("1y") - pl.duration(days=1)
    )
    claims = periods.select(
        pl.col("policy_id", "start").gather(np.arange(periods.height).repeat(periods["claims"]))
    )
    count = claims.height
    claims = claims.with_columns(
        date=pl.col("start") + pl.duration(days=pl.lit(random.integers(365, size=count))),
        fault_share=random.choice([0, 0.5, 1], count, p=[0.2, 0.1, 0.7]),
    ).with_columns(reported=pl.col("date") + pl.duration(days=pl.lit(random.geometric(0.1, count))))
    early = periods.unique("policy_id", keep="first", maintain_order=True).filter(
        pl.col("start").dt.month() <= 2
    )
    misdated = early.head(6).select(
        "policy_id", date=pl.col("start") - pl.duration(days=20), reported="start"
    )
    claims = pl.concat([claims.drop("start"), misdated], how="diagonal").filter(pl.col("reported") <= _TODAY)
    ids = "C" + pl.int_range(1, pl.len() + 1).cast(pl.String)
    return periods.drop("period", "exposure", "claims"), claims.with_columns(claim_id=ids)


def steps(service: Service, caller: Caller, done: list[jobs.Job]) -> list[Callable[[], jobs.Job]]:
    """What sends each job, in order. `done` has the jobs of the steps before, once they have succeeded."""
    periods, claims = _book()
    to = service, caller, NAME

    def send(table: pl.DataFrame, kind: str, **options: object) -> jobs.Job:
        with tempfile.TemporaryDirectory() as folder:
            table.write_parquet(file := Path(folder) / "simulated.parquet")
            return imports.submit(*to, file, imports.ImportOptions.model_validate(options), kind)

    def offer(window: dict[str, str]) -> jobs.Job:
        return renewal.KIND.submit(*to, renewal.RenewalRequest.model_validate(window | {"record": True}))

    return [
        lambda: send(periods, "import"),
        lambda: send(claims.filter(pl.col("reported") <= _OFFERED), "claim_import"),
        lambda: training.KIND.submit(
            *to, training.TrainingRequest.model_validate(_RULES | {"activate": True})
        ),
        lambda: offer(_JANUARY),
        lambda: offer(_FEBRUARY),
        lambda: send(claims.filter(pl.col("reported") > _OFFERED), "claim_import", observed_until=_TODAY),
        lambda: acceptance.submit(service, caller, done[3].id, acceptance.RenewalAcceptanceRequest()),
        lambda: recheck.KIND.submit(
            *to, recheck.RecheckRequest.model_validate(_FEBRUARY | {"from": _JANUARY["from"]})
        ),
    ]
