"""This module fills the console's templates, and builds its addresses."""

from contextvars import ContextVar
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, urlencode

from core.risk.catalogue import ESTIMATORS
from core.variance.catalogue import LINKS
from service.console.causes import causes
from service.console.charts.chart import Chart
from service.console.wording import counted, prose, readable
from service.console.writing import band, cell, digits, moment, number, p_value, percent
from service.jobs.watching import KINDS

if TYPE_CHECKING:
    from jinja2 import Environment

HOME = Path(__file__).parent
VARIANCES = {name: kind.label for name, kind in LINKS.items()}
_STEPS = {
    "credibility": "Credibility",
    "balance": "Balance",
    "change_limits": "Limits on the change",
    "bounds": "Bounds",
    "scale": "Scale",
    "billed": "As billed",
}
_JOBS = {name: kind.title for name, kind in KINDS.items()}
# The prefix of the service's paths, for the template being filled. Macros see no values but globals.
_prefix = ContextVar("prefix", default="")


def link(*parts: object, **query: object) -> str:
    """Builds an address in the console from the parts of its path, and leaves blank parameters out."""
    asked = urlencode({name: value for name, value in query.items() if value not in (None, "")})
    return "/".join(["/console", *(quote(str(part), safe="") for part in parts)]) + (asked and f"?{asked}")


def _published(path: str) -> str:
    return _prefix.get() + path


def _drawn(chart: Chart) -> str:
    from service.console.charts.plots import draw  # matplotlib is slow to import

    return draw(chart)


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
    writers = (band, number, digits, percent, p_value, cell, moment, prose, readable, counted, causes, _drawn)
    templates.filters |= {write.__name__.lstrip("_"): write for write in writers}
    templates.globals |= {"link": lambda *parts, **query: _published(link(*parts, **query))}
    templates.globals |= {"published": _published, "zip": zip, "release": version("bonusmalus")}
    estimators = {name: kind.label for name, kind in ESTIMATORS.items()}
    templates.globals |= {"VARIANCES": VARIANCES, "ESTIMATORS": estimators, "JOBS": _JOBS, "STEPS": _STEPS}
    return templates


def render(template: str, prefix: str = "", /, **values: Any) -> str:
    """Fills a template. Call it from a thread, since a template draws its charts."""
    _prefix.set(prefix)
    return _templates().get_template(template).render(values)
