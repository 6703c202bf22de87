"""Routes for training, reading, loading and activating models."""

from typing import Annotated, Any
from urllib.parse import quote

from fastapi import Body, Query, Response
from pydantic import Field, GetPydanticSchema

from core.frozen import Frozen
from service.api.access import ADMIN, QUOTE, stands_for
from service.api.routes.jobs import StartJob, starts
from service.api.routing import (
    PORTFOLIO,
    CurrentCaller,
    CurrentService,
    Listing,
    ModelVersion,
    PortfolioName,
    api_router,
)
from service.jobs.kinds import rule_trial, training, variant
from service.usecases.modelling import models, rescheduling, schedules
from service.usecases.modelling.models import ModelDocument, ModelEntry, StoredModel
from service.usecases.modelling.rules import RulesRequest
from service.usecases.modelling.schedules import Activation, ActiveModel
from service.usecases.values import Instant, Moment, Page, Version

router = api_router("Models", PORTFOLIO)
# Published as a `ModelDocument`, and checked as one by the use case, which has the portfolio's definition.
# Its schema is looked up only for the OpenAPI document, since building it would slow every start.
_PUBLISHED = GetPydanticSchema(
    get_pydantic_json_schema=lambda _, describe: describe(ModelDocument.__pydantic_core_schema__)
)
Document = Annotated[dict[str, Any], _PUBLISHED, Body()]
Activate = Annotated[bool | None, Query(description="By default, only a portfolio's first model.")]
At = Annotated[
    Instant | None, Query(description="A time with its zone, or a date: the end of that day in UTC.")
]


class ActivationRequest(Frozen):
    version: Version
    start: Moment | None = Field(
        None,
        alias="from",
        description="It rates the terms that start then or later, and earlier terms keep their model.",
    )


class Cancellation(Frozen):
    start: Moment = Field(alias="from", description="That of the entry to take out of the schedule.")


class RollbackRequest(Frozen):
    activation: int = Field(description="The `id` of the latest activation, so that only it is undone.")


@router.post("/training-jobs", **starts(training.KIND))
async def train(portfolio: PortfolioName, body: training.TrainingRequest, start: StartJob) -> Response:
    """Fits a model on one consistent state of the history, after any import sent before."""
    return await start(training.KIND.submit, portfolio, body)


@router.post("/models", dependencies=[ADMIN], status_code=201)
def load_model(
    service: CurrentService,
    caller: CurrentCaller,
    portfolio: PortfolioName,
    body: Document,
    response: Response,
    activate: Activate = None,
) -> StoredModel:
    """Stores a whole model document, or parameters fitted elsewhere."""
    model = models.load(service, caller, portfolio, body, activate)
    response.headers["Location"] = f"/v1/portfolios/{quote(portfolio)}/models/{model.version}"
    return model


@router.get("/models", dependencies=[QUOTE])
def list_models(service: CurrentService, portfolio: PortfolioName, paging: Listing) -> Page[ModelEntry]:
    """Lists the models by version."""
    return models.listed(service, portfolio, paging)


@router.get("/models/{version}", dependencies=[QUOTE])
def read_model(service: CurrentService, portfolio: PortfolioName, version: ModelVersion) -> StoredModel:
    """Gives all that a quote needs. Loaded again, here or elsewhere, it quotes the same."""
    return models.read(service, portfolio, version)


@router.delete("/models/{version}", dependencies=[ADMIN], status_code=204)
def delete_model(
    service: CurrentService, caller: CurrentCaller, portfolio: PortfolioName, version: ModelVersion
) -> None:
    """Deletes a model that has never been active and has no recorded quote."""
    models.delete(service, caller, portfolio, version)


@router.post("/models/{version}/variants", **starts(variant.KIND))
async def make_variant(
    portfolio: PortfolioName, version: ModelVersion, body: variant.VariantRequest, start: StartJob
) -> Response:
    """Stores a new version with the same parameters and no refit. It inherits neither rules nor bounds."""
    return await start(variant.KIND.submit, portfolio, version, body)


@router.post("/models/{version}/rule-trials", **starts(rule_trial.KIND))
async def try_rules(
    portfolio: PortfolioName, version: ModelVersion, body: RulesRequest, start: StartJob
) -> Response:
    """Says what rules would do to the accuracy, the income and the coming renewal. No model is stored."""
    return await start(rule_trial.KIND.submit, portfolio, version, body)


@router.put("/active-model", dependencies=[ADMIN])
def activate_model(
    service: CurrentService, caller: CurrentCaller, portfolio: PortfolioName, body: ActivationRequest
) -> ActiveModel:
    """Once this answers, every process quotes with the model."""
    return models.activate(service, caller, portfolio, body.version, body.start)


@router.post("/active-model/cancellation", dependencies=[ADMIN, stands_for("activate_model", "cancel_entry")])
def cancel_entry(
    service: CurrentService, caller: CurrentCaller, portfolio: PortfolioName, body: Cancellation
) -> ActiveModel:
    """Takes one entry out of the schedule. The model before it rates its terms, and later entries stay."""
    return rescheduling.cancel(service, caller, portfolio, body.start)


@router.post("/active-model/rollback", dependencies=[ADMIN, stands_for("activate_model", "roll_back")])
def roll_back(
    service: CurrentService, caller: CurrentCaller, portfolio: PortfolioName, body: RollbackRequest
) -> ActiveModel:
    """Restores the whole schedule as it was before its latest change."""
    return rescheduling.roll_back(service, caller, portfolio, body.activation)


@router.get("/active-model", dependencies=[QUOTE])
def read_active_model(service: CurrentService, portfolio: PortfolioName, at: At = None) -> ActiveModel:
    """Gives the activation in force now or at a past time, and the schedule of models."""
    return schedules.active(service, portfolio, at)


@router.get("/activations", dependencies=[QUOTE])
def list_activations(service: CurrentService, portfolio: PortfolioName, paging: Listing) -> Page[Activation]:
    """Lists the activations, latest first."""
    return schedules.activations(service, portfolio, paging)
