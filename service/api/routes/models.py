"""Routes for training, reading, loading and activating models."""

import datetime as dt
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import Body, Query, Request, Response
from pydantic import BaseModel, Field

from core.frozen import Frozen
from core.model import Model
from service.api.routes.jobs import Job, Wait, job_example, start
from service.api.routing import (
    Listing,
    ModelVersion,
    PortfolioName,
    Routes,
    answer,
    caller_of,
    no_content,
    page,
    service_of,
)
from service.usecases.modelling import models, training
from service.usecases.modelling.training import TrainingRequest
from service.usecases.values import Instant, Page, Version

routes = Routes("Models")
_PORTFOLIO = "/v1/portfolios/{portfolio}"


class StoredModel(Model):
    version: int
    portfolio: str
    active: bool
    created_at: dt.datetime
    created_by: str
    job_id: str | None = Field(description="Null for a model that was loaded.")


class ModelEntry(BaseModel):
    version: int
    variance: str
    a: float | None
    e: float | None
    sigma2: float | None
    active: bool
    created_at: dt.datetime
    created_by: str


class Activation(BaseModel):
    id: int
    version: int
    activated_at: dt.datetime
    activated_by: str


class ActivationRequest(Frozen):
    version: Version


_WHEN, _WHO = "2025-01-06T09:30:02Z", "actuary (3f9a1c07be42)"
_LINK = {"variance": "power", "a": 8.05, "e": -0.839}
_PARAMETERS = _LINK | {
    "beta": {"intercept": -2.1, "usage=business": 0.35, "age": -0.007},
    "base_levels": {"usage": "private"},
    "prior_frequency_range": [0.02, 0.6],
}
_ENTRY = {"version": 1, **_LINK, "sigma2": 0.985, "active": True, "created_at": _WHEN, "created_by": _WHO}
_DEFINITION = {"columns": {"claims": "claims"}, "factors": {"usage": "categorical", "age": "numeric"}}
_MODEL = _ENTRY | _PARAMETERS | {"format": 1, "portfolio": "motor", "job_id": None, "definition": _DEFINITION}
_ACTIVATION = {"id": 1, "version": 1, "activated_at": _WHEN, "activated_by": _WHO}
_TRAINED = job_example("training", {"model_version": 1})


@routes(f"POST {_PORTFOLIO}/training-jobs", "admin", Job, _TRAINED, status=202, given={"bounds": [0.5, 3.5]})
async def train(
    request: Request, portfolio: PortfolioName, body: TrainingRequest, wait: Wait = 0
) -> Response:
    """Fits a model on one consistent state of the history, after any import sent before."""
    return await start(request, wait, training.submit, portfolio, body)


@routes(f"POST {_PORTFOLIO}/models", "admin", StoredModel, _MODEL, status=201, given=_PARAMETERS)
def load_model(
    request: Request,
    portfolio: PortfolioName,
    body: Annotated[dict[str, Any], Body()],
    activate: Annotated[bool | None, Query(description="By default, only a portfolio's first model.")] = None,
) -> Response:
    """Stores a whole model document, or parameters fitted elsewhere."""
    model = models.load(service_of(request), caller_of(request), portfolio, body, activate)
    return answer(model, 201, f"/v1/portfolios/{quote(portfolio)}/models/{model['version']}")


@routes(f"GET {_PORTFOLIO}/models", "quote", Page[ModelEntry], page(_ENTRY))
def list_models(request: Request, portfolio: PortfolioName, paging: Listing) -> Response:
    """By version."""
    return answer(models.listed(service_of(request), portfolio, paging))


@routes(f"GET {_PORTFOLIO}/models/{{version}}", "quote", StoredModel, _MODEL)
def read_model(request: Request, portfolio: PortfolioName, version: ModelVersion) -> Response:
    """All that a quote needs. Loaded again, here or elsewhere, it quotes the same."""
    return answer(models.read(service_of(request), portfolio, version))


@routes(f"DELETE {_PORTFOLIO}/models/{{version}}", "admin", status=204)
def delete_model(request: Request, portfolio: PortfolioName, version: ModelVersion) -> Response:
    """Only one that has never been active and has no recorded quote."""
    models.delete(service_of(request), caller_of(request), portfolio, version)
    return no_content()


@routes(f"PUT {_PORTFOLIO}/active-model", "admin", Activation, _ACTIVATION, given={"version": 1})
def activate_model(request: Request, portfolio: PortfolioName, body: ActivationRequest) -> Response:
    """Once this answers, every process quotes with the model. It is also how one rolls back."""
    return answer(models.activate(service_of(request), caller_of(request), portfolio, body.version))


@routes(f"GET {_PORTFOLIO}/active-model", "quote", Activation, _ACTIVATION)
def read_active_model(
    request: Request,
    portfolio: PortfolioName,
    at: Annotated[
        Instant | None, Query(description="A time with its zone, or a date: the end of that day in UTC.")
    ] = None,
) -> Response:
    """The activation in force now, or at a past time."""
    return answer(models.active(service_of(request), portfolio, at))


@routes(f"GET {_PORTFOLIO}/activations", "quote", Page[Activation], page(_ACTIVATION))
def list_activations(request: Request, portfolio: PortfolioName, paging: Listing) -> Response:
    """Latest first."""
    return answer(models.activations(service_of(request), portfolio, paging))
