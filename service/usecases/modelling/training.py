"""Asking for a fit."""

from typing import Any

from pydantic import Field

from core.options import TrainingOptions, check_options
from service.store.database import Connection
from service.usecases import jobs, portfolios
from service.usecases.context import Caller, Service
from service.usecases.portfolios import Portfolio


class TrainingRequest(TrainingOptions):
    activate: bool | None = Field(
        None, description="By default, only a portfolio's first model is activated."
    )


def submit(service: Service, caller: Caller, name: str, request: TrainingRequest) -> jobs.Job:
    def options(_connection: Connection, portfolio: Portfolio) -> dict[str, Any]:
        portfolios.resolve_as_of(portfolio, request.as_of)
        check_options(request, portfolio.definition)
        return request.model_dump(mode="json", by_alias=True, exclude_unset=True)

    return jobs.submit(service, caller, name, "training", options)
