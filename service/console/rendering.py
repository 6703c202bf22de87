"""Templates, addresses, and how numbers are written."""

import datetime as dt
import math
import re
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, urlencode

from fastapi import Request, Response
from fastapi.responses import HTMLResponse
from markupsafe import Markup, escape

from service.usecases.access import keys

if TYPE_CHECKING:
    from jinja2 import Environment

HOME = Path(__file__).parent
VARIANCES = {
    "power": "Power link",
    "negative_binomial": "Negative binomial",
    "constant": "Constant variance",
    "kernel": "Kernel link",
}
ESTIMATORS = {
    "pooled": "Pooled",
    "panel_negative_binomial": "Panel negative binomial",
    "panel_lognormal": "Panel log-normal",
    "gee": "GEE",
}
_JOBS = {
    "import": "Import",
    "claim_import": "Import of claims",
    "training": "Training",
    "renewal": "Renewal",
    "diagnostics": "Further diagnostics",
    "backtest": "Backtest",
    "impact": "Impact",
    "monitoring": "Monitoring",
    "scale_analysis": "Commercial scale",
}
_NOTHING = "–"


def link(*parts: object, **query: object) -> str:
    asked = urlencode({name: value for name, value in query.items() if value not in (None, "")})
    return "/".join(["/console", *(quote(str(part), safe="") for part in parts)]) + (asked and f"?{asked}")


def number(value: float | None, places: int = 0, sign: str = "") -> str:
    if value is None:
        return _NOTHING
    if abs(value) >= 1e12:
        return f"{value:{sign}.3g}".replace("-", "−")
    return f"{value:{sign}z,.{places}f}".replace("-", "−")


def digits(value: float | None, significant: int = 3) -> str:
    """For numbers of any size."""
    if not value:
        return number(value)
    if abs(value) < 1e-6:
        return f"{value:.{significant}g}".replace("-", "−")
    return number(value, max(significant - 1 - math.floor(math.log10(abs(value))), 0))


def percent(value: float | None, places: int = 1, sign: str = "") -> str:
    return _NOTHING if value is None else f"{number(100 * value, places, sign)}%"


def p_value(value: float | None) -> str:
    return "< 0.001" if value is not None and value < 0.001 else number(value, 3)


def cell(value: Any) -> str:
    """A value of the user's own, as near as can be to how it was written."""
    if value is None:
        return _NOTHING
    return f"{value:.10g}" if isinstance(value, float) else str(value) or "(empty)"


def _moment(value: dt.datetime) -> str:
    return f"{value:%Y-%m-%d %H:%M} UTC"


def _prose(message: str) -> Markup:
    """A message of the service, with the options that it names set as code."""
    return Markup(re.sub(r"`([\w.=-]+)`", r"<code>\1</code>", str(escape(message))))


@cache
def _templates() -> "Environment":
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    templates = Environment(
        loader=FileSystemLoader(HOME / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    writers = (number, digits, percent, p_value, cell, _moment, _prose)
    templates.filters |= {write.__name__.lstrip("_"): write for write in writers}
    templates.globals |= {"link": link, "zip": zip, "release": version("bonusmalus")}
    templates.globals |= {"VARIANCES": VARIANCES, "ESTIMATORS": ESTIMATORS, "JOBS": _JOBS}
    return templates


def render(template: str, /, **values: Any) -> str:
    """Call it from a thread: a template draws its charts."""
    return _templates().get_template(template).render(values)


def show(request: Request, template: str, status: int = 200, /, **values: Any) -> Response:
    viewer = request.scope.get("viewer")
    page = render(
        template,
        viewer=None if viewer is keys.ANYONE else viewer,
        may=lambda role: viewer is not None and keys.may(viewer, role),
        fields=request.scope.get("fields", {}),
        **values,
    )
    return HTMLResponse(page, status)
