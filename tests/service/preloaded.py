"""What `forking.py`'s process does once, so that the commands and jobs that are forked from it need not.

It imports, and builds validators and templates. It opens no database, and runs no query of Polars, whose pool
would not survive a fork.
"""

import importlib
import pkgutil

import core
import service
from service.loading import loading

_OTHERS = [
    *("pytest", "tests.service.forking"),  # each fork looks for the main script, and for `_command`
    *("tests.service.nursery", "bonusmalus._command", "threadpoolctl", "fsspec.implementations.local"),
    *("alembic.command", "sqlalchemy.dialects.postgresql.psycopg", "sqlalchemy.dialects.sqlite"),
    *("scipy.optimize", "scipy.sparse.linalg", "scipy.special"),
    *("uvicorn.loops.uvloop", "uvicorn.protocols.http.httptools_impl", "anyio._backends._asyncio"),
]
_SELDOM_USED = ("service.jobs.cluster", "service.store.s3", "service.ingest.formats.")


def _import_all():
    for package in core, service:
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.startswith(_SELDOM_USED):
                importlib.import_module(module.name)
    for name in _OTHERS:
        importlib.import_module(name)


def _build_validators(base):
    for kind in base.__subclasses__():
        kind.model_rebuild(raise_errors=False)
        _build_validators(kind)


def _compile_templates(templates):
    for name in templates.list_templates():
        templates.get_template(name)


with loading():  # a fork that scanned all this for garbage would copy its pages
    _import_all()
    _build_validators(core.frozen.Frozen)
    _compile_templates(service.console.rendering._templates())
