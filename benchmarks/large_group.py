"""The cost of a group with claim types, decay and the link, which must be linear in its members."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

import core
from benchmarks.measuring import Figure, medians
from benchmarks.one_quote import quoting
from core.history.definition import Definition
from core.model import load_model

_TYPES, _YEARS = ["glass", "theft", "crash"], 5
_COLUMNS = {
    "policy_id": "id",
    "period": "year",
    "claims": _TYPES,
    "prior_frequency": "rate",
    "group": "group",
}
_MODEL = {
    "variance": "power",
    "a": 3.0,
    "e": -0.7,
    "link_scale": 1.0,
    "claim_types": {
        "types": [{"name": name, "share": 1 / 3} for name in _TYPES],
        "covariance": (0.2 + 0.5 * np.eye(3)).tolist(),
    },
    "groups": {"member_variance": 0.7, "group_variance": 0.2},
    "decay": {"permanent": 0.3, "persistence": 0.8},
}


def _group(members: int) -> pl.DataFrame:
    random, rows = np.random.default_rng(0), np.arange(members * _YEARS)
    counts = {name: random.poisson(0.1, len(rows)) for name in _TYPES}
    rate = random.uniform(0.1, 0.5, len(rows))
    return pl.DataFrame({"id": rows // _YEARS, "year": rows % _YEARS, "rate": rate, "group": "F", **counts})


def large_group() -> Iterator[Figure]:
    model, tables = load_model(_MODEL, Definition(columns=_COLUMNS)), [_group(10_000), _group(1000)]
    works = {
        "Renew": [partial(core.renew, model, table) for table in tables],
        "Quote one member of": [quoting(model, table, "0") for table in tables],
    }
    for name, both in works.items():
        large, small = medians(*both, rounds=5)
        work = f"{name} a group of 10,000, with claim types, decay and the link"
        yield Figure(work, large, "s", "a group of 1,000", small, at_most=12)
