"""The web application, put together from its routes."""

from functools import partial
from importlib.metadata import version

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from service.api import openapi
from service.api.lane import QuoteLane
from service.api.metrics import Metrics
from service.api.middleware import Observe
from service.api.problems import HANDLERS
from service.api.routes import (
    administration,
    claims,
    evidence,
    groups,
    imports,
    jobs,
    models,
    policies,
    portfolios,
    quotes,
    renewals,
    scales,
)
from service.console import site
from service.usecases.context import Service

_ROUTES = (
    *quotes.routes,
    *portfolios.routes,
    *imports.routes,
    *policies.routes,
    *claims.routes,
    *groups.routes,
    *models.routes,
    *evidence.routes,
    *renewals.routes,
    *scales.routes,
    *jobs.routes,
    *administration.routes,
    *site.routes,
)


def create_app(service: Service) -> FastAPI:
    app: FastAPI = FastAPIOffline(
        title="bonusmalus",
        version=version("bonusmalus"),
        redoc_url=None,
        redirect_slashes=False,
        # FastAPI's own traces would hold paths and refused values, which are personal data.
        telemetry={"tracing": False, "metrics": False, "logs": False},
        exception_handlers=HANDLERS,
        swagger_ui_parameters={"validatorUrl": None, "defaultModelsExpandDepth": 0},
    )
    app.router.routes[:0] = _ROUTES
    app.state.service = service
    app.state.metrics = Metrics(service)
    app.add_middleware(QuoteLane, service=service)
    app.add_middleware(Observe, metrics=app.state.metrics)
    app.openapi = partial(openapi.document, app)  # type: ignore[method-assign]
    return app
