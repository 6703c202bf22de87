"""Small simulated portfolios whose policies and models are as costly as files and settings allow."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from benchmarks.serving import Served
from core.limits import MOST_CLAIMS_READ, MOST_CLAIMS_WRITTEN
from tests.service.harness import as_bytes, ok

_TYPES = [f"type{number}" for number in range(50)]
_PLAIN = {"variance": "power", "a": 3.0, "e": -0.7, "beta": {"intercept": -2.3}}
_DECAY = {"decay": {"permanent": 0.3, "persistence": 0.8}}
_LIMITS = {"change_limits": [-0.1, 0.25]}
MODELS: dict[str, dict[str, Any]] = {
    "scale": _PLAIN | {"rules": {"scale": "french"}},
    "decay": _PLAIN | _DECAY | {"rules": _LIMITS | {"forgive_after_years": 3}},
    "group": _PLAIN | _DECAY | {"groups": {"member_variance": 0.7, "group_variance": 0.2}, "rules": _LIMITS},
    "types": _PLAIN
    | _DECAY
    | {
        "claim_types": {
            "types": [{"name": name, "share": 1 / len(_TYPES)} for name in _TYPES],
            "covariance": (0.2 + 0.5 * np.eye(len(_TYPES))).tolist(),
        }
    },
}
_LAST_YEAR, _MEMBERS = 2024, 2000
_CLAIMS = {"claims": MOST_CLAIMS_WRITTEN - 100, "most": MOST_CLAIMS_READ, "beyond": MOST_CLAIMS_READ + 1}
POLICIES = ("small", "open", "long", "counts", "billed", *_CLAIMS)
# Those that are tried under each model, unless all are asked for. The others add minutes of slow answers.
_USUAL = {
    "scale": POLICIES,
    "decay": ("small", "open", "billed"),
    "group": ("small", "billed"),
    "types": ("small", "open", "long"),
}
_Row = tuple[str, dt.date, dt.date, int, str | None]


@dataclass(frozen=True)
class ExtremeBook:
    name: str
    path: str
    types: list[str]
    policies: Sequence[str]
    is_whole: bool  # with every policy, however slow

    def counts(self, count: int) -> int | dict[str, int]:
        """A period's `claims`, in the form that this portfolio takes."""
        return dict.fromkeys(self.types, count) if self.types else count


def _years(policy: str, years: int, count: int, group: str | None = None) -> Iterator[_Row]:
    for year in range(_LAST_YEAR - years + 1, _LAST_YEAR + 1):
        yield policy, dt.date(year, 1, 1), dt.date(year, 12, 31), count, group


def _periods(grouped: bool) -> Iterator[_Row]:
    yield from _years("small", 3, 0, "fleet" if grouped else None)
    yield "open", dt.date(1900, 1, 1), dt.date.max, 0, "fleet" if grouped else None
    months = pl.date_range(dt.date(1983, 5, 1), dt.date(_LAST_YEAR + 1, 1, 1), "1mo", eager=True).to_list()
    for policy, count in (("long", 1), ("counts", 1_000_000), ("billed", 1)):
        for start, following in pairwise(months[-221:] if policy == "billed" else months):
            yield policy, start, following - dt.timedelta(1), count, "fleet" if grouped else None
    for policy, claims in _CLAIMS.items():
        yield from _years(policy, 40, claims // 40 + 1)
    for member in range(_MEMBERS if grouped else 0):
        yield from _years(f"member{member}", 3, member % 2, "fleet")


def _claims(policies: Sequence[str]) -> pl.DataFrame:
    rows = [
        (policy, f"{policy}{n}", dt.date(_LAST_YEAR - n % 40, 1, 1) + dt.timedelta(n % 365), _TYPES[0])
        for policy, claims in _CLAIMS.items()
        for n in range(claims if policy in policies else 0)
    ]
    return pl.DataFrame(rows, ["policy", "claim", "date", "type"], orient="row")


def extreme_book(service: Served, name: str, whole: bool = False) -> ExtremeBook:
    """Stores the book by file, with the model of this name."""
    policies = POLICIES if whole else _USUAL[name]
    api, types = service.api, _TYPES if name == "types" else []
    columns = {"policy_id": "policy", "start": "start", "end": "end", "claims": types or "claims"}
    of_claims = {"policy_id": "policy", "claim_id": "claim", "date": "date", "type": "type"}
    columns |= {"group": "group", "billed_coefficient": "bill"}
    path = api.define(columns, claim_columns=of_claims, observed_until="2024-12-31")
    schema = {"policy": pl.String, "start": pl.Date, "end": pl.Date, "claims": pl.Int64, "group": pl.String}
    table = pl.DataFrame([*_periods(name == "group")], schema, orient="row")
    table = table.filter(~pl.col("policy").is_in([x for x in POLICIES if x not in policies]))
    table = table.with_columns(bill=pl.when(pl.col("policy") == "billed").then(1.0))
    if types:
        table = table.with_columns(pl.lit(0).alias(x) for x in types[1:]).rename({"claims": types[0]})
    api.upload(path, table)
    if (claims := _claims(policies)).height:
        service.job(f"{path}/claim-imports", content=as_bytes(claims))
    ok(api.post(f"{path}/models", json=MODELS[name], params={"activate": True}), 201)
    return ExtremeBook(name, path, types, policies, whole)
