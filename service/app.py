"""The web application, put together from its routes."""

from functools import partial
from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from fastapi_offline import FastAPIOffline
from starlette.types import ASGIApp

from service.api import openapi
from service.api.metrics import Metrics
from service.api.middleware import Observe, Prefix
from service.api.problems import HANDLERS
from service.api.quote_shortcut import QuoteShortcut
from service.api.routes import (
    administration,
    bills,
    claims,
    events,
    evidence,
    imports,
    jobs,
    models,
    policies,
    portfolios,
    quotes,
    renewals,
    scales,
)
from service.api.routing import RoleRoute
from service.console import site
from service.usecases.context import Service

_SUBJECTS = (
    quotes,
    bills,
    portfolios,
    imports,
    policies,
    claims,
    models,
    evidence,
    renewals,
    scales,
    jobs,
    events,
    administration,
)
# Taken from their routers as they are: `include_router` would build each route a second time.
ROUTES = [*(route for subject in _SUBJECTS for route in subject.router.routes), *site.routes]


def create_app(service: Service) -> FastAPI:
    """Builds the application, or refuses to if any route has no guard."""
    if unguarded := [route for route in ROUTES if not isinstance(route, RoleRoute)]:
        raise TypeError(f"Nothing checks a role for {unguarded}. Use `api_router` or `page_router`.")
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
    app.router.routes[:0] = ROUTES
    app.state.service = service
    app.state.metrics = Metrics(service)
    app.openapi = partial(openapi.document, app)  # type: ignore[method-assign]
    return app


async def _leave_to_observe(_request: Request, fault: Exception) -> Response:
    raise fault  # before Starlette answers it in plain text


def with_middleware(service: Service) -> ASGIApp:
    """What the server runs. Our middleware lies outside FastAPI's, so that a quote passes none of that."""
    app = create_app(service)
    app.add_exception_handler(Exception, _leave_to_observe)
    inner: ASGIApp = QuoteShortcut(app, service)
    if prefix := service.settings.path_prefix:
        inner = Prefix(inner, prefix)
    return Observe(inner, app.state.metrics)
